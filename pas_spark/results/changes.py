"""Each period's change as a table, in the user's own keys."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.results.questions import AnswerTables, Names, answer_table, numbered, resolve_keys
from pas_spark.stats.changes import find_changes

NEEDS_TIME = (
    "changes needs time: a column of dates, timestamps or numbers. For saved summaries, time run_id makes each run "
    "a period."
)


@dataclass(frozen=True)
class ChangeTables:
    answers: AnswerTables
    # One run asks the same for its table, its report and its alert.
    _found: dict[tuple[object, ...], tuple[pa.Table, pa.Table]] = field(default_factory=dict)

    def changes(self, to: Names, window: int, false_alarm_rate: float, since: int = 0) -> tuple[pa.Table, pa.Table]:
        """The table, and its rows that call for an alert. The periods before number `since` are left out."""
        schema = self.answers.summary.schema
        if schema.time is None:
            raise PasError(NEEDS_TIME)
        names = [name for name in resolve_keys(to, schema.by) if name != schema.by[-1]]
        asked = (*names, window, false_alarm_rate, since)
        if asked not in self._found:
            self._found[asked] = self._tables(names, window, false_alarm_rate, since)
        return self._found[asked]

    def _tables(self, names: list[str], window: int, false_alarm_rate: float, since: int) -> tuple[pa.Table, pa.Table]:
        summary = self.answers.summary
        fit = self.answers.fit
        group, _ = numbered(summary.keys.select(names), self.answers.filled)
        entry, entry_keys = numbered(summary.keys.select([*names, summary.schema.by[-1]]), self.answers.filled)
        found = find_changes(
            fit, group=group, entry=entry, window=window, false_alarm_rate=false_alarm_rate, since=since
        )
        columns = {
            "estimate": found.estimate,
            "baseline": found.baseline,
            "change": found.estimate - found.baseline,
            "ci_lower": found.lower,
            "ci_upper": found.upper,
            "changed": found.changed,
        }
        table = answer_table(summary, entry_keys.take(found.entry), columns)
        return table, table.filter(found.changed & np.isin(found.period, self._periods_to_alert_on()))

    def _periods_to_alert_on(self) -> list[int]:
        """A jump that the model misses shows only when its labels come, and its period is then no longer the newest."""
        fit = self.answers.fit
        labels = np.bincount(fit.timeline_of_cells.period, fit.survey.labeled_rows)
        has_its_labels = labels >= np.median(labels[labels > 0]) / 2
        return [len(labels) - 1, int(np.flatnonzero(has_its_labels)[-1])]
