"""Where a scan finds the classes, or its several labels."""

from __future__ import annotations

from dataclasses import dataclass, field

from pas_spark.moments.outcomes import Outcomes


@dataclass(frozen=True)
class OutcomeColumns:
    """Columns go by their names in the input."""

    outcomes: Outcomes  # its owners are those of the prediction columns alone
    labels: tuple[str | None, ...]  # None where this input has no labels
    predicted_classes: tuple[str, ...] = ()
    probabilities: dict[str, str] = field(default_factory=dict)  # each column's class, if only the likeliest is kept
    sheet_classes: dict[float, str] = field(default_factory=dict)  # by the numbers that stand for them in the sheet

    @property
    def names(self) -> list[str]:
        return [*filter(None, self.labels), *self.predicted_classes, *self.probabilities]
