"""The cells that a plan shares its labels among, and how many rows of each can still be bought."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.base.task_report import TaskReport
from pas_spark.commands import scans
from pas_spark.commands.cells import cell_keys, for_cells
from pas_spark.commands.job import Job
from pas_spark.engines.draw import IN_SHEET, SkippedRows
from pas_spark.engines.scan import Scan
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.summary import Summary
from pas_spark.summary.storage import is_summary
from pas_spark.tables import keys


@dataclass(frozen=True)
class PlanCells:
    """The cells that have rows, in the order of a `Survey`'s. A cell is a group's rows in one stratum."""

    keys: pa.Table  # the keys, strata and band
    problem: Array  # from 0, among the groups of these cells
    in_summary: Array  # that group's number in the summary
    in_survey: Array  # the cell's own number among all that have rows
    stratum: Array
    moments: ProblemMoments
    skipped: Array  # the unlabelled rows that came back as impossible to judge
    keys_in_rows: pa.Table  # as a further pass over the rows sees them
    needs_summaries: bool = True  # whether saved summaries among the inputs may hold some of the cells' rows
    skip_codes: tuple[str, ...] = ()  # those of `missing_labels` that mark such a row in the input's own column

    @classmethod
    def of(cls, summary: Summary) -> PlanCells:
        units = summary.units
        has_rows = units.moments.n_labeled + units.moments.n_unlabeled > 0
        strata = int(units.stratum.max(initial=0)) + 1
        codes, cell = np.unique((units.problem * strata + units.stratum)[has_rows], return_inverse=True)
        problem, stratum = np.divmod(codes, strata)
        key_table = cell_keys(summary, problem, stratum)
        return cls(
            keys=key_table,
            keys_in_rows=key_table,
            problem=np.unique(problem, return_inverse=True)[1],
            in_summary=problem,
            in_survey=np.arange(len(codes)),
            stratum=stratum,
            moments=units.moments.take(has_rows).merge(cell, len(codes)),
            skipped=np.zeros(len(codes), dtype=np.int64),
        )

    def newest(self, summary: Summary) -> PlanCells:
        """Those of the newest period. With no time, that is all of them."""
        position = summary.time_positions[self.in_summary]
        kept = np.flatnonzero(position == position.max(initial=0))
        return replace(
            self,
            keys=keys.take_rows(self.keys, kept),
            keys_in_rows=keys.take_rows(self.keys_in_rows, kept),
            problem=np.unique(self.problem[kept], return_inverse=True)[1],
            in_summary=self.in_summary[kept],
            in_survey=self.in_survey[kept],
            stratum=self.stratum[kept],
            moments=self.moments.take(kept),
            skipped=self.skipped[kept],
        )

    @property
    def labeled(self) -> Array:
        return self.moments.n_labeled.astype(np.int64)

    @property
    def available(self) -> Array:
        """The rows that a plan can draw."""
        return np.asarray(self.moments.n_unlabeled.astype(np.int64) - self.skipped)


def row_scans(job: Job, with_id: bool) -> list[Scan | None]:
    """A scan of each input for a further pass, or None for an input that is a summary."""
    sheet = scans.read_sheet(job)

    def scan_of(reader: Job, data: Any) -> Scan | None:
        if isinstance(data, Summary):
            return None
        source = scans.open_rows(reader, data)
        if is_summary(source):
            return None
        scan = scans.scan_rows(reader, source, sheet, with_id=with_id)
        return replace(scan, row_spec=replace(scan.row_spec, finds_repeats=False))

    with_labels = for_cells(job)
    without_labels = for_cells(job, label=None, label_probability=None)
    return [
        *(scan_of(with_labels, data) for data in job.settings.input),
        *(scan_of(without_labels, data) for data in job.settings.unlabeled),
    ]


def cells_to_plan_for(job: Job, summary: Summary) -> tuple[PlanCells, list[str]]:
    """The cells of the newest period, with their skipped rows counted, and warnings."""
    cells = PlanCells.of(summary).newest(summary)
    if summary.schema.time and summary.runs and _has_rows(job):
        cells = _keyed_as_rows(cells, summary.runs[-1])
    return _without_skipped_rows(job, cells)


def _has_rows(job: Job) -> bool:
    tables = [data for data in job.settings.input if not isinstance(data, Summary)]
    return not all(is_summary(scans.open_rows(job, data)) for data in tables)


def _keyed_as_rows(cells: PlanCells, of_rows: Summary) -> PlanCells:
    """For rows that were given beside saved summaries. Joining those can add a model version to the rows' own keys."""
    own = PlanCells.of(of_rows).newest(of_rows)
    if not (np.array_equal(own.available, cells.available) and np.array_equal(own.labeled, cells.labeled)):
        return cells
    problem_keys = [each.keys.select(range(of_rows.keys.num_columns)) for each in (own, cells)]
    ours, theirs = keys.group_rows(keys.concat_keys(problem_keys))[0].reshape(2, -1)
    return replace(cells, keys_in_rows=own.keys, needs_summaries=False) if (ours == theirs).all() else cells


