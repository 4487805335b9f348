"""A set of files as one table. Columns are matched by name in each file, never by position."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import pyarrow as pa

from pas_spark.base.errors import PasError, first_line
from pas_spark.tables.file import File
from pas_spark.tables.keys import key_type
from pas_spark.tables.names import find_column, folded
from pas_spark.tables.paths import partition_table
from pas_spark.tables.source import Batches, Piece, tag, tagged

_PIECE_BYTES = 128 << 20


class UnreadableFile(PasError):
    """The file system or the format refused. On an executor, Spark's own scan may still succeed."""


class Layout(Protocol):
    """What one file's head or footer says about it."""

    @property
    def schema(self) -> pa.Schema: ...

    def spans(self, file: File, size: int, split: bool) -> list[Any]:
        """Parts of about `size` bytes that can be read apart. The span None is the whole file."""

    def read(self, file: File, span: Any, fields: Sequence[pa.Field]) -> Batches:
        """Batches with at least those of the fields that the file has, under the file's own names."""


@dataclass(frozen=True)
class FileReader:
    layout: Layout
    fields: tuple[pa.Field, ...]  # under this file's names, with the types of the whole table
    constants: dict[str, pa.Scalar]
    shared_types: bool  # False lets a value column keep a type that a later block forced on it

    def __call__(self, file: File, span: Any = None) -> Batches:
        stored = [field for field in self.fields if field.name not in self.constants]
        try:
            for batch in self.layout.read(file, span, stored):
                yield self._conform(batch, file)
        except (OSError, pa.ArrowException) as error:
            raise UnreadableFile(f"Cannot read {file.path}: {first_line(error)}") from error

    def _conform(self, batch: pa.RecordBatch, file: File) -> pa.RecordBatch:
        arrays, fields = [], []
        for field in self.fields:
            tags = {"origin": file.path}
            if field.name in self.constants:
                array = pa.repeat(self.constants[field.name], batch.num_rows)
            elif field.name in batch.schema.names:
                array = batch.column(field.name)
                tags["decimal"] = tag(batch.schema.field(field.name), "decimal", "")
                array = array.cast(field.type) if self.shared_types and array.type != field.type else array
            else:
                array = pa.nulls(batch.num_rows, field.type)
            arrays.append(array)
            fields.append(tagged(field.name, array.type, **tags))
        return pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))


class FileSource:
    def __init__(self, name: str, kind: str, files: list[File], layouts: list[Layout]) -> None:
        self.name, self.format, self.files, self.layouts = name, kind, files, layouts
        self._partitions = partition_table([file.path for file in files], name)
        self.columns = list(layouts[0].schema.names)
        seen = {folded(column) for column in self.columns}
        later = (column for layout in layouts[1:] for column in layout.schema.names)
        for column in dict.fromkeys([*later, *self._partitions]):
            if folded(column) not in seen:
                seen.add(folded(column))
                self.columns.append(column)

    def types(self, columns: Sequence[str]) -> list[pa.DataType]:
        return [self._type(column) for column in columns]

    def _type(self, column: str) -> pa.DataType:
        if (partition := find_column(column, list(self._partitions), self.name)) is not None:
            return self._partitions[partition].type
        kinds = {}
        for file, layout in zip(self.files, self.layouts, strict=True):
            if (own := find_column(column, layout.schema.names, file.path)) is not None:
                kinds[layout.schema.field(own).type] = file.path
            elif self.format in ("csv", "xlsx"):
                # In a typed-up file this is more likely a misspelt header than an empty column.
                raise PasError(f"{file.path} has no column {column!r}, although other files in {self.name} do.")
        if len(kinds) == 1:
            return next(iter(kinds))
        schemas = [pa.schema([("c", kind if pa.types.is_null(kind) else key_type(kind))]) for kind in kinds]
        try:
            return pa.unify_schemas(schemas, promote_options="permissive").field("c").type
        except pa.ArrowException as error:
            if any(pa.types.is_nested(kind) or pa.types.is_temporal(kind) for kind in kinds):
                found = ", ".join(f"{kind} in {path}" for kind, path in kinds.items())
                raise PasError(f"Column {column!r} has types that do not agree: {found}. Rewrite one.") from error
            return pa.string()

    def readers(self, columns: Sequence[str]) -> list[FileReader]:
        kinds = self.types(columns)
        readers = []
        for index, (file, layout) in enumerate(zip(self.files, self.layouts, strict=True)):
            fields, constants = [], {}
            for column, kind in zip(columns, kinds, strict=True):
                fields.append(pa.field(find_column(column, layout.schema.names, file.path) or column, kind))
                if (partition := find_column(column, list(self._partitions), self.name)) is not None:
                    constants[fields[-1].name] = self._partitions[partition][index]
            readers.append(FileReader(layout, tuple(fields), constants, shared_types=self.format != "jsonl"))
        return readers

    @property
    def size(self) -> int:
        return sum(file.size for file in self.files)

    def pieces(self, columns: Sequence[str], at_least: int = 1, split: bool = True) -> list[Piece]:
        size = max(min(_PIECE_BYTES, -(-self.size // at_least)), 1)
        return [
            partial(reader, file, span)
            for file, reader in zip(self.files, self.readers(columns), strict=True)
            for span in reader.layout.spans(file, size, split)
        ]
