"""The m-row summary that stands between the rows and the statistics."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.base.version import __version__
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import write_table
from pas_spark.stats.sample import Sample
from pas_spark.summary.format import StoredSummary, encode
from pas_spark.summary.schema import Part, SummarySchema
from pas_spark.tables import keys as key_columns
from pas_spark.tables.to_pandas import exact_pandas

if TYPE_CHECKING:
    import pandas as pd

# With fewer rows, two different days could have the same moments by chance.
_FEWEST_ROWS_TO_RECOGNISE = 100


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """Per problem, the counts, means and centred second moments of the labelled and the unlabelled rows.

    `a + b` is exactly the summary of both sets of rows.
    """

    keys: pa.Table  # distinct and sorted
    covariates: dict[str, pa.Array]
    problems: ProblemMoments
    schema: SummarySchema
    parts: tuple[Part, ...]
    warnings: tuple[str, ...] = ()
    devices: tuple[dict[str, Any], ...] = ()
    inputs: tuple[Any, ...] = field(default=())  # where the rows were, so that no output replaces them

    @classmethod
    def of_partials(
        cls, partials: Sequence[tuple[pa.Table, ProblemMoments]], schema: SummarySchema, **rest: Any
    ) -> Summary:
        """Each table holds the keys and then the covariates, and may repeat a problem."""
        keys, covariates, problems = _combine(partials, schema)
        return cls(keys, covariates, problems, schema, (Part(uuid.uuid4().hex, _digest(problems)),), **rest)

    @classmethod
    def of_stored(cls, stored: StoredSummary) -> Summary:
        combined = _combine([(stored.descriptors, stored.problems)], stored.schema)
        return cls(*combined, stored.schema, stored.parts, stored.warnings)

    @classmethod
    def merge(cls, summaries: Sequence[Summary]) -> Summary:
        if len(summaries) == 1:
            return summaries[0]
        parts = tuple(part for summary in summaries for part in summary.parts)
        marks = [mark for part in parts for mark in (part.id, part.digest) if mark]
        if len(set(marks)) < len(marks):
            raise PasError("The same summary is given twice, so its rows would count twice. Give each one once.")
        # An empty summary says nothing of its model's weights or outputs.
        filled = [summary for summary in summaries if len(summary)] or summaries[:1]
        for summary in filled[1:]:
            filled[0].schema.check_matches(summary.schema)
        return cls(
            *_combine([(summary.descriptors(), summary.problems) for summary in filled], filled[0].schema),
            filled[0].schema,
            parts,
            tuple(dict.fromkeys(warning for summary in summaries for warning in summary.warnings)),
            tuple(device for summary in summaries for device in summary.devices),
            tuple(place for summary in summaries for place in summary.inputs),
        )

    @property
    def meaning(self) -> SummarySchema:
        """The released name of `schema`."""
        return self.schema

    @cached_property
    def sample(self) -> Sample:
        """The problems as the estimators see them."""
        return Sample.of(self.problems)

    def __add__(self, other: Summary) -> Summary:
        return Summary.merge([self, other]) if isinstance(other, Summary) else NotImplemented

    def __radd__(self, other: int) -> Summary:
        return self if other == 0 else NotImplemented  # for sum()

    def __len__(self) -> int:
        return len(self.problems)

    def __repr__(self) -> str:
        counts = f"{self.problems.n_labeled.sum():,} labelled and {self.problems.n_unlabeled.sum():,} unlabelled rows"
        return f"<Summary of {len(self):,} problems by {', '.join(self.schema.by)}: {counts}>"

    def descriptors(self) -> pa.Table:
        columns = [*self.keys.columns, *self.covariates.values()]
        return pa.table(columns, names=[*self.schema.by, *self.schema.covariates])

    def with_warnings(self, *warnings: str) -> Summary:
        return replace(self, warnings=(*self.warnings, *warnings))

    def counts(self) -> dict[str, int]:
        problems = self.problems
        return {
            "problems": len(self),
            "labeled": int(problems.n_labeled.sum()),
            "unlabeled": int(problems.n_unlabeled.sum()),
            "dropped": int(problems.n_dropped.sum()),
        }

    def to_arrow(self) -> pa.Table:
        """The table that `write` saves."""
        return encode(StoredSummary(self.descriptors(), self.problems, self.schema, self.parts, self.warnings))

    def to_pandas(self) -> pd.DataFrame:
        return exact_pandas(self.to_arrow(), len(self.schema.by))

    def write(
        self, output: Any, *, run_id: str | None = None, overwrite: bool = False, output_format: str | None = None
    ) -> None:
        """Save to a Parquet folder, a Delta table or `table:name`. `pas_spark.load_summary` opens it."""
        self.save(Destination.of(output, "summary", output_format, run_id, overwrite), {})

    def save(self, destination: Destination, settings: dict[str, Any]) -> None:
        diagnostics = {
            "version": __version__,
            "counts": self.counts(),
            "devices": self.devices,
            "warnings": self.warnings,
            "settings": settings,
        }
        write_table(self.to_arrow(), diagnostics, destination, self.inputs)


def _combine(
    partials: Sequence[tuple[pa.Table, ProblemMoments]], schema: SummarySchema
) -> tuple[pa.Table, dict[str, pa.Array], ProblemMoments]:
    names, width = [*schema.by, *schema.covariates], len(schema.by)
    both = key_columns.concat_keys([table.rename_columns(names) for table, _ in partials])
    group, keys = key_columns.group_rows(both.select(range(width)))
    order = key_columns.sort_order(keys)
    rank = np.empty_like(order, dtype=np.intp)
    rank[order] = np.arange(len(order))
    group, keys = rank[group], keys.take(order)
    problems = partials[0][1] if len(partials) == 1 else ProblemMoments.concat([problems for _, problems in partials])
    problems = problems.take(np.argsort(group)) if len(group) == len(order) else problems.merge(group, len(order))
    covariates = {
        name: _one_each(key_columns.as_array(both.column(width + index)), group, keys, name)
        for index, name in enumerate(schema.covariates)
    }
    return keys, covariates, problems


def _one_each(values: pa.Array, group: Array, keys: pa.Table, name: str) -> pa.Array:
    """Each problem's value of a covariate, which some of its rows may leave empty."""
    given = np.flatnonzero(~values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False))
    chosen = np.full(keys.num_rows, -1)
    chosen[group[given]] = given
    kept = values.take(pa.array(chosen, mask=chosen < 0))
    differs = np.flatnonzero(pc.not_equal(values.take(given), kept.take(group[given])).to_numpy(zero_copy_only=False))
    if len(differs):
        row = given[differs[0]]
        raise PasError(
            f"Covariate {name!r} is both {values[row].as_py()!r} and {kept[group[row]].as_py()!r} in the problem "
            f"{key_columns.describe_key(keys, group[row])}. A covariate must be constant within each problem."
        )
    return kept


def _digest(problems: ProblemMoments) -> str | None:
    """The same for the same rows, whatever their order or engine."""
    sides = problems.comoments("labeled"), problems.comoments("unlabeled")
    variances = [np.einsum("mii->i", side.scatter) for side in sides]
    if (problems.n_labeled + problems.n_unlabeled).sum() < _FEWEST_ROWS_TO_RECOGNISE or not variances[1].any():
        return None
    totals = [side.weight @ side.mean for side in sides]
    rounded = [f"{value:.9g}" for value in np.concatenate([*variances, *totals])]
    return hashlib.sha256(
        problems.n_labeled.tobytes() + problems.n_unlabeled.tobytes() + repr(rounded).encode()
    ).hexdigest()
