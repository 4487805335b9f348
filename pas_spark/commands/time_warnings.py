"""What to say of a series' periods."""

from __future__ import annotations

import pyarrow.compute as pc

from pas_spark.base.errors import listed
from pas_spark.engines.time_column import needs_period
from pas_spark.summary import Summary, timeline
from pas_spark.summary.merge_checks import mixed_score_warnings
from pas_spark.tables.names import folded
from pas_spark.tables.time_keys import RUN_NAME

_FEWEST_PERIODS_TO_DOUBT = 20
_FEWEST_ROWS_IN_PERIOD = 2  # on average


def time_warnings(summary: Summary) -> list[str]:
    """These are no part of a summary's own warnings, because adding another run can change them."""
    time = summary.schema.time
    if time is None:
        return [] if summary.schema.model_version else mixed_score_warnings(summary.parts)
    warnings = []
    missing = summary.missing_periods()
    if missing:
        unit = time.period or "period"
        count = f"1 {unit} has" if len(missing) == 1 else f"{len(missing):,} {unit}s have"
        warnings.append(f"{count} no rows, and so no estimates: {listed(list(map(str, missing)))}.")
    periods = pc.unique(summary.keys.columns[-1])
    rows = (summary.problems.n_labeled + summary.problems.n_unlabeled).sum()
    if not time.period and len(periods) > max(_FEWEST_PERIODS_TO_DOUBT, rows / _FEWEST_ROWS_IN_PERIOD):
        warnings.append(needs_period(time.name))
    if folded(time.name) != RUN_NAME and timeline.are_names(periods):
        in_order = periods.take(timeline.positions(periods, time).argsort()).to_pylist()
        warnings.append(
            f"The values of {time.name!r} are neither dates nor numbers, so they count as evenly spaced, in this "
            f"order: {listed(in_order)}. If they are dates, pass --date-format."
        )
    return warnings
