"""Finding the summaries in a saved table."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.errors import PasError, listed
from pas_spark.outputs.destination import RUN_ID
from pas_spark.summary.format import FORMAT, ID, INFO, VERSION, decode
from pas_spark.summary.summary import Summary
from pas_spark.tables.frames import FrameSource, collect_frame
from pas_spark.tables.inputs import AnySource, driver_table


def is_summary(source: AnySource) -> bool:
    return VERSION in source.columns


def load(source: AnySource, since: str | None = None, until: str | None = None) -> list[Summary]:
    """Each summary in a table, within a range of run ids."""
    if (since or until) and RUN_ID not in source.columns:
        raise PasError(f"{source.name} was saved with no run id, so since and until cannot select from it.")
    table = _window(source, since, until)
    if missing := {ID, INFO} - set(table.column_names):
        raise PasError(f"The summary {source.name} has lost its columns {listed(sorted(missing))}. Summarise again.")
    if unknown := set(pc.unique(table[VERSION]).to_pylist()) - {FORMAT}:
        raise PasError(
            f"{source.name} has summary format {listed(unknown)}, and this version reads {FORMAT}. Upgrade pas_spark."
        )
    return [
        Summary.of_stored(decode(table.filter(pc.equal(table[ID], own)), source.name)) for own in pc.unique(table[ID])
    ]


def _window(source: AnySource, since: str | None, until: str | None) -> pa.Table:
    if isinstance(source, FrameSource):
        frame = source.frame
        frame = frame.where(frame[RUN_ID].cast("string") >= since) if since else frame
        return collect_frame(frame.where(frame[RUN_ID].cast("string") <= until) if until else frame)

    def inside(table: pa.Table) -> pa.Table:
        for limit, compare in ((since, pc.greater_equal), (until, pc.less_equal)):
            table = table.filter(compare(table[RUN_ID].cast(pa.string()), limit)) if limit else table
        return table

    return driver_table(source, source.columns, inside)
