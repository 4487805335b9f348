"""The m-row summary that stands between the rows and the statistics."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import redact
from pas_spark.base.version import __version__
from pas_spark.engines.label_count import LabelCount
from pas_spark.moments.layout import UNSCORED
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.sampling import as_sampled
from pas_spark.moments.units import NO_CLUSTER
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import write_table
from pas_spark.stats.extent import Extent, share_left_out
from pas_spark.stats.run_rates import RunCounts, uneven_rates
from pas_spark.stats.sample import Sample
from pas_spark.summary import series, timeline
from pas_spark.summary.digest import digest, is_proof
from pas_spark.summary.entries import Entries, combine, without_untimed
from pas_spark.summary.format import StoredSummary, encode
from pas_spark.summary.merge_checks import (
    check_distinct_parts,
    check_one_model,
    part_warnings,
    rate_warning,
    sample_warnings,
)
from pas_spark.summary.schema import Part, SummarySchema
from pas_spark.summary.stored_runs import MOST_STORED_COUNTS
from pas_spark.tables import keys as key_columns
from pas_spark.tables.names import free_names
from pas_spark.tables.periods import Time
from pas_spark.tables.time_keys import RUN_NAME, TimeReading
from pas_spark.tables.to_pandas import exact_pandas

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_ROWS_TO_DOUBT = 10


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Entries):
    """All that the estimators need of a set of rows: each group's counts, means and centred second moments.

    `pas_spark.summarize` makes one, and `pas_spark.load_summary` opens a saved one. `pas_spark.estimate` takes it in
    place of rows. `a + b` is exactly the summary of both sets of rows, and `len(summary)` is the number of groups.

    Attributes:
        keys: The groups, as an Arrow table with a row for each.
        schema: The columns, design and model that the summary was made with.
        parts: One record for each pass over rows that it holds.
        warnings: What was found while the rows were read, and when summaries were added.
    """

    schema: SummarySchema
    parts: tuple[Part, ...]
    warnings: tuple[str, ...] = ()
    devices: tuple[dict[str, Any], ...] = ()
    inputs: tuple[Any, ...] = field(default=())  # where the rows were, so that no output replaces them
    scored: int = 0  # the rows that a model saw in this run
    usage: dict[str, int] = field(default_factory=dict)  # this run's calls to an endpoint, and their tokens
    advice: tuple[str, ...] = ()  # on speed. It does not bear on the result
    merged_runs: RunCounts | None = None  # None for a single run
    runs: tuple[Summary, ...] = ()  # those that it was added from in this process, none of them a sum itself
    window: tuple[str | None, str | None] = (None, None)  # the `since` and `until` by which its runs were chosen
    labels_elsewhere: tuple[LabelCount, ...] = ()  # of the saved runs outside the window that was loaded

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(map(redact, self.warnings)))

    @classmethod
    def of_partials(
        cls,
        partials: Sequence[tuple[pa.Table, ProblemMoments]],
        schema: SummarySchema,
        multi_label: bool = False,
        **rest: Any,
    ) -> Summary:
        """The summary of one pass over rows, from its tasks' moments. Programs call `pas_spark.summarize` instead.

        Each table has the columns of `schema.descriptor_names`, and may repeat an entry.
        """
        timed, untimed = without_untimed(partials, schema)
        entries, _ = combine(timed, schema)
        untimed_rows = sum(int(moments.n_dropped.sum()) for _, moments in untimed)
        part = Part(id=uuid.uuid4().hex, digest=None, multi_label=multi_label, untimed_rows=untimed_rows)
        return cls(**vars(entries), schema=schema, parts=(part,), **rest)._with_digest()

    @classmethod
    def of_stored(cls, stored: StoredSummary) -> Summary:
        """The summary that a saved table holds. Programs call `pas_spark.load_summary` instead."""
        entries, _ = combine([(stored.descriptors, stored.moments)], stored.schema)
        summary = cls(
            **vars(entries),
            schema=stored.schema,
            parts=stored.parts,
            warnings=stored.warnings,
            merged_runs=stored.merged_runs,
        )
        return summary._with_digest()

    def _with_digest(self) -> Summary:
        """The summary with a mark by which the same rows are known if they are added again."""
        if len(self.parts) != 1 or self.parts[0].digest:
            return self
        (part,) = self.parts
        problems = self.problems
        if (problems.n_labeled + problems.n_unlabeled).sum() < _FEWEST_ROWS_TO_DOUBT:
            return self
        if is_proof(problems, self.schema.stored_format):
            return replace(self, parts=(replace(part, digest=digest(problems)),))
        return replace(self, parts=(replace(part, likeness=digest(problems)),))

    @classmethod
    def merge(cls, summaries: Sequence[Summary]) -> Summary:
        """Add several summaries at once. It gives what `sum(summaries)` does, and is faster for many.

        Args:
            summaries: One or more summaries of different rows, made with the same columns, design and model.

        Returns:
            The summary of all their rows.

        Raises:
            PasError: If they were made in different ways, or if one is given twice.
        """
        return cls.joined(summaries)

    @classmethod
    def joined(
        cls, summaries: Sequence[Summary], time: TimeReading | None = None, model_version: str | None = None
    ) -> Summary:
        """`merge`, with the settings that make a series. Programs give those to `pas_spark.summarize` instead."""
        first = summaries[0]
        has_time = time is None or time.time == first.schema.time
        if len(summaries) == 1 and has_time and model_version in (None, first.schema.model_version):
            return first
        parts = tuple(part for summary in summaries for part in summary.parts)
        check_distinct_parts(parts)
        # An empty summary says nothing of its model's weights or outputs.
        filled = [summary for summary in summaries if len(summary)] or summaries[:1]
        time = series.common_time([summary.schema for summary in filled], time)
        if time:
            # A sum that has no time yet gets it, and its versions, from the runs that it was added from.
            filled = [run for each in filled for run in ((each.schema.time is None and each.runs) or [each])]
            filled = [summary for summary in filled if len(summary)] or filled[:1]
        described = [series.Described(summary.schema, summary.descriptors(), summary.parts) for summary in filled]
        time_warnings: list[str] = []
        if time:
            described, time_warnings = series.with_time(described, time)
        described = series.with_versions(described, model_version)
        for other in described[1:]:
            described[0].schema.check_matches(other.schema)
        check_one_model([each.schema.model for each in described], [summary.parts for summary in filled])
        schema = replace(described[0].schema, sampled=any(summary.schema.sampled for summary in filled))
        if schema.versions_name_models:
            parts = series.with_models(parts, [(summary.schema, summary.parts) for summary in filled])
        partials = [
            (each.descriptors, as_sampled(summary.units.moments) if schema.sampled else summary.units.moments)
            for each, summary in zip(described, filled, strict=True)
        ]
        entries, places = combine(partials, schema)
        new_entries = np.split(places, np.cumsum([len(moments) for _, moments in partials])[:-1])

        usage_names = [name for summary in summaries for name in summary.usage]
        warnings = [warning for summary in summaries for warning in summary.warnings]
        warnings += time_warnings + part_warnings(parts, schema.versions_name_models)
        warnings += sample_warnings([summary.extent for summary in filled], new_entries, entries.units)
        return cls(
            **vars(entries),
            schema=schema,
            parts=parts,
            warnings=tuple(dict.fromkeys(warnings)),
            devices=tuple(device for summary in summaries for device in summary.devices),
            inputs=tuple(place for summary in summaries for place in summary.inputs),
            scored=sum(summary.scored for summary in summaries),
            usage={name: sum(summary.usage.get(name, 0) for summary in summaries) for name in usage_names},
            advice=tuple(line for summary in summaries for line in summary.advice),
            labels_elsewhere=tuple(count for summary in summaries for count in summary.labels_elsewhere),
            merged_runs=RunCounts.merge([summary._run_counts() for summary in filled], new_entries),
            runs=tuple(run for each in summaries for run in each.runs or [each]) if len(summaries) > 1 else first.runs,
            window=first.window if len(summaries) == 1 else (None, None),
        )

    def by_run(self) -> Summary | None:
        """Tell apart the runs that were added.

        Returns:
            The series whose periods are the runs, with one more key: the run ids if they are distinct dates or
            numbers, and otherwise the runs' places in the order given. It is None for a single run, for a sum that
            was saved as one, and for a summary that has a time.
        """
        runs = [run for run in self.runs if len(run)]
        if len(runs) < 2 or self.schema.time:
            return None
        run_ids = [series.run_id_of(run.parts) for run in runs]
        if None in run_ids or len(set(run_ids)) < len(runs) or timeline.are_names(pa.array(run_ids)):
            run_ids = [str(number) for number in range(len(runs))]
        name = free_names([RUN_NAME], self.schema.by)[0]
        placed = []
        for run, run_id in zip(runs, run_ids, strict=True):
            schema = replace(run.schema, by=(*run.schema.by, name), time=Time(name))
            keys = key_columns.key_table([*run.keys.columns, pa.repeat(run_id, len(run))], schema.by, len(run))
            placed.append(replace(run, schema=schema, keys=keys))
        return replace(Summary.merge(placed), runs=(), window=self.window)

    @cached_property
    def time_positions(self) -> Array:
        """For each group, how many periods lie between the first and its own. All are 0 if there is no time."""
        time = self.schema.time
        return timeline.positions(self.keys.columns[-1], time) if time else np.zeros(len(self))

    def missing_periods(self) -> list[Any]:
        """Find the gaps in a series.

        Returns:
            The periods that have no rows, in order, from the first period or `since` to the last or `until`. With no
            `period`, only dates that are plainly daily, weekly or monthly have any.
        """
        if self.schema.time is None:
            return []
        has_rows = self.problems.n_labeled + self.problems.n_unlabeled > 0
        since, until = self.window
        empty_runs = [series.run_id_of(run.parts) for run in self.runs if not len(run)]
        periods = self.keys.columns[-1].filter(has_rows)
        return timeline.missing(periods, self.schema.time, [since, *empty_runs], [until, *empty_runs])

    @cached_property
    def stratum_version(self) -> Array:
        """Each stratum's model version, numbered from 0 in the order in which they first appear in time."""
        if self.schema.model_version is None:
            return np.zeros(self.strata.num_rows, dtype=np.intp)
        version, names = key_columns.sorted_groups(self.strata.select([len(self.schema.design.strata) - 1]))
        first_seen = np.full(names.num_rows, np.inf)
        np.minimum.at(first_seen, version[self.units.stratum], self.time_positions[self.units.problem])
        return np.asarray(np.argsort(np.argsort(first_seen, kind="stable"))[version])

    def _run_counts(self) -> RunCounts:
        if self.merged_runs:
            return self.merged_runs
        chances = self.schema.design.label_probability is not None
        return RunCounts.of_one_run(self.units, chances, name=self.parts[0].run_id if self.parts else None)

    def rate_warnings(self) -> list[str]:
        """Check that the runs that were added were labelled at about the same rate. `estimate` does this too.

        The verdict is no part of `warnings`, because adding another run can change it.

        Returns:
            One warning that names the cure, or none.
        """
        # A sample's chances say what it stands for, and it has no other rows to compare them with.
        if self.merged_runs is None or (self.extent and not self.extent.unpicked_rows.any()):
            return []
        uneven = uneven_rates(self.merged_runs, self.units)
        return [rate_warning(uneven, self.keys, self.schema.design)] if uneven else []

    @cached_property
    def problems(self) -> ProblemMoments:
        """The moments with one entry for each problem."""
        units = self.units
        return units.moments if len(units.moments) == len(self) else units.moments.merge(units.problem, len(self))

    @property
    def stratum_band(self) -> Array:
        """Each stratum's band: how many of the design's cuts are at or under its predictions."""
        if not self.schema.design.cuts:
            return np.zeros(self.strata.num_rows, dtype=np.intp)
        return np.asarray(self.strata.columns[-1].to_numpy(), dtype=np.intp)

    @property
    def share_left_out(self) -> Array:
        """For each problem, the share of its rows that the labelled ones' chances say have no label: 1 − Σr/Σw."""
        if not self.schema.design.label_probability:
            return np.zeros(len(self))
        columns = self.problems.columns
        return share_left_out(columns["labeled_rows_weight"], columns["labeled_weight"])

    @cached_property
    def extent(self) -> Extent | None:
        """Which cells hold only a sample of their rows. It is None if the design has no chances to tell by."""
        # The labelled rows of several outcomes are in strata of their own, so only each outcome's summary can tell.
        return Extent.of(self.units) if self.schema.design.label_probability and not self.schema.outcomes else None

    @property
    def is_sample_alone(self) -> bool:
        """Whether some or all groups hold only the rows that were picked, whose chances say that there are others."""
        return self.extent is not None and bool(self.extent.lacks_rows.any())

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
        return int(self.keys.num_rows)

    def __repr__(self) -> str:
        counts = f"{self.problems.n_labeled.sum():,} labelled and {self.problems.n_unlabeled.sum():,} unlabelled rows"
        problems = f"{len(self):,} groups by {', '.join(self.schema.by)}" if self.schema.by else "one group"
        return f"<Summary of {problems}: {counts}>"

    def descriptors(self) -> pa.Table:
        """Say what each entry of the summary is about.

        Returns:
            A table with a row for each group, stratum and labelled cluster. Its columns are the keys, covariates and
            strata, and then the band and the cluster, as far as the design has them.
        """
        units = self.units
        columns = [*self.keys.columns, *self.covariates.values()]
        if self.schema.design.divides_problems:
            columns = [column.take(units.problem) for column in columns]
            columns += [column.take(units.stratum) for column in self.strata.columns]
        if self.schema.design.cluster:
            columns.append(self.clusters.take(pa.array(units.cluster, mask=units.cluster == NO_CLUSTER)))
        return key_columns.key_table(columns, self.schema.descriptor_names, len(units.moments))

    def with_warnings(self, *warnings: str) -> Summary:
        """Return a copy with more warnings. They are saved with it, and every estimate from it repeats them.

        Args:
            warnings: The sentences to add.
        """
        return replace(self, warnings=(*self.warnings, *warnings))

    def counts(self) -> dict[str, int]:
        """Count the groups and rows.

        Returns:
            The number of groups under `problems`, and of rows under `labeled`, `unlabeled` and `dropped`. If a model
            has just run, `scored` has the rows that it saw. With `score_tolerance`, `unscored` has the others.
            An endpoint adds `calls`, `cached`, `prompt_tokens` and `completion_tokens`.
        """
        problems = self.problems
        counts = {
            "problems": len(self),
            "labeled": int(problems.n_labeled.sum()),
            "unlabeled": int(problems.n_unlabeled.sum()),
            "dropped": int(problems.n_dropped.sum()) + sum(part.untimed_rows for part in self.parts),
        }
        if self.scored:
            counts["scored"] = self.scored
        if self.schema.sampled:
            counts["unscored"] = int(problems.columns[UNSCORED].sum())
        return counts | self.usage

    def to_arrow(self) -> pa.Table:
        """Return the Arrow table that `write` saves, which `pas_spark.load_summary` opens too."""
        merged_runs = self.merged_runs
        warnings = self.warnings
        if merged_runs and len(merged_runs.run) > MOST_STORED_COUNTS:
            # From here on the runs count as one, so the verdict on them is kept in their place.
            merged_runs = None
            warnings = (*warnings, *self.rate_warnings())
        stored = StoredSummary(self.descriptors(), self.units.moments, self.schema, self.parts, warnings, merged_runs)
        return encode(stored)

    def to_pandas(self) -> pd.DataFrame:
        """Return the table that `write` saves as a pandas DataFrame, with its keys exact."""
        schema = self.schema
        key_names = schema.by if schema.stored_format == 1 else schema.descriptor_names
        return exact_pandas(self.to_arrow(), len(key_names))

    def write(
        self, output: Any, *, run_id: str | None = None, overwrite: bool = False, output_format: str | None = None
    ) -> None:
        """Save the summary, for `pas_spark.load_summary` or `pas_spark.estimate` to open later.

        Args:
            output: A Parquet folder, a Delta table or `table:name`.
            run_id: A name for this run, such as its day. The output then keeps its other runs, and a second write
                with the same name replaces only this one.
            overwrite: Whether to replace earlier output of this job.
            output_format: `parquet` or `delta`, where the output's name does not tell.

        Raises:
            PasError: If the write would replace an input, or an earlier output without `overwrite` or `run_id`.
        """
        self.save(Destination.of(output, "summary", output_format, run_id, overwrite), {})

    def save(self, destination: Destination, settings: dict[str, Any]) -> None:
        """Save to a destination that a command has checked, with its `settings`. Programs call `write` instead."""
        diagnostics = {
            "version": __version__,
            "counts": self.counts(),
            "devices": self.devices,
            "warnings": self.warnings,
            "settings": settings,
        }
        if self.advice:
            diagnostics["advice"] = self.advice
        write_table(self.to_arrow(), diagnostics, destination, self.inputs)
