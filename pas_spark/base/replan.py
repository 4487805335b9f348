"""How a task tells the driver to start a pass again."""

from dataclasses import dataclass

from pas_spark.base.errors import redact

Shapes = tuple[tuple[int, ...], ...]  # of each array feature


@dataclass(frozen=True)
class Corrections:
    """What earlier attempts at a pass have learned. Each default is what a first attempt assumes."""

    workers_cannot_read: bool = False
    cannot_cut_files: bool = False
    heads_mislead: bool = False  # about how a text file quotes its values
    surveys_dates: bool = False  # the order of day and month must be found from the whole column
    output_count: int | None = None
    shapes: Shapes | None = None
    real_na_columns: tuple[str, ...] = ()  # the id and cluster columns in which NA is a value, by folded name
    class_predictions: tuple[int, ...] = ()  # the predictions whose numbers are classes, counted from 0

    def with_news_from(self, other: "Corrections") -> "Corrections":
        """What was learned first stands, so the attempts always come to an end."""
        return Corrections(**{name: value or getattr(other, name) for name, value in vars(self).items()})


class Replan(Exception):
    """A task found that an assumption of the pass is false. The pass starts again with the `corrections`."""

    def __init__(self, reason: str, corrections: Corrections) -> None:
        super().__init__(redact(reason))
        self.corrections = corrections
