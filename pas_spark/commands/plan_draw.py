"""Drawing the rows that a plan asks for, and laying them out as a sheet."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError, listed
from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.commands.plan_cells import PlanCells, row_scans
from pas_spark.engines.draw import Lottery
from pas_spark.settings import Settings
from pas_spark.stats.blocks import linked_blocks, total_before
from pas_spark.stats.planning import chances_after_round, whole_clusters
from pas_spark.tables import keys
from pas_spark.tables.names import folded
from pas_spark.tables.revisions import REVISIONS, Revisions, write_revisions

_CLUSTERED_ROWS = 1_000_000  # about this many reach the driver, to show which cells share clusters
# The rows that pass a cell's threshold are a Poisson count. This margin makes sure that enough of them do.
_SPARE_DEVIATIONS = 8
_SPARE_ROWS = 20

# From each cell's block, the labels that the cell should get if a whole block is labelled at one rate.
Evened = Callable[[Array], Array]


class BudgetTooSmall(PasError):
    """It would not buy one whole cluster."""


def sheet_columns(settings: Settings) -> list[str]:
    """The id or else the cluster, where the row belongs, what the next estimate needs, and the label."""
    first = [str(settings.id or settings.cluster)]
    last = [*([settings.label_probability, REVISIONS] if settings.label_probability else []), str(settings.label)]
    context = {folded(name): name for name in (*settings.keys, *settings.design.strata, settings.cluster) if name}
    return [*first, *(name for key, name in context.items() if key not in map(folded, first + last)), *last]


def draw(job: Job, cells: PlanCells, extra: Array, evened: Evened) -> tuple[pa.Table, Array]:
    """The sheet, and its number of rows in each cell.

    It holds the available rows with the lowest lots: a random sample that no row order or engine changes.
    """
    settings = job.settings
    threshold = _thresholds(cells, extra, by_cluster=bool(settings.cluster))
    found = _candidates(job, Lottery(cells.keys_in_rows, threshold, settings.seed, cells.skip_codes), cells)
    is_open = np.isnan(found["label"].to_numpy())
    candidates = found.filter(is_open)
    if settings.cluster:
        block, chosen = _draw_clusters(settings, candidates, extra, threshold, evened)
    else:
        block = np.arange(len(extra))
        chosen = _draw_rows(str(settings.id), candidates, extra)
    if settings.id:
        _check_ids(settings.id, found, cells)
    drawn = _in_sheet_order(candidates.filter(chosen), cells, by_cluster=bool(settings.cluster))
    cell = drawn["cell"].to_numpy()

    columns = dict(
        zip((*settings.keys, *settings.design.strata), keys.take_rows(cells.keys_in_rows, cell).columns, strict=False)
    )
    if settings.cluster:
        columns[settings.cluster] = drawn["cluster"]
    if settings.label_probability:
        chances, revisions = _chances(settings, found.filter(~is_open), cell, block, cells)
        columns |= {settings.label_probability: chances, REVISIONS: revisions}
    names = sheet_columns(settings)
    columns |= {names[0]: drawn["id"], names[-1]: pa.nulls(len(cell), pa.float64())}
    return pa.table({name: columns[name] for name in names}), np.bincount(cell, minlength=len(extra))


def _thresholds(cells: PlanCells, extra: Array, by_cluster: bool) -> Array:
    """For each cell, the lot under which a row is sent to the driver."""
    reach = extra + cells.labeled + cells.skipped  # earlier rounds may have taken the lowest lots
    threshold = ratio(reach + _SPARE_DEVIATIONS * np.sqrt(reach) + _SPARE_ROWS, cells.available) * (extra > 0)
    if by_cluster:
        threshold = np.maximum(2 * threshold, ratio(max(_CLUSTERED_ROWS, 4 * reach.sum()), cells.available.sum()))
    return np.asarray(np.minimum(threshold, 1))


def _in_sheet_order(drawn: pa.Table, cells: PlanCells, by_cluster: bool) -> pa.Table:
    """By group or by cluster. Bands stay mixed, so that the order does not show a labeller the prediction."""
    problem = cells.problem[drawn["cell"].to_numpy()]
    place = np.zeros(len(problem)) if by_cluster else problem
    order = pa.table({"place": place, "lot": drawn["lot"], "id": drawn["id"], "cell": drawn["cell"]})
    return drawn.take(keys.sort_order(order))


def _draw_rows(id_name: str, candidates: pa.Table, extra: Array) -> Array:
    """A mask of the rows with the lowest lots in each cell."""
    cell = candidates["cell"].to_numpy()
    if (np.bincount(cell, minlength=len(extra)) < extra).any():
        raise PasError(f"Some groups have too few unlabelled rows with a value in {id_name!r}. Give every item an id.")
    order = np.lexsort([candidates["lot"].to_numpy(), cell])
    chosen = np.zeros(len(cell), dtype=bool)
    chosen[order] = total_before(np.ones(len(cell)), cell[order]) < extra[cell[order]]
    return chosen


def _draw_clusters(
    settings: Settings, candidates: pa.Table, extra: Array, threshold: Array, evened: Evened
) -> tuple[Array, Array]:
    """Each cell's block, and a mask of the chosen rows. A block's clusters are equally likely, so every cell's are."""
    cell = candidates["cell"].to_numpy()
    lots, first, cluster = np.unique(candidates["lot"].to_numpy(), return_index=True, return_inverse=True)
    block = linked_blocks(cell, cluster, len(extra))
    wanted = np.bincount(block, evened(block))
    # Above the lowest threshold of its block, some of a cluster's rows may not have been collected.
    seen_whole = np.full(len(wanted), np.inf)
    np.minimum.at(seen_whole, block, threshold)
    cluster_block = block[cell[first]]
    size = np.bincount(cluster)
    order = np.argsort(cluster_block, kind="stable")
    order = order[(lots < seen_whole[cluster_block])[order]]
    chosen = np.zeros(len(lots), dtype=bool)
    chosen[order] = whole_clusters(size[order], cluster_block[order], wanted, settings.budget)
    if extra.any() and not chosen.any():
        raise BudgetTooSmall(
            f"No whole cluster of {settings.cluster!r} fits in a budget of {extra.sum():,}. "
            f"The largest has {size.max(initial=0):,} unlabelled rows. Raise the budget."
        )
    return block, chosen[cluster]


