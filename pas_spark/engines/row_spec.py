"""What a task must do with a batch. It is plain data, so it travels to the executors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from pas_spark.engines.outcome_columns import OutcomeColumns
from pas_spark.engines.run_versions import RunVersions
from pas_spark.engines.selection import Selection
from pas_spark.engines.time_column import TimeColumn
from pas_spark.moments.design import Design
from pas_spark.moments.layout import MomentLayout
from pas_spark.scoring.spec import ModelOptions, ModelSource
from pas_spark.tables.keys import as_key, key_type
from pas_spark.tables.labels import LabelSheet
from pas_spark.tables.names import folded


@dataclass(frozen=True)
class RowSpec:
    where: str
    columns: list[str]  # the distinct columns to read; each role below is a position among them
    types: list[pa.DataType]
    keys: list[int]  # the keys, then the covariates
    time: TimeColumn | None = None  # how to read the last key, if that is the time
    label: int | None = None
    outcomes: OutcomeColumns | None = None  # in place of `label`, for shares or several labels
    predictions: list[int] = field(default_factory=list)
    features: list[int] = field(default_factory=list)
    id: int | None = None
    sheet: LabelSheet | None = None  # with its ids in the rows' type
    finds_repeats: bool = False  # the pass reports items that appear twice
    covariate_count: int = 0
    design: Design = field(default_factory=Design)
    strata: list[int] = field(default_factory=list)
    versions: RunVersions | None = None  # how to find the last stratum, for saved scores of several models
    run: int | None = None  # the run ids that tell those models apart
    row_weight: int | None = None
    label_probability: int | None = None  # None too where only the sheet has it, or no row can have a label
    cluster: int | None = None  # likewise
    label_map: dict[str, float] = field(default_factory=dict)
    missing_labels: tuple[str, ...] = ()
    class_predictions: tuple[int, ...] = ()  # the predictions whose numbers label_map recodes, counted from 0
    real_na_columns: tuple[str, ...] = ()  # the id and cluster columns in which NA is a value, by folded name
    decimal: str | None = None
    model: ModelSource | None = None
    options: ModelOptions = field(default_factory=ModelOptions)
    selection: Selection | None = None  # the rows to read, if not all
    warnings: tuple[str, ...] = ()  # from matching the settings to the columns

    @property
    def k(self) -> int:
        return len(self.predictions) + ((self.options.output_count or 1) if self.model else 0) + self._label_count

    @property
    def _label_count(self) -> int:
        return len(self.outcomes.outcomes.labels) if self.outcomes else 0

    @property
    def layout(self) -> MomentLayout:
        return MomentLayout(self.k, self.design.is_weighted, label_count=self._label_count)

    @property
    def problem_keys(self) -> list[int]:
        return self.keys[: len(self.keys) - self.covariate_count]

    @property
    def time_place(self) -> int:
        """The time's place among the keys."""
        return len(self.problem_keys) - 1

    def problem_columns(self, batch: pa.RecordBatch) -> list[pa.Array]:
        """Each row's keys as the input has them, but with its period for its time."""
        columns = [batch.column(at) for at in self.problem_keys]
        if self.time:
            columns[-1] = self.time.keys(columns[-1])
        return columns

    def key_columns(self, batch: pa.RecordBatch) -> list[pa.Array]:
        """Each row's keys, covariates and strata."""
        others = [batch.column(at) for at in (*self.keys[len(self.problem_keys) :], *self.strata)]
        if self.versions:
            others[-1] = self.versions.versions(others[-1], None if self.run is None else batch.column(self.run))
        return [as_key(column) for column in (*self.problem_columns(batch), *others)]

    @property
    def feature_names(self) -> dict[int, str]:
        """By position."""
        return {position: self.columns[position] for position in self.features}

    @property
    def feature_types(self) -> list[pa.DataType]:
        return [self.types[position] for position in self.feature_names]

    @property
    def cluster_type(self) -> pa.DataType:
        if self.cluster is not None:
            return key_type(self.types[self.cluster])
        return pa.string() if self.sheet is None or self.sheet.clusters is None else self.sheet.clusters.type

    @property
    def key_schema(self) -> pa.Schema:
        """What tells a summary's entries apart: the keys, covariates and strata, the band and the cluster."""
        types = [key_type(self.types[at]) for at in (*self.keys, *self.strata)]
        if self.time:
            types[self.time_place] = self.time.key_type(types[self.time_place])
        if self.versions:
            types[-1] = pa.string()
        if self.outcomes:
            types[len(self.keys) : len(self.keys)] = [pa.string()] * len(self.outcomes.outcomes.strata)
        types += [pa.int16()] * bool(self.design.cuts) + [self.cluster_type] * bool(self.design.cluster)
        return pa.schema([(f"k{index}", kind) for index, kind in enumerate(types)])

    @property
    def costly(self) -> bool:
        """Whether scoring a row costs so much more than moving it that an even spread always pays."""
        model = self.model.encoder if self.model and self.options.learn else self.model
        if model is None:
            return False
        binary = any("binary" in str(self.types[position]) for position in self.features)
        return (
            binary or model.kind in ("huggingface", "endpoint") or self.options.feature_kind in ("text", "image", "raw")
        )

    def na_is_real(self, position: int) -> bool:
        return folded(self.columns[position]) in self.real_na_columns

    def for_counting(self) -> RowSpec:
        """The same rows in the same entries, with no model. It leaves the features unread."""
        bare = replace(self, model=None, finds_repeats=False)
        if self.design.ratings:
            return bare  # which of an item's rows is kept can depend on any column
        roles = ("label", "id", "row_weight", "label_probability", "cluster", "run")
        single = {name: getattr(self, name) for name in roles}
        several = {name: getattr(self, name) for name in ("keys", "predictions", "strata")}
        used = {*single.values(), *(at for positions in several.values() for at in positions)}
        used |= set(map(self.columns.index, self.outcomes.names if self.outcomes else ()))
        kept = sorted(used - {None}) or [0]
        places: dict[str, Any] = {name: None if at is None else kept.index(at) for name, at in single.items()}
        places |= {name: [kept.index(at) for at in positions] for name, positions in several.items()}
        columns = [self.columns[at] for at in kept]
        types = [self.types[at] for at in kept]
        return replace(bare, columns=columns, types=types, features=[], **places)
