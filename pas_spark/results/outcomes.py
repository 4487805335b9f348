"""The estimates of a run with shares or several labels."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pyarrow as pa

from pas_spark.base.converters import Number
from pas_spark.base.errors import PasError, listed
from pas_spark.reporting import outcome_pages, saving
from pas_spark.reporting.outcome_view import OutcomesView
from pas_spark.results.answers import Changes, Comparison, Ranking, Rollup
from pas_spark.results.outcome_findings import outcomes_view
from pas_spark.results.outcome_fits import OutcomeFits
from pas_spark.results.questions import AnswerTables, Names, resolve_keys
from pas_spark.results.result import Result, checked, held_fixed
from pas_spark.results.strengths import Strengths, one_side_warnings
from pas_spark.stats import methods
from pas_spark.stats.fit import Fit
from pas_spark.tables import keys

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED_ROWS = 12
_MOST_RATIO_OF_RANGES = 3


@dataclass(frozen=True, repr=False, eq=False)
class OutcomeResult(Result):
    """A `Result` with one more key, `class` or `outcome`, which no answer averages over.

    Its `fit` and `shift` are those of the first outcome.
    """

    outcomes: OutcomeFits
    estimate_agreement: Callable[[], Result]  # of the labels with the first column of predicted classes

    @property
    def lead(self) -> Fit:
        return self.outcomes.lead

    def rollup(self, to: Names = None) -> Rollup:
        names = self._resolved(to)
        if self.outcomes.key not in names:
            names.insert(len(names) - (self._time in names[-1:]), self.outcomes.key)
        return super().rollup(names)

    def compare(self, key: Names = None, baseline: Any = None, by: Names = None, *, within: Names = None) -> Comparison:
        tables, inner, outer = self._contrast("compare", key, held_fixed(within, by))
        warnings = self._warned(self._scale_warnings(inner))
        return self._answer(Comparison, tables.compare(inner, baseline, outer), "difference", **warnings)

    def rank(self, key: Names = None, by: Names = None, *, within: Names = None) -> Ranking:
        tables, inner, outer = self._contrast("rank", key, held_fixed(within, by))
        table = tables.rank(inner, outer)
        warnings = self._scale_warnings(inner)
        if ranked := self._others(inner):
            warnings += one_side_warnings(
                self.outcomes.tables_of(0, self._lower_is_better), ranked, self._others(outer)
            )
        return self._answer(Ranking, table, "estimate", **self._warned(warnings))

    def strengths(self, key: Names = None, within: Names = None) -> Strengths:
        if self.outcomes.are_shares:
            raise PasError(
                "strengths needs a label that is 1 for a win of the first side, 0 for a loss and 0.5 for a tie. Give "
                "the classes those numbers with label_map, and leave out metric shares."
            )
        outer = self._others(self._resolved(within))
        answers = [fit.result.strengths(key, outer) for fit in self.outcomes.fits]
        advantages = []
        warnings = list(self.diagnostics["warnings"])
        for fit, answer in zip(self.outcomes.fits, answers, strict=True):
            where = f"{self.outcomes.key}={fit.name!r}"
            for advantage in answer.diagnostics["first_advantage"]:
                advantages.append(advantage | {"within": ", ".join(filter(None, [where, advantage.get("within")]))})
            own = answer.diagnostics["warnings"][len(fit.result.diagnostics["warnings"]) :]
            warnings += [f"For the {self.outcomes.key} {fit.name!r}: {warning}" for warning in own]
        table = self._stacked([answer.table for answer in answers], place=0)
        details = {"sides": answers[0].diagnostics["sides"], "first_advantage": advantages, "warnings": warnings}
        return self._answer(Strengths, table, "estimate", **details)

    def changes(self, to: Names = None, window: int = 7, false_alarm_rate: float = 0.01) -> Changes:
        rate = checked(false_alarm_rate, Number(above=0, below=1), "false_alarm_rate")
        names = self._others(self._resolved(to))
        # A period's false alarms are shared among the outcomes.
        answers = [fit.result.changes(names, window, rate / len(self.outcomes.fits)) for fit in self.outcomes.fits]
        place = answers[0].key_columns - 1
        table = self._stacked([answer.table for answer in answers], place)
        table = table.take(np.argsort(keys.sorted_groups(table.select(range(place)))[0], kind="stable"))
        fields = self._answer_fields(table, "estimate", window=answers[0].diagnostics["window"], false_alarm_rate=rate)
        return Changes(**fields, alerts=self._stacked([answer.alerts for answer in answers], place))

    def _stacked(self, tables: Sequence[pa.Table], place: int) -> pa.Table:
        """One table for each outcome, with the key that tells them apart."""
        names = self.outcomes.listing.names
        return pa.concat_tables(
            [
                table.add_column(place, self.outcomes.key, pa.repeat(name, table.num_rows))
                for name, table in zip(names, tables, strict=True)
            ]
        )

    @property
    def _time(self) -> str | None:
        return self.summary.schema.by[-1] if self.summary.schema.time else None

    def _resolved(self, names: Names) -> list[str]:
        return resolve_keys(names, self.outcomes.keys.column_names)

    def _others(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name != self.outcomes.key]

    def _contrast(self, question: str, key: Names, within: Names) -> tuple[AnswerTables, list[str], list[str]]:
        """The outcome is held fixed, unless it is named as the key or no other key is left."""
        methods.check_can_answer(self.diagnostics["method"], methods.Needs(posterior=question))
        outer = self._resolved(within)
        free = [name for name in self.outcomes.keys.column_names if name not in outer]
        inner = self._resolved(key) or self._others(free) or free
        across = self.outcomes.key in inner
        if not across and self.outcomes.key not in outer:
            outer.append(self.outcomes.key)
        return self.outcomes.tables(self._lower_is_better, across), inner, outer

    def _scale_warnings(self, compared: Sequence[str]) -> list[str]:
        if self.outcomes.are_shares or self.outcomes.key not in compared:
            return []
        ranges = {fit.name: fit.result.summary.sample.label_range for fit in self.outcomes.fits}
        spanned = max(high for _, high in ranges.values()) - min(low for low, _ in ranges.values())
        narrow = [name for name, (low, high) in ranges.items() if _MOST_RATIO_OF_RANGES * (high - low) < spanned]
        if not narrow:
            return []
        return [f"The labels of {listed(narrow)} seem to be on another scale. If so, comparing outcomes means little."]

    @property
    def _lower_is_better(self) -> bool:
        return bool(self.diagnostics["settings"]["better"] == "lower")

    def _tables(self, question: str) -> AnswerTables:
        methods.check_can_answer(self.diagnostics["method"], methods.Needs(posterior=question))
        return self.outcomes.tables(self._lower_is_better)

    @property
    def finder(self) -> NoReturn:
        raise PasError("A result with several outcomes has no findings of one label. Use its questions, or shown.")

    def view(self) -> NoReturn:
        raise PasError("A result with several outcomes has no view of one label. Use shown.")

    @cached_property
    def shown(self) -> OutcomesView:
        """What the report and the terminal read."""
        return outcomes_view(self.outcomes, self.diagnostics, self.estimate_agreement, self._changes_as_set)

    def _changes_as_set(self) -> Changes:
        settings = self.diagnostics["settings"]
        return self.changes(None, settings["window"], settings["false_alarm_rate"])

    def describe(self) -> list[str]:
        """Each outcome's overall figure, and how much data there was, as sentences."""
        return outcome_pages.describe(self.shown)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        return saving.save(outcome_pages.page(self.shown), path, self.inputs)

    def figures(self) -> dict[str, Figure]:
        raise PasError("figures draws one label. For shares or several labels, use report, or plot to_pandas().")

    def _repr_html_(self) -> str:
        return outcome_pages.card(self.shown)

    def __repr__(self) -> str:
        header, rows = outcome_pages.first_rows(self.table, self.shown, _PRINTED_ROWS)
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in (header, *rows)]
        if len(self) > _PRINTED_ROWS:
            lines.append(f"… and {len(self) - _PRINTED_ROWS:,} more, in to_pandas()")
        warnings = [f"Warning: {warning}" for warning in self.diagnostics["warnings"]]
        return "\n".join([*lines, "", *self.describe(), *warnings])
