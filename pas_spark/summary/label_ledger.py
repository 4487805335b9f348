"""Whether the runs together hold every label of a sheet that serves them all.

One run cannot tell a label for another day from a label that fits no row. So each saves how many labels it was given
and how many it used, and the sheet as it was last read is held against the sum over the runs.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.engines.label_count import DIGEST_RANGE, LabelCount
from pas_spark.outputs.destination import RUN_ID
from pas_spark.summary.format import INFO, PART_LABELS
from pas_spark.summary.summary import Summary
from pas_spark.tables.frames import FrameSource, collect_frame
from pas_spark.tables.inputs import AnySource, driver_table

_CURE = "Run refresh with no since: it takes in late labels, and names the ids that match no item."


def saved_counts(source: AnySource) -> dict[str, list[LabelCount]]:
    """The counts in a table of summaries, by run id. Only the row that describes each summary is kept."""
    if not {RUN_ID, INFO} <= set(source.columns):
        return {}
    if isinstance(source, FrameSource):
        rows = collect_frame(source.frame.select(RUN_ID, INFO).dropna())
    else:
        rows = driver_table(source, [RUN_ID, INFO], lambda table: table.filter(pc.is_valid(table[INFO])))
    counts: dict[str, list[LabelCount]] = {}
    for run_id, description in zip(rows[RUN_ID].cast(pa.string()).to_pylist(), rows[INFO].to_pylist(), strict=True):
        stored = json.loads(description).get(PART_LABELS, {}).values()
        counts.setdefault(run_id, []).extend(LabelCount(**fields) for fields in stored)
    return counts


def label_counts(summary: Summary) -> list[LabelCount]:
    return [part.labels for part in summary.parts if part.labels]


def unused_label_warnings(summary: Summary) -> list[str]:
    """Two windows of one table may have been added, and each then names the other's runs as elsewhere."""
    return ledger_warnings(list(dict.fromkeys([*label_counts(summary), *summary.labels_elsewhere])))


def ledger_warnings(counts: Sequence[LabelCount]) -> list[str]:
    """At most one warning, however many runs there are."""
    if not counts:
        return []
    latest = max(counts, key=lambda count: count.counted_at)
    held = sum(count.used for count in counts)
    if held < latest.given:
        return [
            f"{latest.given - held:,} of {latest.given:,} labels are in no run's summary, so they were not used. They "
            f"came after their run was last summarised, or are for rows to come, or their ids are wrong. {_CURE}"
        ]
    # Runs that each have a sheet of their own use most of it, and have warned of the rest themselves.
    has_own_sheet = 2 * latest.used > latest.given
    if held > latest.given and (_share_labels(counts) or not has_own_sheet):
        return [
            f"The runs' summaries hold {held:,} labels, and the sheet has only {latest.given:,}. Either labels were "
            "taken out of it after their run was last summarised, or an id is in several runs, and its label was "
            "counted in each. Run refresh with no since, which settles the first and finds the second."
        ]
    held_digest = sum(count.used_digest for count in counts) % DIGEST_RANGE
    if held == latest.given and held_digest != latest.given_digest:
        return [f"Labels were changed after their run was last summarised, so it still has the old ones. {_CURE}"]
    return []


def _share_labels(counts: Sequence[LabelCount]) -> bool:
    """Whether the runs that read one and the same sheet used more labels than it has."""
    used: Counter[tuple[int, int]] = Counter()
    for count in counts:
        used[count.given, count.given_digest] += count.used
    return any(total > given for (given, _), total in used.items())
