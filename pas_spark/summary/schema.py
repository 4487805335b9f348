"""What a summary is about, and which passes it came from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pas_spark.base.errors import PasError
from pas_spark.tables.names import folded


@dataclass(frozen=True)
class SummarySchema:
    """What the numbers of a summary are about. Only summaries that agree on it can be added."""

    by: tuple[str, ...]
    label: str
    predictions: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    label_map: tuple[tuple[str, float], ...] = ()
    model: str | None = None  # a digest of the weights, the features and the output mode

    def check_matches(self, other: SummarySchema) -> None:
        for what in ("by", "label", "predictions", "covariates", "label_map"):
            ours, theirs = getattr(self, what), getattr(other, what)
            if _folded(ours) != _folded(theirs):
                raise PasError(
                    f"The summaries have different columns: {what} is {ours} in one and {theirs} in another. "
                    "Summarise both the same way."
                )
        if self.model != other.model:
            raise PasError(
                "The summaries come from different models, or from one model with different features or output "
                "settings. Summarise the earlier rows again with the new model, or leave them out."
            )


def _folded(value: Any) -> Any:
    return (
        tuple(map(_folded, value)) if isinstance(value, tuple) else folded(value) if isinstance(value, str) else value
    )


@dataclass(frozen=True)
class Part:
    """One pass over rows."""

    id: str
    digest: str | None
    run_id: str | None = None
