"""Settings that were given, but that nothing in the run reads. Each declaration says what its setting needs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from pas_spark.base.declarations import Need
from pas_spark.base.errors import listed
from pas_spark.base.logs import log
from pas_spark.settings import DECLARATIONS, Settings
from pas_spark.summary import Summary
from pas_spark.summary.format import VERSION
from pas_spark.tables import catalog
from pas_spark.tables.frames import is_frame
from pas_spark.tables.glance import is_file, may_have_format, parquet_columns
from pas_spark.tables.inputs import is_location
from pas_spark.tables.session import default_engine

_COMMAND = "command"
_TABLES = ("input", "unlabeled", "labels", "known_moments")


@dataclass(frozen=True)
class _Check:
    may_be_met: Callable[[Settings], bool]  # true when in doubt, as a false alarm teaches people to ignore warnings
    decided_by: tuple[str, ...]  # the settings that it looks at, or the command


def idle_setting_warnings(settings: Settings) -> list[str]:
    """One warning for each unmet need. A config's key that may be for another run is only logged."""
    idle: dict[Need, list[str]] = defaultdict(list)
    for name, declared in DECLARATIONS.items():
        if declared.needs is None or settings.is_default(name):
            continue
        check = _CHECKS[declared.needs]
        if check.may_be_met(settings):
            continue
        if name in settings.from_config and _is_on_command_line(check.decided_by, settings):
            log.info("This run does not use the config's %s.", name)
        else:
            idle[declared.needs].append(name)
    return [f"{need.value}, so {listed(names, len(names))} had no effect." for need, names in idle.items()]


def log_idle_settings(settings: Settings) -> None:
    """For the commands that estimate nothing. The others have these among their result's warnings."""
    if settings.command in ("summarize", "refresh", "score", "check-gpu"):
        for warning in idle_setting_warnings(settings):
            log.warning("%s", warning)


def _is_on_command_line(names: Iterable[str], settings: Settings) -> bool:
    """If so, another command line with the same config may well meet the need."""
    return any(name == _COMMAND or not (settings.is_default(name) or name in settings.from_config) for name in names)


def _side_tables(settings: Settings) -> list[Any]:
    return [*settings.labels, settings.known_moments]


def _all_tables(settings: Settings) -> list[Any]:
    return [*settings.input, *settings.unlabeled, *_side_tables(settings)]


def _reads(*formats: str) -> _Check:
    def may_be_met(settings: Settings) -> bool:
        main = [*settings.input, *settings.unlabeled]
        if any(may_have_format(data, formats, settings.input_format) for data in main):
            return True
        if any(may_have_format(data, formats, None) for data in _side_tables(settings)):
            return True
        return _has_only_summaries(settings)  # saved_settings.py then checks that they were made with the setting

    return _Check(may_be_met, _TABLES)


def _answers(*questions: str) -> _Check:
    def may_be_met(settings: Settings) -> bool:
        return settings.command in questions or any(getattr(settings, f"{name}_output") for name in questions)

    return _Check(may_be_met, (_COMMAND,))


def _has_groups_to_roll_up(settings: Settings) -> bool:
    """A series' report shows the changes of the groups in `to`."""
    return _answers("rollup", "changes").may_be_met(settings) or settings.fail_on_change or settings.time is not None


def _has_model(settings: Settings) -> bool:
    return settings.model is not None or settings.command == "check-gpu"  # that has a network of its own


def _has_only_summaries(settings: Settings) -> bool:
    return bool(settings.input) and all(
        isinstance(data, Summary) or VERSION in parquet_columns(data) for data in settings.input
    )


def _may_have_time(settings: Settings) -> bool:
    return bool(settings.time or settings.label_time) or _has_only_summaries(settings)


def _has_file(settings: Settings) -> bool:
    return any(map(is_file, [*settings.input, *settings.unlabeled]))


def _may_use_spark(settings: Settings) -> bool:
    tables = _all_tables(settings)
    if any(map(is_frame, tables)):
        return True
    if settings.engine:
        return settings.engine == "spark"
    has_path = any(map(is_location, [*settings.input, *settings.unlabeled])) or any(map(catalog.is_table, tables))
    return (has_path or not settings.input) and default_engine() == "spark"


def _engine_is_obeyed(settings: Settings) -> bool:
    return settings.engine == "spark" or not any(map(is_frame, _all_tables(settings)))


def _draws_at_random(settings: Settings) -> bool:
    return settings.command in ("plan", "backtest") or settings.score_tolerance is not None


def _writes_anything(settings: Settings) -> bool:
    places = [name for name in DECLARATIONS if name.endswith("output")]
    return any(getattr(settings, name) for name in (*places, "report", "to_label"))


_CHECKS = {
    Need.MODEL: _Check(_has_model, ("model",)),
    Need.ENDPOINT: _Check(lambda settings: settings.endpoint is not None, ("endpoint",)),
    Need.TIME: _Check(_may_have_time, ("time", *_TABLES)),
    Need.SHEET: _Check(lambda settings: bool(settings.labels) or _has_only_summaries(settings), _TABLES),
    Need.FILE: _Check(_has_file, _TABLES),
    Need.TEXT_FILE: _reads("csv", "jsonl"),
    Need.DELIMITED_FILE: _reads("csv"),
    Need.TYPED_TABLE: _reads("csv", "xlsx"),
    Need.WORKBOOK: _reads("xlsx"),
    Need.SPARK: _Check(_may_use_spark, ("engine",)),
    Need.FREE_CHOICE_OF_ENGINE: _Check(_engine_is_obeyed, _TABLES),
    Need.RANDOM_DRAW: _Check(_draws_at_random, (_COMMAND,)),
    Need.OUTPUT: _Check(lambda settings: settings.output is not None, (_COMMAND,)),
    Need.ANY_OUTPUT: _Check(_writes_anything, (_COMMAND,)),
    Need.ROLLUP: _Check(_has_groups_to_roll_up, (_COMMAND,)),
    Need.COMPARISON: _answers("compare"),
    Need.COMPARISON_OR_RANKING: _answers("compare", "rank", "strengths"),
    Need.EXCEEDANCE: _answers("above"),
}
