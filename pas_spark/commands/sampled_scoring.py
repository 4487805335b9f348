"""`score_tolerance`: scoring every labelled row, and only as many others as the answer needs.

A pass with no model counts each cell's rows. The first round scores the labelled rows and a pilot. A fit to what has
been scored says how many more each cell needs, and the next round adds those.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.base.task_report import CopiesDiffer, TaskReport, WarningRaised
from pas_spark.commands import scans
from pas_spark.commands.cells import cell_keys
from pas_spark.commands.job import Job
from pas_spark.commands.question import build_question
from pas_spark.engines.reducer import Partial
from pas_spark.engines.scan import Scan
from pas_spark.engines.selection import Selection
from pas_spark.moments.layout import UNSCORED
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.sampling import scaled_up
from pas_spark.moments.units import NO_CLUSTER, Units
from pas_spark.stats.scoring_need import shares_to_score
from pas_spark.stats.survey import Survey
from pas_spark.summary import Summary
from pas_spark.summary.entries import combine, without_untimed
from pas_spark.summary.schema import SummarySchema

PILOT_ROWS = 200  # in each cell. They show a variance to about a tenth
_NEARLY_ALL = 0.8  # a larger share saves too little to be worth its error
_MOST_ROUNDS = 4
# A further round must multiply the scored rows by the first of these, or those of one cell by the second.
_GROWTH_FOR_SECOND_ROUND = (1.02, 1.15)
_GROWTH_FOR_LATER_ROUND = (1.15, 2.0)
# A run gets advice if it took this long, and this tolerance would have scored so many times fewer rows.
_LONG_SECONDS = 30
_USUAL_TOLERANCE = 0.05
_LARGE_GAIN = 3
_STRATUM_BITS = 32  # a cell's code is its problem, followed by these bits for its stratum


@dataclass(frozen=True)
class _Census:
    """Every row, counted with no model."""

    summary: Summary
    cell: Array  # of each entry
    codes: Array  # of each cell
    cells: ProblemMoments

    @classmethod
    def take(cls, job: Job, all_scans: list[Scan]) -> _Census | None:
        bare = [replace(scan, row_spec=scan.row_spec.for_counting()) for scan in all_scans]
        report = TaskReport()
        partials = job.engine.reduce(bare, job.settings.max_problems, report)
        if not partials:
            return None
        summary = Summary.of_partials(partials, scans.summary_schema(bare[0], job, report))
        codes, cell = np.unique(_codes(summary.units), return_inverse=True)
        return cls(summary, cell, codes, summary.units.moments.merge(cell, len(codes)))

    @property
    def keys(self) -> pa.Table:
        problem, stratum = np.divmod(self.codes, 1 << _STRATUM_BITS)
        return cell_keys(self.summary, problem, stratum)

    def stream(self, number: int, scan: Scan) -> int:
        """A number that picks the random stream for one input.

        It depends on the counts and labels, so that two days with the same few values do not share their draws. If
        they did, their errors would not average out.
        """
        labels = np.float32(self.cells.columns["labeled_mean_y"]).round(3)
        mark = f"{number} {scan.source.name}".encode() + _rows(self.cells).tobytes() + labels.tobytes()
        return int.from_bytes(hashlib.sha256(mark).digest()[:7], "big")

    def mean_weight(self, column: str) -> Array:
        rows = self.cells.n_unlabeled
        return ratio(self.cells.columns.get(column, rows), rows, 1.0)


def _codes(units: Units) -> Array:
    return np.asarray((units.problem.astype(np.int64) << _STRATUM_BITS) + units.stratum)


def _rows(moments: ProblemMoments) -> Array:
    return np.asarray(moments.n_labeled + moments.n_unlabeled + moments.n_dropped)


def reduce_sample(job: Job, all_scans: list[Scan], report: TaskReport, check: Callable[[int], object]) -> list[Partial]:
    """As `Engine.reduce`. After each round, `check` is given the number of invalid rows, and may stop the run."""
    settings = job.settings
    census = _Census.take(job, all_scans)
    if census is None or not len(census.summary) or census.cells.n_unlabeled.max() * _NEARLY_ALL <= PILOT_ROWS:
        return job.engine.reduce(all_scans, settings.max_problems, report)
    if not census.cells.n_labeled.any():
        report.add(WarningRaised("No row has a label, so score_tolerance has no error to go by. Every row was scored."))
        return job.engine.reduce(all_scans, settings.max_problems, report)
    sizes = census.cells.n_unlabeled
    keys = census.keys
    # Both are shares of each cell's unlabelled rows.
    done = np.zeros(len(sizes))
    wanted = ratio(PILOT_ROWS, sizes, 1.0)
    partials: list[Partial] = []
    for number in range(_MOST_ROUNDS):
        wanted = np.where(wanted > _NEARLY_ALL, 1.0, wanted)
        log.info("Scoring about %s more of %s unlabelled rows.", f"{(wanted - done) @ sizes:,.0f}", f"{sizes.sum():,}")
        selections = [
            Selection(keys, done, wanted, settings.seed, census.stream(index, scan), is_first=not number)
            for index, scan in enumerate(all_scans)
        ]
        rows = (wanted - done) @ sizes + (0 if number else census.cells.n_labeled.sum())
        watched = [replace(scan, share_worked=rows / _rows(census.cells).sum()) for scan in all_scans]
        partials += _round(job, watched, selections, report)
        check(sum(int(moments.n_dropped.sum()) for _, moments in partials))
        done = wanted
        schema = scans.summary_schema(all_scans[0], job, report)
        timed, untimed = without_untimed(partials, schema)
        summary = _estimate_of_all(schema, census, timed, shares=done)
        if not summary.schema.sampled:
            break
        needed = np.ones(len(sizes))
        codes, shares = _needed_shares(summary, job, settings.score_tolerance or 0.0)
        needed[np.searchsorted(census.codes, codes)] = shares
        wanted = np.maximum(needed, done)
        overall_growth, cell_growth = _GROWTH_FOR_LATER_ROUND if number else _GROWTH_FOR_SECOND_ROUND
        if wanted @ sizes <= overall_growth * (done @ sizes) and (wanted <= cell_growth * done).all():
            break
    if summary.schema.sampled and summary.problems.n_dropped.sum() > census.cells.n_dropped.sum():
        report.add(
            WarningRaised(
                "The model could not score some rows. Any more such rows among those that score_tolerance left "
                "unscored are counted as unlabelled, not as dropped."
            )
        )
    return [(summary.descriptors(), summary.units.moments), *untimed]


def _round(job: Job, all_scans: list[Scan], selections: list[Selection], report: TaskReport) -> list[Partial]:
    is_first = selections[0].is_first
    chosen = []
    for scan, selection in zip(all_scans, selections, strict=True):
        row_spec = replace(scan.row_spec, selection=selection, finds_repeats=scan.row_spec.finds_repeats and is_first)
        chosen.append(replace(scan, row_spec=row_spec))
    round_report = TaskReport()
    partials = job.engine.reduce(chosen, job.settings.max_problems, round_report)
    for record, count in round_report.counts.items():
        # Every round reads all the rows, and what it finds of the items is no news.
        if is_first or not isinstance(record, CopiesDiffer):
            report.add(record, count)
    return partials


def _estimate_of_all(schema: SummarySchema, census: _Census, partials: list[Partial], shares: Array) -> Summary:
    """The summary of all the rows, as estimated from the `shares` of each cell that have been scored."""
    # Empty entries for all that the census found give both the same numbering.
    count = len(census.cell)
    nothing = pa.table([pa.nulls(count, field.type) for field in schema.layout.schema], schema=schema.layout.schema)
    entries, _ = combine(
        [(census.summary.descriptors(), ProblemMoments.from_arrow(schema.layout, nothing)), *partials], schema
    )
    scored = Summary(**vars(entries), schema=schema, parts=())
    moments = entries.units.moments
    codes, cell = np.unique(_codes(entries.units), return_inverse=True)
    if not np.array_equal(codes, census.codes):
        raise _input_changed()
    left = _rows(census.cells) - np.bincount(cell, _rows(moments)).astype(np.int64)
    if (left < 0).any() or left[shares == 1].any():
        raise _input_changed()
    if not left.any():
        return scored
    unscored = left[cell] * (entries.units.cluster == NO_CLUSTER)
    weights = (census.mean_weight(f"{side}_weight")[cell] for side in ("unlabeled", "unlabeled_squared"))
    # With under two valid rows to stand for the rest, there is no estimate of them, and the next round scores them.
    whole = scaled_up(moments, np.where(moments.n_unlabeled > 1, unscored, 0), *weights)
    return replace(scored, units=replace(entries.units, moments=whole), schema=replace(schema, sampled=True))


def _input_changed() -> PasError:
    return PasError(
        "score_tolerance reads the input several times, and it gave different rows, or divided them differently among "
        "the tasks. Write it to a table or files first, and give those."
    )


def _needed_shares(summary: Summary, job: Job, tolerance: float) -> tuple[Array, Array]:
    """The codes of the cells that have rows, and the share of each one's unlabelled rows to score."""
    units = summary.units
    problems = summary.problems
    has_rows = units.moments.n_labeled + units.moments.n_unlabeled > 0
    codes, cell = np.unique(_codes(units)[has_rows], return_inverse=True)
    if not problems.n_labeled.any():
        return codes, np.ones(len(codes))
    cells = units.moments.take(has_rows).merge(cell, len(codes))
    question, _ = build_question(summary, job, problems.n_labeled + problems.n_unlabeled > 0)
    survey = Survey.of(units, chances=summary.schema.design.label_probability is not None)
    scored = cells.n_unlabeled - cells.columns.get(UNSCORED, 0)
    shares = shares_to_score(survey, question, ratio(scored, cells.n_unlabeled, 1.0), tolerance)
    return codes, np.where(scored > 1, shares, 1.0)


def advice(summary: Summary, job: Job, seconds: float) -> tuple[str, ...]:
    """What to say of a long run that scored every row, if few of them mattered."""
    settings = job.settings
    if seconds < _LONG_SECONDS or not summary.scored or settings.score_tolerance or settings.design.cuts:
        return ()
    units = summary.units
    try:
        codes, shares = _needed_shares(summary, job, _USUAL_TOLERANCE)
    except PasError:
        return ()  # the command says what is wrong, once the summary is safe
    sizes = np.bincount(np.searchsorted(codes, _codes(units)), units.moments.n_unlabeled)[: len(codes)]
    needed = summary.problems.n_labeled.sum() + np.clip(PILOT_ROWS, shares * sizes, sizes).sum()
    if summary.scored < _LARGE_GAIN * needed:
        return ()
    return (
        f"The model scored {summary.scored:,} rows. With --score-tolerance {_USUAL_TOLERANCE} it would score about "
        f"{needed:,.0f}, for {_USUAL_TOLERANCE:.0%} more squared error.",
    )
