"""What every input looks like to an engine: named, typed columns, in pieces that can be read apart."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import pyarrow as pa

from pas_spark.base.errors import PasError, first_line

# Large enough to spread Python's cost per batch, small enough for the reducer to stay in cache.
BATCH_ROWS = 131_072

Batches = Iterator[pa.RecordBatch]
Piece = Callable[[], Batches]


@dataclass(frozen=True)
class Reading:
    """What the caller knows about a file. Each None is guessed."""

    wanted: tuple[str, ...] = ()  # columns that help to find the header
    numeric: tuple[str, ...] = ()  # those of them that hold numbers
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None


class Source(Protocol):
    name: str
    columns: list[str]

    def types(self, columns: Sequence[str]) -> list[pa.DataType]: ...

    def pieces(self, columns: Sequence[str], at_least: int = 1, split: bool = True) -> list[Piece]:
        """Readers of just these columns, in this order. Without `split`, no text file is cut."""


def tagged(name: str, kind: pa.DataType, **tags: str) -> pa.Field:
    """A field that remembers where it came from (`origin`) and how it writes numbers (`decimal`)."""
    return pa.field(name, kind, metadata=tags or None)


def tag(field: pa.Field, name: str, default: str) -> str:
    return str((field.metadata or {}).get(name.encode(), default.encode()).decode())


def read_all(source: Source, columns: Sequence[str]) -> Batches:
    for piece in source.pieces(columns, split=False):
        yield from piece()


class MemorySource:
    """A pandas DataFrame or an Arrow table. Only the columns in use are converted."""

    def __init__(self, data: Any, name: str) -> None:
        self.name = name
        if not isinstance(data, pa.Table):
            levels = [level for level in data.index.names if level is not None and level not in data.columns]
            data = data.reset_index(level=levels) if levels else data
        self._data = data
        self._converted: dict[str, pa.ChunkedArray] = {}
        self.columns = [str(column) for column in (data.column_names if isinstance(data, pa.Table) else data.columns)]

    def _column(self, name: str) -> pa.ChunkedArray:
        if name not in self._converted:
            index = self.columns.index(name)
            in_arrow = isinstance(self._data, pa.Table)
            column = self._data.column(index) if in_arrow else self._from_pandas(self._data.iloc[:, index], name)
            self._converted[name] = column
        return self._converted[name]

    def _from_pandas(self, series: Any, name: str) -> pa.Array:
        try:
            array = pa.array(series, from_pandas=True)
            kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
            if not isinstance(kind, pa.BaseExtensionType) or "tensor" in kind.extension_name:
                return array
        except (pa.ArrowException, OverflowError, TypeError) as error:
            if any(hasattr(value, "__len__") and not isinstance(value, str) for value in series):
                raise PasError(f"Column {name!r} of {self.name} mixes types: {first_line(error)}.") from error
        # Periods, intervals, UUIDs and mixed objects, such as 4, "5" and True, are read as their text.
        return pa.array([str(value) for value in series], pa.string(), mask=series.isna().to_numpy(dtype=bool))

    def table(self, columns: Sequence[str]) -> pa.Table:
        return pa.table([self._column(name) for name in columns], names=list(columns))

    def types(self, columns: Sequence[str]) -> list[pa.DataType]:
        return [self._column(name).type for name in columns]

    def pieces(self, columns: Sequence[str], at_least: int = 1, split: bool = True) -> list[Piece]:
        return [partial(iter, self.table(columns).to_batches(BATCH_ROWS))]
