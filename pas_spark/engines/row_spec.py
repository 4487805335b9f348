"""What a task must do with a batch. It is plain data, so it travels to the executors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.scoring.spec import ModelOptions, ModelSource


@dataclass(frozen=True)
class RowSpec:
    where: str
    columns: list[str]  # the distinct columns to read; each role below is a position among them
    types: list[pa.DataType]
    keys: list[int]  # the keys, then the covariates
    label: int | None = None
    predictions: list[int] = field(default_factory=list)
    features: list[int] = field(default_factory=list)
    id: int | None = None
    sheet_ids: pa.Array | None = None
    sheet_labels: Array | None = None
    label_map: dict[str, float] = field(default_factory=dict)
    missing_labels: tuple[str, ...] = ()
    decimal: str | None = None
    model: ModelSource | None = None
    options: ModelOptions = field(default_factory=ModelOptions)

    @property
    def k(self) -> int:
        return len(self.predictions) + ((self.options.output_count or 1) if self.model else 0)

    @property
    def costly(self) -> bool:
        """Whether scoring a row costs so much more than moving it that an even spread always pays."""
        if self.model is None:
            return False
        binary = any("binary" in str(self.types[position]) for position in self.features)
        return binary or self.model.kind == "huggingface" or self.options.feature_kind in ("text", "image", "raw")

    def without_model(self) -> RowSpec:
        """The same reading of keys, labels and prediction columns, which leaves the features unread."""
        kept = sorted({*self.keys, *self.predictions, *(at for at in (self.label, self.id) if at is not None)})
        return replace(
            self,
            columns=[self.columns[at] for at in kept],
            types=[self.types[at] for at in kept],
            keys=[kept.index(at) for at in self.keys],
            predictions=[kept.index(at) for at in self.predictions],
            label=None if self.label is None else kept.index(self.label),
            id=None if self.id is None else kept.index(self.id),
            features=[],
            model=None,
        )
