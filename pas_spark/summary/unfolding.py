"""From the summary of a pass for several outcomes to the ordinary summary of each, as a run for it would make."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments, pairs
from pas_spark.moments.layout import MomentLayout
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.statistics import MeansAndScatter
from pas_spark.moments.units import NO_CLUSTER
from pas_spark.moments.variables import RowKind
from pas_spark.stats.cells import cell_numbers
from pas_spark.stats.run_rates import RunCounts
from pas_spark.summary.entries import combine
from pas_spark.summary.schema import SummarySchema
from pas_spark.summary.summary import Summary
from pas_spark.tables import keys


@dataclass(frozen=True)
class Variables:
    """Some numbers of a row, each as weights·(the pass's variables) + a constant of the row's entry."""

    weights: Array  # (count, the pass's variables)
    constants: Array  # (entries, count)

    def combined(self, matrix: Array) -> Variables:
        return Variables(matrix @ self.weights, self.constants @ matrix.T)

    def moments(self, of_pass: CoMoments) -> CoMoments:
        names = tuple(map(str, range(len(self.weights))))
        moments = of_pass.transform(names, self.weights)
        return replace(moments, mean=moments.mean + self.constants)


@dataclass(frozen=True)
class Outcome:
    """One class, or one of several labels. Each array has an item for each entry of the pass's summary."""

    variables: Variables  # the label, and then its predictions
    predictions: tuple[str, ...]
    is_labeled: Array
    label_min: Array
    label_max: Array

    def with_predictions(self, weights: Array, names: tuple[str, ...]) -> Outcome:
        """With a new prediction for each row of `weights`."""
        matrix = np.zeros((1 + len(weights), 1 + len(self.predictions)))
        matrix[0, 0] = 1
        matrix[1:, 1:] = weights
        return replace(self, variables=self.variables.combined(matrix), predictions=names)

    def with_first_predictions(self, count: int) -> Outcome:
        return self.with_predictions(np.eye(len(self.predictions))[:count], self.predictions[:count])


@dataclass(frozen=True)
class Folded:
    """The summary of a pass for several outcomes. See `moments/outcomes.py`."""

    summary: Summary

    @property
    def entries(self) -> ProblemMoments:
        return self.summary.units.moments

    @cached_property
    def schema(self) -> SummarySchema:
        """Of any one outcome, but for its label and predictions."""
        schema = self.summary.schema
        assert schema.outcomes
        design = replace(schema.design, strata=schema.design.strata[len(schema.outcomes.strata) :])
        label_map = () if schema.outcomes.are_classes else schema.label_map
        return replace(schema, design=design, outcomes=None, label_map=label_map)

    @cached_property
    def _descriptors(self) -> tuple[list[pa.Array], list[pa.Array]]:
        """The columns that an outcome's summary has too, and the strata that tell the kinds of row apart."""
        schema = self.summary.schema
        assert schema.outcomes
        columns = [keys.as_array(column) for column in self.summary.descriptors().columns]
        start = len(schema.by) + len(schema.covariates)
        end = start + len(schema.outcomes.strata)
        return [*columns[:start], *columns[end:]], columns[start:end]

    @property
    def kinds(self) -> list[pa.Array]:
        """For each entry, its value of each of `Outcomes.strata`."""
        return self._descriptors[1]

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        """Each entry's cell, and each cell's weight."""
        return self._cell, np.bincount(self._cell, self.entry_mass)

    @cached_property
    def _cell(self) -> Array:
        """A cell is a group's rows in one of the design's own strata."""
        summary = self.summary
        stratum, _ = keys.sorted_groups(summary.strata.select(range(len(self.kinds), summary.strata.num_columns)))
        pair = summary.units.problem * (stratum.max() + 1) + stratum[summary.units.stratum]
        return np.unique(pair, return_inverse=True)[1]

    @cached_property
    def entry_mass(self) -> Array:
        """The weight of the rows that each entry stands for."""
        rows = self.either("labeled_rows" if self.entries.layout.weighted else "labeled", "unlabeled").weight
        # With chances, a table may hold only the labelled rows, which stand for the rest.
        has_others = np.bincount(self._cell, self.entries.n_unlabeled)[self._cell] > 0
        return np.where(has_others, rows, self.comoments["labeled"].weight)

    @cached_property
    def comoments(self) -> dict[str, CoMoments]:
        """Of the pass's variables, without the label that only marks the labelled rows."""
        layout = self.entries.layout
        return {each.name: each.view(self.entries.columns).select(layout.predictions) for each in layout.scatters}

    def unfolded(self, outcome: Outcome, label: str) -> tuple[Summary, Array]:
        """The outcome's summary, and the place in it of each entry of this one."""
        schema = replace(self.schema, label=label, predictions=outcome.predictions)
        descriptors = keys.key_table(self._columns(outcome), schema.descriptor_names, len(self.entries))
        entries, places = combine([(descriptors, self._moments(outcome, schema.layout))], schema)
        summary = replace(self.summary, **vars(entries), schema=schema, runs=(), merged_runs=None, warnings=())
        return replace(summary, merged_runs=self._run_counts(outcome, summary, places)), places

    def stacked(self, outcomes: Sequence[Outcome], key: str, names: pa.Array) -> tuple[Summary, list[Array]]:
        """As if each row came once for each outcome, with one more key. The outcomes have equally many predictions."""
        by = self.schema.by
        place = len(by) - (self.schema.time is not None)
        schema = replace(self.schema, by=(*by[:place], key, *by[place:]), predictions=outcomes[0].predictions)
        partials = []
        for number, outcome in enumerate(outcomes):
            columns = self._columns(outcome)
            columns.insert(place, pa.repeat(names[number], len(self.entries)))
            descriptors = keys.key_table(columns, schema.descriptor_names, len(self.entries))
            partials.append((descriptors, self._moments(outcome, schema.layout)))
        entries, places = combine(partials, schema)
        summary = replace(self.summary, **vars(entries), schema=schema, runs=(), merged_runs=None, warnings=())
        return summary, np.split(places, len(outcomes))

    def _columns(self, outcome: Outcome) -> list[pa.Array]:
        columns = list(self._descriptors[0])
        if self.schema.design.cluster:
            columns[-1] = keys.only_where(columns[-1], outcome.is_labeled & (self.summary.units.cluster != NO_CLUSTER))
        return columns

    def _moments(self, outcome: Outcome, layout: MomentLayout) -> ProblemMoments:
        entries = self.entries
        is_labeled = outcome.is_labeled
        columns = {
            "n_labeled": entries.n_labeled * is_labeled,
            "n_unlabeled": entries.n_unlabeled + entries.n_labeled * ~is_labeled,
            "n_dropped": entries.n_dropped,
            "label_min": np.where(is_labeled, outcome.label_min, np.inf),
            "label_max": np.where(is_labeled, outcome.label_max, -np.inf),
        }
        if layout.weighted:
            for name in ("labeled_cubed_weight", "labeled_mixed_weight"):
                columns[name] = entries.columns[name] * is_labeled
        predictions = outcome.variables.combined(np.eye(1 + len(outcome.predictions))[1:])
        for statistic in layout.scatters:
            if statistic.rows == RowKind.LABELED:
                moments = _only(outcome.variables.moments(self.comoments[statistic.name]), is_labeled)
            else:
                moments = _only(predictions.moments(self._as_unlabeled[statistic.name]), ~is_labeled)
            columns = {statistic.total.name: moments.weight} | columns | _as_columns(statistic, moments)
        return ProblemMoments(layout, {name: columns[name] for name in layout.schema.names})

    @cached_property
    def _as_unlabeled(self) -> dict[str, CoMoments]:
        """Every entry's moments as they would be if its rows had no label."""
        moments = self.comoments
        if not self.entries.layout.weighted:
            return {"unlabeled": self.either("labeled", "unlabeled")}
        squared = moments["labeled_squared"]
        if self.schema.design.label_probability:
            # Σr² is not kept. This is exact where an entry's rows have one weight or one chance.
            rows = moments["labeled_rows"]
            scale = ratio(self.entries.columns["labeled_mixed_weight"], moments["labeled"].weight)
            squared = replace(rows, weight=scale * rows.weight, scatter=scale[:, None, None] * rows.scatter)
        return {
            "unlabeled": self.either("labeled_rows", "unlabeled"),
            "unlabeled_squared": _either(self.entries.n_labeled > 0, squared, moments["unlabeled_squared"]),
        }

    def either(self, labeled: str, unlabeled: str) -> CoMoments:
        """An entry's rows all have some label, or all have none. So one of two statistics holds them all."""
        return _either(self.entries.n_labeled > 0, self.comoments[labeled], self.comoments[unlabeled])

    def _run_counts(self, outcome: Outcome, unfolded: Summary, places: Array) -> RunCounts | None:
        counts = self.summary.merged_runs
        if counts is None:
            return None
        entry = places[counts.entry]
        cell = cell_numbers(unfolded.units)[entry]
        _, first, pair = np.unique(cell * len(counts.runs) + counts.run, return_index=True, return_inverse=True)
        is_labeled = outcome.is_labeled[counts.entry]
        labels = counts.labels * is_labeled
        totals = np.bincount(counts.run, labels * self._label_means(outcome)[counts.entry], len(counts.runs))
        runs = [run for run in self.summary.runs if len(run)]
        if outcome.variables.weights[0].any() and len(runs) == len(counts.runs):
            # A class is the same throughout an entry. A label is not, so only the runs know their own totals.
            totals = np.array([Folded(run)._label_total(outcome) for run in runs])
        return RunCounts(
            runs=tuple(replace(run, label_total=float(total)) for run, total in zip(counts.runs, totals, strict=True)),
            run=counts.run[first],
            entry=entry[first],
            rows=np.bincount(pair, counts.rows),
            labels=np.bincount(pair, labels),
            squared_picks=np.bincount(pair, counts.squared_picks * is_labeled),
        )

    def _label_total(self, outcome: Outcome) -> float:
        """Of one of several labels, which is 0 where it is missing."""
        labeled = self.comoments["labeled"]
        weight = labeled.weight if self.schema.design.label_probability else self.entries.n_labeled
        return float(weight @ labeled.mean @ outcome.variables.weights[0])

    def _label_means(self, outcome: Outcome) -> Array:
        variables = outcome.variables
        return np.asarray(self.comoments["labeled"].mean @ variables.weights[0] + variables.constants[:, 0])


def _either(is_first: Array, first: CoMoments, second: CoMoments) -> CoMoments:
    return CoMoments(
        first.variables,
        np.where(is_first, first.weight, second.weight),
        np.where(is_first[:, None], first.mean, second.mean),
        np.where(is_first[:, None, None], first.scatter, second.scatter),
    )


def _only(moments: CoMoments, kept: Array) -> CoMoments:
    kept = kept & (moments.weight > 0)
    return CoMoments(
        moments.variables, moments.weight * kept, moments.mean * kept[:, None], moments.scatter * kept[:, None, None]
    )


def _as_columns(statistic: MeansAndScatter, moments: CoMoments) -> dict[str, Array]:
    scatters = [moments.scatter[:, i, j] for i, j in pairs(len(statistic.variables))]
    names = [field.name for field in statistic.fields()]
    return dict(zip(names, [*moments.mean.T, *scatters], strict=True))
