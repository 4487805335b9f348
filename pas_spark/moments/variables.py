"""The names of a row's variables, and the kinds of row."""

from enum import IntEnum

LABEL = "y"
ROW_WEIGHT = "r"  # how much a row counts in its problem's mean
LABEL_WEIGHT = "w"  # r/π, where π is the chance that a labelled row had of being picked


def prediction_names(count: int) -> tuple[str, ...]:
    return tuple(f"f{index + 1}" for index in range(count))


(FIRST_PREDICTION,) = prediction_names(1)


class RowKind(IntEnum):
    """Every row is of exactly one kind, and every statistic is over the rows of one kind."""

    UNLABELED = 0
    LABELED = 1
    DROPPED = 2

    @property
    def sql_filter(self) -> str:
        return f"FILTER (WHERE kind = {self.value})"
