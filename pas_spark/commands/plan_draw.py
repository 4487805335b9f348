"""Drawing the rows that a plan asks for, and laying them out as a sheet."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError, listed
from pas_spark.base.task_report import TaskReport
from pas_spark.commands import scans
from pas_spark.commands.cells import for_cells
from pas_spark.commands.job import Job
from pas_spark.engines.draw import Lottery
from pas_spark.settings import Settings
from pas_spark.stats.blocks import linked_blocks, total_before
from pas_spark.stats.forecast import Forecast
from pas_spark.stats.planning import at_one_rate, chances_after_round, whole_clusters
from pas_spark.summary import Summary
from pas_spark.summary.storage import is_summary
from pas_spark.tables import keys
from pas_spark.tables.names import folded
from pas_spark.tables.revisions import REVISIONS, Revisions, write_revisions

_CLUSTERED_ROWS = 1_000_000  # about this many reach the driver, to show which cells share clusters


class BudgetTooSmall(PasError):
    """It would not buy one whole cluster."""


def sheet_columns(settings: Settings) -> list[str]:
    """The id or else the cluster, where the row belongs, what the next estimate needs, and the label."""
    first = [str(settings.id or settings.cluster)]
    last = [*([settings.label_probability, REVISIONS] if settings.label_probability else []), str(settings.label)]
    context = {folded(name): name for name in (*settings.by, *settings.strata, settings.cluster) if name}
    return [*first, *(name for key, name in context.items() if key not in map(folded, first + last)), *last]


def draw(job: Job, cells: pa.Table, forecast: Forecast, extra: Array) -> tuple[pa.Table, Array]:
    """The sheet, and its number of rows in each cell.

    It holds the unlabelled rows with the lowest lots: a random sample that no row order or engine changes.
    """
    settings, room = job.settings, forecast.room
    # Eight standard deviations above the mean, so that enough rows pass and few more reach the driver.
    # Earlier rounds may have taken the lowest lots.
    reach = extra + forecast.reading.survey.labeled_rows
    threshold = ratio(reach + 8 * np.sqrt(reach) + 20, room) * (extra > 0)
    if settings.cluster:
        threshold = np.maximum(2 * threshold, ratio(max(_CLUSTERED_ROWS, 4 * reach.sum()), room.sum()))
    found = _candidates(job, Lottery(cells, np.minimum(threshold, 1), settings.seed))
    is_open = np.isnan(found["label"].to_numpy())
    earlier, found = found.filter(~is_open), found.filter(is_open)
    if settings.cluster:
        block, chosen = _draw_clusters(settings, found, forecast, extra, threshold)
    else:
        block, chosen = np.arange(len(room)), _draw_rows(str(settings.id), found, extra)
    if settings.id:
        _check_ids(settings.id, pa.concat_arrays([keys.as_array(own["id"]) for own in (found, earlier)]))
    found = found.filter(chosen)
    cell, lot = found["cell"].to_numpy(), found["lot"].to_numpy()
    # Bands stay mixed, so that the order does not show a labeller the prediction.
    place = np.zeros(len(cell)) if settings.cluster else forecast.problem[cell]
    found = found.take(keys.sort_order(pa.table({"place": place, "lot": lot, "id": found["id"]})))
    cell = found["cell"].to_numpy()
    extra = np.bincount(cell, minlength=len(room))

    columns = dict(zip((*settings.by, *settings.strata), keys.take_rows(cells, cell).columns, strict=False))
    columns |= {settings.cluster: found["cluster"]} if settings.cluster else {}
    if settings.label_probability:
        columns[settings.label_probability], columns[REVISIONS] = _chances(earlier, cell, block, forecast)
    names = sheet_columns(settings)
    columns |= {names[0]: found["id"], names[-1]: pa.nulls(len(cell), pa.float64())}
    return pa.table({name: columns[name] for name in names}), extra


def _draw_rows(id_name: str, found: pa.Table, extra: Array) -> Array:
    cell = found["cell"].to_numpy()
    if (np.bincount(cell, minlength=len(extra)) < extra).any():
        raise PasError(f"Some groups have too few unlabelled rows with a value in {id_name!r}. Give every item an id.")
    order, chosen = np.lexsort([found["lot"].to_numpy(), cell]), np.zeros(len(cell), dtype=bool)
    chosen[order] = total_before(np.ones(len(cell)), cell[order]) < extra[cell[order]]
    return chosen


def _draw_clusters(
    settings: Settings, found: pa.Table, forecast: Forecast, extra: Array, threshold: Array
) -> tuple[Array, Array]:
    """Each cell's block, and the chosen rows. A block's clusters are equally likely, so every cell's are."""
    cell = found["cell"].to_numpy()
    lots, first, cluster = np.unique(found["lot"].to_numpy(), return_index=True, return_inverse=True)
    block = linked_blocks(cell, cluster, len(extra))
    wanted = np.bincount(block, at_one_rate(forecast, extra, block, settings.width))
    # Above the lowest threshold of its block, some of a cluster's rows may not have been collected.
    seen_whole = np.full(len(wanted), np.inf)
    np.minimum.at(seen_whole, block, threshold)
    own_block, size = block[cell[first]], np.bincount(cluster)
    order = np.argsort(own_block, kind="stable")
    order = order[(lots < seen_whole[own_block])[order]]
    chosen = np.zeros(len(lots), dtype=bool)
    chosen[order] = whole_clusters(size[order], own_block[order], wanted, settings.budget)
    if extra.any() and not chosen.any():
        raise BudgetTooSmall(
            f"No whole cluster of {settings.cluster!r} fits in a budget of {extra.sum():,}. "
            f"The largest has {size.max(initial=0):,} unlabelled rows. Raise the budget."
        )
    return block, chosen[cluster]


