"""The questions that a report on shares or several labels answers without being asked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from pas_spark.base.arrays import ratio
from pas_spark.reporting.names import period_names, value_names
from pas_spark.reporting.outcome_view import Breakdown, ClassConfusion, OutcomesView
from pas_spark.reporting.view import Findings, Levels
from pas_spark.results.answers import Changes
from pas_spark.results.findings import Finder
from pas_spark.results.outcome_fits import OutcomeFits
from pas_spark.results.questions import numbered
from pas_spark.results.result import Result
from pas_spark.summary.outcome_lists import ClassList
from pas_spark.tables.keys import no_columns, take_rows

_MOST_KEYS = 3
_MOST_CONFUSED = 12  # classes on a side


def outcomes_view(
    fits: OutcomeFits, diagnostics: dict[str, Any], agreement: Callable[[], Result], changes: Callable[[], Changes]
) -> OutcomesView:
    schema = fits.listing.folded.schema
    has_posterior = fits.lead.posterior is not None
    newest = None
    if schema.time:
        summary = fits.listing.folded.summary
        last = np.flatnonzero(fits.filled)[np.argmax(summary.time_positions[fits.filled])]
        (newest,) = period_names(summary.keys.select([schema.by[-1]]).take([last]), schema.time.period)
    return OutcomesView(
        table=fits.table,
        diagnostics=diagnostics,
        schema=schema,
        key=fits.key,
        key_count=fits.keys.num_columns,
        names=value_names(fits.listing.names),
        are_shares=fits.are_shares,
        newest=newest,
        overall=_breakdown(fits, []).of_outcomes if has_posterior else None,
        alerts=changes().alerts if schema.time and has_posterior else None,
        breakdowns=partial(_breakdowns, fits),
        findings=cache(partial(_findings, fits, diagnostics["settings"]["better"] == "lower")),
        confusion=partial(_confusion, fits, agreement),
    )


def _breakdown(fits: OutcomeFits, names: list[str], over_time: bool = False) -> Breakdown:
    """With a time, it is of the newest period, or else `over_time`."""
    summary = fits.listing.folded.summary
    time = [summary.schema.by[-1]] if summary.schema.time else []
    group, distinct = numbered(summary.keys.select([*names, *time]), fits.filled)
    position = np.zeros(group.max() + 1)
    position[group] = summary.time_positions[fits.filled]
    kept = np.argsort(position, kind="stable") if over_time else np.flatnonzero(position == position.max())
    keys = take_rows(distinct.select(time if over_time else names), kept)
    rows = np.bincount(group, (summary.problems.n_labeled + summary.problems.n_unlabeled)[fits.filled])[kept]
    levels = []
    for posterior in fits.posteriors(group):
        lower, upper = posterior.interval(fits.fits[0].result.fit.question.alpha)
        levels.append(Levels(keys, posterior.mean[kept], lower[kept], upper[kept], rows))
    return Breakdown(keys, levels, is_time=over_time)


def _breakdowns(fits: OutcomeFits) -> list[Breakdown]:
    if fits.lead.posterior is None:
        return []
    schema = fits.listing.folded.schema
    names = schema.by[:-1] if schema.time else schema.by
    found = [_breakdown(fits, [name]) for name in names[:_MOST_KEYS]]
    return [*found, _breakdown(fits, [], over_time=True)] if schema.time else found


def _findings(fits: OutcomeFits, lower_is_better: bool) -> list[Findings]:
    has_posterior = fits.lead.posterior is not None
    finders = [Finder(fits.tables_of(number, lower_is_better), has_posterior) for number in range(len(fits.fits))]
    return [replace(finder.findings, crossed=None) for finder in finders]


def _confusion(fits: OutcomeFits, estimate_agreement: Callable[[], Result]) -> ClassConfusion | None:
    """Each label stands for its cell's rows, as the design has it."""
    listing = fits.listing
    folded = listing.folded
    assert folded.summary.schema.outcomes
    columns = folded.summary.schema.outcomes.class_columns
    if not (isinstance(listing, ClassList) and columns):
        return None
    classes = list(listing.key_of_name.values())
    predicted = listing.keys_of(folded.kinds[1])
    has_rows = folded.entries.n_labeled + folded.entries.n_unlabeled > 0
    seen = set(predicted[has_rows].tolist())
    shown = [*(key for key in classes if key in seen), *sorted(seen - set(classes))]
    if seen.isdisjoint(classes) or max(len(shown), len(classes)) > _MOST_CONFUSED:
        return None
    cell, mass = folded.cells
    weight = folded.comoments["labeled"].weight
    stands_for = weight * ratio(mass, np.bincount(cell, weight))[cell]
    is_predicted = predicted == np.array(shown)[:, None]
    counts = (is_predicted * stands_for) @ (listing.label_keys[:, None] == np.array(classes))
    of_rows = is_predicted @ folded.entry_mass
    overall = estimate_agreement().fit.overall()
    lower, upper = overall.interval(fits.fits[0].result.fit.question.alpha)
    name_of = dict(zip(classes, value_names(listing.names), strict=True))
    return ClassConfusion(
        prediction=columns[0],
        predicted=[name_of.get(key, key) for key in shown],
        of_rows=of_rows / of_rows.sum(),
        shares=ratio(counts, counts.sum(axis=1, keepdims=True), np.nan),
        is_same=np.array(shown)[:, None] == np.array(classes),
        agreement=Levels(no_columns(1), overall.mean, lower, upper, np.array([mass.sum()])),
    )