def _without_skipped_rows(job: Job, cells: PlanCells) -> tuple[PlanCells, list[str]]:
    """The cells with their skipped rows counted, which takes a pass, and warnings."""
    codes = job.settings.missing_labels
    if not codes:
        return cells, []
    found, has_summary = job.until_settled(lambda: _find_skipped_rows(job, cells))
    warnings = []
    if has_summary:
        warnings.append(
            "A summary does not say which rows had a value of missing_labels, so the plan counts them as rows that "
            "can be labelled. To leave them out, give the rows."
        )
    placeholder = _placeholder(found, cells)
    if placeholder is not None:
        found = found.filter(pc.not_equal(found["code"], placeholder))
        warnings.append(
            f"The input's label {codes[placeholder]!r} was taken to mean not labelled yet, since few or no labels are "
            "empty, so the plan may draw those rows. If it means impossible to judge, give it in a sheet of labels."
        )
    skipped = np.bincount(found["cell"].to_numpy(), found["rows"].to_numpy(), len(cells.problem)).astype(np.int64)
    if (skipped > cells.moments.n_unlabeled).any():
        raise PasError("The input changed while the plan read it. Write it to a table or files first, and give those.")
    skip_codes = tuple(code for number, code in enumerate(codes) if number != placeholder)
    return replace(cells, skipped=skipped, skip_codes=skip_codes), warnings


def _find_skipped_rows(job: Job, cells: PlanCells) -> tuple[pa.Table, bool]:
    """Their counts by cell and code, and whether some input is a summary, which cannot be searched."""
    every_input = row_scans(job, with_id=False)
    readable = [scan for scan in every_input if scan is not None]
    tables = [SkippedRows.SCHEMA.empty_table()]
    if readable:
        work = SkippedRows(cells.keys_in_rows).count
        tables += job.engine.collect(readable, work, [SkippedRows.SCHEMA] * len(readable), TaskReport())
    return pa.concat_tables(tables), cells.needs_summaries and len(readable) < len(every_input)


def _placeholder(found: pa.Table, cells: PlanCells) -> int | None:
    """The number of the code, such as -1, that the input has in place of an empty label, if it has one.

    That is the commonest code, if no label is empty or if most of all the rows have it.
    """
    in_input = found.filter(pc.not_equal(found["code"], IN_SHEET))
    if not in_input.num_rows:
        return None
    counts = np.bincount(in_input["code"].to_numpy(), in_input["rows"].to_numpy())
    unlabeled = cells.moments.n_unlabeled.sum()
    empty = unlabeled - found["rows"].to_numpy().sum()
    is_on_most_rows = 2 * counts.max() > unlabeled + cells.labeled.sum()
    return int(counts.argmax()) if is_on_most_rows or not empty else None