def _check_ids(id_name: str, found: pa.Table, cells: PlanCells) -> None:
    """The sheet names a row by its id and its group's keys, so an id may come only once in a group."""
    problem = cells.problem[found["cell"].to_numpy()]
    item, distinct = keys.group_rows(pa.table({"id": found["id"], "problem": problem}))
    if distinct.num_rows < found.num_rows:
        repeated = distinct["id"].filter(np.bincount(item) > 1).unique()
        raise PasError(
            f"Items share the ids {listed(repeated[:5].to_pylist())}. Make {id_name!r} unique. "
            "If the rows are copies of one item, pass --ratings mean. To draw whole clusters, no id is needed."
        )


def _chances(
    settings: Settings, earlier: pa.Table, cell: Array, block: Array, cells: PlanCells
) -> tuple[pa.Array, pa.Array]:
    """For each drawn row, its chance, and its share of the new chances of its block's earlier labels."""
    order = pa.table({"block": block[earlier["cell"].to_numpy()], "id": earlier["id"], "cell": earlier["cell"]})
    earlier = earlier.take(keys.sort_order(order))
    earlier_block = block[earlier["cell"].to_numpy()]
    drawn_block = block[cell]
    available = np.bincount(block, cells.available)
    labeled = np.bincount(earlier_block, minlength=len(available))
    drawn = np.bincount(drawn_block, minlength=len(available))
    revised, chance = chances_after_round(earlier["chance"].to_numpy(), earlier_block, labeled, available, drawn)

    # A block's drawn rows take turns to carry its revisions.
    changed = drawn[earlier_block] > 0
    changed_block = earlier_block[changed]
    turn = total_before(np.ones(len(earlier_block)), earlier_block).astype(np.intp)[changed]
    first_drawn = (np.cumsum(drawn) - drawn)[changed_block]
    carrier = np.argsort(drawn_block, kind="stable")[first_drawn + turn % drawn[changed_block]]
    earlier = earlier.filter(changed)
    # With clusters a block spans groups, so the carrier's keys do not say whose label is revised.
    named_keys = settings.keys if settings.cluster else []
    key_columns = keys.take_rows(cells.keys_in_rows, earlier["cell"].to_numpy()).columns
    revisions = Revisions(
        ids=keys.as_array(earlier["id"]),
        labels=earlier["label"].to_numpy(),
        chances=revised[changed],
        keys=dict(zip(named_keys, key_columns, strict=False)),
    )
    return pa.array(chance[drawn_block]), write_revisions(revisions, carrier, len(cell))


def _candidates(job: Job, lottery: Lottery, cells: PlanCells) -> pa.Table:
    """The rows that `Lottery.candidates` finds in all the inputs."""
    cluster = job.settings.cluster
    all_scans = []
    for scan in row_scans(job, with_id=True):
        if scan is None and not cells.needs_summaries:
            continue
        if scan is None:
            rows = "the newest period as rows, and not as a summary too," if job.settings.time else "the rows"
            raise PasError(f"A summary has no items to draw. Give {rows} to have them drawn, or else leave id out.")
        if cluster and scan.row_spec.cluster is None:
            raise PasError(
                f"{scan.source.name} has no column {cluster!r}, and a plan needs the clusters of the unlabelled "
                "rows to draw them whole. Add it to the items."
            )
        all_scans.append(scan)
    schemas = [Lottery.schema(scan.row_spec) for scan in all_scans]
    tables = job.engine.collect(all_scans, lottery.candidates, schemas, TaskReport())
    named = keys.concat_keys([table.select(["id", "cluster"] if cluster else ["id"]) for table in tables])
    numbers = pa.concat_tables([table.select(["cell", "lot", "label", "chance"]) for table in tables])
    return pa.table([*named.columns, *numbers.columns], names=[*named.column_names, *numbers.column_names])
