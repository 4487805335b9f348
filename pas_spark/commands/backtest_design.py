"""What a design means for a backtest's rows."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.commands.cells import cell_keys, for_cells
from pas_spark.commands.job import Job
from pas_spark.commands.summarize import gather
from pas_spark.moments.variables import LABEL_WEIGHT, ROW_WEIGHT
from pas_spark.stats.designed_splits import DesignedRows
from pas_spark.stats.splits import LabeledRows
from pas_spark.tables import keys

_MOST_GAPS = 0.1  # with a larger share unlabelled, the labelled rows are a sample, and not a table with gaps


def designed_rows(
    job: Job, rows: LabeledRows, descriptors: pa.Table, variables: dict[str, Array], unlabeled_share: float
) -> tuple[DesignedRows, list[str]]:
    """The rows, and warnings. `descriptors` is as in `RowSpec.key_schema`.

    Labelled rows that are a sample were picked by the design already. Hiding them evenly keeps that design, and each
    is weighted by the rows that it stands for.
    """
    settings = job.settings
    design = settings.design
    after_strata = descriptors.num_columns - 1 if design.cluster else descriptors.num_columns
    strata = range(len(settings.keys) + len(settings.covariates), after_strata)
    stratum = keys.sorted_groups(descriptors.select(strata))[0]
    cluster = keys.sorted_groups(descriptors.select([after_strata]))[0] if design.cluster else None
    weight = variables.get(ROW_WEIGHT)
    odds = None
    warnings = []
    if unlabeled_share > _MOST_GAPS and (design.label_probability or strata):
        weight = variables.get(LABEL_WEIGHT, np.ones(len(stratum)))
        if strata:
            weight = _scaled_to_cells(job, descriptors.select([*range(len(settings.keys)), *strata]), weight)
        warnings.append(
            "The labelled rows were picked by the design already, so each was weighted by the rows that it stands "
            "for, and all were as likely to be hidden."
        )
    elif design.label_probability:
        odds = variables[ROW_WEIGHT] / variables[LABEL_WEIGHT]
    designed = DesignedRows(
        rows.group,
        rows.label,
        rows.predictions,
        stratum=stratum,
        cluster=cluster,
        weight=weight,
        odds=odds,
        relearn=rows.relearn,
    )
    if designed.lots.count.max() < 2:
        raise PasError(
            f"No group has labels in two clusters of {design.cluster!r}, so there is no cluster to hide. "
            "Check that column."
        )
    return designed, warnings


def _scaled_to_cells(job: Job, cells: pa.Table, weight: Array) -> Array:
    """The weights, scaled so that each cell's add up to those of all its rows, labelled or not."""
    whole = gather(for_cells(job, on_invalid="drop"))
    units = whole.units
    columns = units.moments.columns
    if job.settings.design.is_weighted:
        mass = columns["labeled_rows_weight"] + columns["unlabeled_weight"]
    else:
        mass = columns["n_labeled"] + columns["n_unlabeled"]
    all_cells = cell_keys(whole, units.problem, units.stratum)
    cell, distinct = keys.group_rows(keys.concat_keys([keys.renamed(cells, all_cells.column_names), all_cells]))
    cell_of_row = cell[: len(weight)]
    cell_of_entry = cell[len(weight) :]
    cell_mass = np.bincount(cell_of_entry, mass, distinct.num_rows)
    return np.asarray(weight * cell_mass[cell_of_row] / np.bincount(cell_of_row, weight)[cell_of_row])
