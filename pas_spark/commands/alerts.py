"""`fail_on_change`: telling a scheduler that the newest period has changed."""

from __future__ import annotations

from pas_spark.base.errors import ChangeFound
from pas_spark.results.answers import Changes
from pas_spark.results.result import Result
from pas_spark.settings import Settings
from pas_spark.tables import keys

_MOST_NAMED = 5


def raise_if_changed(outcome: object, settings: Settings) -> None:
    """For the end of a run, when all its outputs are written."""
    if not settings.fail_on_change:
        return
    changes = outcome
    if isinstance(outcome, Result):
        changes = outcome.changes(settings.to, settings.window, settings.false_alarm_rate)
    assert isinstance(changes, Changes)
    alerts = changes.alerts
    if not alerts.num_rows:
        return
    key_table = alerts.select(range(changes.key_columns))
    named = [
        f"{keys.describe_key(key_table, index)} went from {row['baseline']:.3g} to {row['estimate']:.3g}"
        for index, row in enumerate(alerts.slice(0, _MOST_NAMED).to_pylist())
    ]
    more = f"; and {alerts.num_rows - _MOST_NAMED:,} more" if alerts.num_rows > _MOST_NAMED else ""
    raise ChangeFound(f"Changed: {'; '.join(named)}{more}.", outcome)
