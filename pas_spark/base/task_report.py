"""What a task learns besides the moments. It travels with them, so one Spark action is enough."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import excerpt, redact
from pas_spark.base.replan import Shapes


@dataclass(frozen=True)
class Record:
    """One fact, made of JSON values. A report counts how often each was added."""

    def to_json(self) -> str:
        return json.dumps({"kind": type(self).__name__, "fields": asdict(self)})

    @staticmethod
    def from_json(text: str) -> Record:
        stored = json.loads(text)
        kind = next(kind for kind in Record.__subclasses__() if kind.__name__ == stored["kind"])
        return kind(**{name: as_tuples(value) for name, value in stored["fields"].items()})


@dataclass(frozen=True)
class InvalidValue(Record):
    reason: str
    example: str
    cure: str = ""  # a clause that goes between "Correct them" and "or leave them out"


@dataclass(frozen=True)
class WarningRaised(Record):
    text: str


@dataclass(frozen=True)
class ModelLoaded(Record):
    fingerprint: str


@dataclass(frozen=True)
class MultiLabelScored(Record):
    """Each of several classes got its own sigmoid, where the first release took a softmax."""


@dataclass(frozen=True)
class DeviceUsed(Record):
    device: str
    gpu_addresses: tuple[str, ...]


@dataclass(frozen=True)
class ShapesScored(Record):
    """The shapes that a chunk's array features were taken to have. It is counted in rows."""

    shapes: Shapes


@dataclass(frozen=True)
class ShapesRefused(Record):
    """The model failed on a chunk too small to show the right shapes."""

    shapes: Shapes
    message: str


@dataclass(frozen=True)
class LabelsMatched(Record):
    addresses: str  # their numbers in the sheet: little-endian int32, in base 64


@dataclass(frozen=True)
class IdsUnmatched(Record):
    """A few ids of a task whose first rows had no label in the sheet."""

    examples: tuple[str, ...]


@dataclass(frozen=True)
class SheetsConflict(Record):
    """Items that have different labels in sheets which address them in different ways."""

    example: str  # of an id


@dataclass(frozen=True)
class ItemsRepeated(Record):
    example: str  # of an id


@dataclass(frozen=True)
class RowsRepeated(Record):
    """The rows of repeated items, after the first of each."""


@dataclass(frozen=True)
class CopiesDiffer(Record):
    """Items whose ratings were combined, although their rows differ in another column."""

    column: str
    example: str  # of an id


@dataclass(frozen=True)
class ItemsLabeled(Record):
    """The labelled items that were searched for ids that groups share."""


@dataclass(frozen=True)
class IdsShared(Record):
    """Ids that are labelled in several groups."""

    example: str


@dataclass(frozen=True)
class SharedPairs(Record):
    """Ordered pairs of labelled items that have one id, in different groups."""


@dataclass(frozen=True)
class IdentifiersSeen(Record):
    """A kind of value that an id or cluster column holds. The kinds are in `tables/identifiers.py`."""

    column: str
    kind: str
    na_is_real: bool  # as this pass assumed


@dataclass(frozen=True)
class MissingWordsRead(Record):
    """Rows whose id or cluster is a word for a missing value."""

    column: str
    example: str


@dataclass(frozen=True)
class PredictionSeen(Record):
    """A number that a prediction holds, or a kind of number."""

    number: int  # of the prediction, from 0
    value: float | str


@dataclass(frozen=True)
class LabelSeen(Record):
    """A small whole number that a label has, after `label_map`."""

    value: float


@dataclass(frozen=True)
class TextsRead(Record):
    """The values of a label or prediction column of text that are not missing."""

    column: str


@dataclass(frozen=True)
class WordUnread(Record):
    """Values of such a column that are a word with no number."""

    column: str
    word: str
    has_label_map: bool


@dataclass(frozen=True)
class RowsRead(Record):
    pass


@dataclass(frozen=True)
class RowsScored(Record):
    """Rows given to the model, each time that they were."""


@dataclass(frozen=True)
class RowsInvalid(Record):
    pass


@dataclass(frozen=True)
class RowsUnlabeled(Record):
    pass


Kind = TypeVar("Kind", bound=Record)


def as_tuples(value: Any) -> Any:
    """JSON gives tuples back as lists."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


class TaskReport:
    """Counted records. Equal ones from different tasks add up."""

    def __init__(self) -> None:
        self.counts: Counter[Record] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, record: Record, count: int = 1) -> None:
        self.counts[record] += count

    def add_invalid(
        self, reason: str, rows: Array, values: pa.Array | None = None, detail: str = "", cure: str = ""
    ) -> None:
        """Count the invalid `rows` (a mask), keeping one example for each reason."""
        if not rows.any():
            return
        if reason not in self._examples:
            example = "" if values is None else excerpt(repr(values[int(np.argmax(rows))].as_py()), 60)
            self._examples[reason] = " ".join(filter(None, [example, redact(detail)]))
        self.add(InvalidValue(reason, self._examples[reason], cure), int(rows.sum()))

    def records(self, kind: type[Kind]) -> dict[Kind, int]:
        """Each record of a kind with its count, in an order that does not depend on the tasks'."""
        found = [record for record in self.counts if isinstance(record, kind)]
        return {record: self.counts[record] for record in sorted(found, key=Record.to_json)}

    def total(self, kind: type[Record]) -> int:
        return sum(self.records(kind).values())

    def warnings(self) -> list[str]:
        return [redact(record.text) for record in self.records(WarningRaised)]

    def describe_invalid(self) -> str:
        """Each reason with its count and an example, the commonest first."""
        counts: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for record, count in self.records(InvalidValue).items():
            counts[record.reason] += count
            examples.setdefault(record.reason, record.example)
        return "; ".join(
            f"{count:,} where {redact(reason)}" + (f", such as {examples[reason]}" if examples[reason] else "")
            for reason, count in counts.most_common()
        )