def _check_ids(id_name: str, ids: pa.Array) -> None:
    counts = ids.value_counts()
    if len(counts) < len(ids):
        repeated = pc.filter(counts.field("values"), np.asarray(counts.field("counts")) > 1)
        raise PasError(
            f"Items share the ids {listed(repeated[:5].to_pylist())}. Make {id_name!r} unique. "
            "If the rows are copies of one item, pass --ratings mean. To draw whole clusters, no id is needed."
        )


def _chances(earlier: pa.Table, cell: Array, block: Array, forecast: Forecast) -> tuple[pa.Array, pa.Array]:
    """For each drawn row, its chance, and its share of the new chances of its block's earlier labels."""
    earlier = earlier.take(keys.sort_order(pa.table({"block": block[earlier["cell"].to_numpy()], "id": earlier["id"]})))
    old, new, room = block[earlier["cell"].to_numpy()], block[cell], np.bincount(block, forecast.room)
    labeled, drawn = (np.bincount(own, minlength=len(room)) for own in (old, new))
    revised, chance = chances_after_round(earlier["chance"].to_numpy(), old, labeled, room, drawn)
    changed, turn = drawn[old] > 0, total_before(np.ones(len(old)), old).astype(np.intp)
    first = (np.cumsum(drawn) - drawn)[old[changed]]
    carrier = np.argsort(new, kind="stable")[first + turn[changed] % drawn[old[changed]]]
    earlier = earlier.filter(changed)
    revisions = Revisions(keys.as_array(earlier["id"]), earlier["label"].to_numpy(), revised[changed])
    return pa.array(chance[new]), write_revisions(revisions, carrier, len(cell))


def _candidates(job: Job, lottery: Lottery) -> pa.Table:
    settings, sheet, all_scans = job.settings, scans.read_sheet(job), []
    labeled, unlabeled = for_cells(job), for_cells(job, label=None, label_probability=None)
    for data, own in [
        *((data, labeled) for data in settings.input),
        *((data, unlabeled) for data in settings.unlabeled),
    ]:
        if isinstance(data, Summary) or is_summary(source := scans.open_rows(own, data)):
            raise PasError("A summary has no items to draw. Give the rows to have them drawn, or else leave id out.")
        scan = scans.scan_rows(own, source, sheet, with_id=True)
        if settings.cluster and scan.row_spec.cluster is None:
            raise PasError(
                f"{source.name} has no column {settings.cluster!r}, and a plan needs the clusters of the unlabelled "
                "rows to draw them whole. Add it to the items."
            )
        all_scans.append(replace(scan, row_spec=replace(scan.row_spec, finds_repeats=False)))
    schemas = [Lottery.schema(scan.row_spec) for scan in all_scans]
    tables = job.engine.collect(all_scans, lottery.candidates, schemas, TaskReport())
    named = keys.concat_keys([table.select(["id", *["cluster"] * bool(settings.cluster)]) for table in tables])
    numbers = pa.concat_tables([table.select(["cell", "lot", "label", "chance"]) for table in tables])
    return pa.table([*named.columns, *numbers.columns], names=[*named.column_names, *numbers.column_names])
