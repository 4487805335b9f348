"""What a pass keeps for class shares or several labels, so that each outcome's own moments follow from it exactly.

Each row is summarised once. Its label is 1 if it has any label, and its first strata say what kind of row it is:

    shares            its class, and then the class that each column of predicted classes gives it
    several labels    which of the labels it has, such as 101. The labels themselves follow the predictions

So a class that a task or a day lacks needs no entry, and the outcomes' covariances are kept with no entry for each row.
"""

from __future__ import annotations

from dataclasses import dataclass

SHARES = "shares"
CLASS_SLOT = "{class}"  # in the name of a prediction
LABEL_SLOT = "{label}"
MOST_PROBABILITIES = 32  # a summary holds the product of every two. Beyond this, it keeps the likeliest class
MOST_VARIABLES = 100  # labels and their predictions together, for the same reason


@dataclass(frozen=True)
class Outcomes:
    labels: tuple[str, ...] = ()  # none for shares
    owners: tuple[str | None, ...] = ()  # the class or label that each prediction is for. None is for all of them
    class_columns: tuple[str, ...] = ()  # the predictions that are classes

    @property
    def are_classes(self) -> bool:
        return not self.labels

    @property
    def key(self) -> str:
        """The key that the estimates gain."""
        return "class" if self.are_classes else "outcome"

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata that come before the design's own."""
        if self.labels:
            return ("(labels given)",)
        return ("(class)", *(f"(class in {name})" for name in self.class_columns))
