"""CSV and its relatives. Every value is read as text, so that no key is changed by a guess at its type."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from pas_spark.base.errors import Corrections, PasError, Replan, first_line
from pas_spark.tables import values
from pas_spark.tables.file import File
from pas_spark.tables.formats import decoding, dialect
from pas_spark.tables.source import Batches, Reading, tagged

# A row added to each block. If it does not come back as a row, the block ended inside quotes.
_SENTINEL = "\x1fend\x1f"
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class DelimitedLayout:
    schema: pa.Schema
    encoding: str
    delimiter: str
    header_end: int  # in characters
    width: int  # fields in a row; more than the header has if every row ends with a delimiter
    spaced: bool = False  # typed as "a, b, c": the space belongs to the delimiter, not to the key

    @classmethod
    def inspect(cls, file: File, reading: Reading) -> DelimitedLayout:
        head, encoding, whole = decoding.read_head(file, reading.encoding)
        delimiter = reading.delimiter or dialect.guess_delimiter(head, reading)
        parsed = list(islice(dialect.split_rows(head, delimiter), _SAMPLE_ROWS + (reading.header_row or 0)))
        rows = [row for row, _ in parsed]
        index = dialect.find_header(rows, reading)
        if index is None:
            raise PasError(f"{file.path} has no header row. It needs one that names the columns.")
        header = [name.strip() for name in rows[index]]
        sample = [row for row in rows[index + 1 : None if whole else -1] if not dialect.is_blank(row)]
        # Semicolons are a sign of a country where 1.234 may be a thousand.
        marks = dialect.decimal_marks(header, sample, reading, values.UNKNOWN if delimiter == ";" else "")
        schema = pa.schema([tagged(name, pa.string(), decimal=marks.get(name, "")) for name in header])
        widths = {len(row) for row in sample}
        width = widths.pop() if len(widths) == 1 else len(header)
        spare_cells = [*header[width:], *(cell for row in sample for cell in row[len(header) :])]
        width = width if dialect.is_blank(spare_cells) else len(header)
        spaced = all(cell.startswith(" ") for row in (rows[index], *sample) for cell in row[1:] if cell)
        return cls(schema, encoding, delimiter, parsed[index][1], width, spaced)

    def spans(self, file: File, size: int, split: bool) -> list[tuple[int, int]] | list[None]:
        return decoding.byte_spans(file, self.encoding, size) if split else [None]

    def read(self, file: File, span: tuple[int, int] | None, fields: Sequence[pa.Field]) -> Batches:
        names = [field.name for field in fields if field.name in self.schema.names]
        start, stop = (0, None) if span is None else (self._row_start(file, span[0]), self._row_start(file, span[1]))
        try:
            if stop is not None and stop < start:
                raise PasError("two cuts crossed")
            for table in self._tables(decoding.read_text(file, self.encoding, start, stop), file, skip=start == 0):
                yield from self._select(table, names).to_batches()
        except PasError as error:
            if span is None:
                raise
            # The first span starts at a row, so if every span ends at one, every cut was right.
            raise Replan(
                f"{file.path} could not be cut between rows, so it is read whole", Corrections(cannot_cut_files=True)
            ) from error

    def _row_start(self, file: File, offset: int) -> int:
        """The first line after `offset` from which the rows have the right width. It may be wrong: see `read`."""
        first = decoding.next_line(file, offset)
        if first in (0, file.size):
            return first
        with file.open() as stream:
            window = stream.read_at(min(decoding.HEAD_BYTES, file.size - first), first).decode("latin-1")
        position = 0
        for _ in range(500):
            rows = [row for row, _ in islice(dialect.split_rows(window[position:], self.delimiter), 21) if row]
            if all(len(row) == self.width for row in rows[:-1] or rows):
                return first + position
            if not (position := window.find("\n", position) + 1):
                break
        return first

    def _tables(self, blocks: Iterator[str], file: File, skip: bool) -> Iterator[pa.Table]:
        pending, to_skip = "", self.header_end if skip else 0
        for block in blocks:
            pending, to_skip = pending + block[to_skip:], max(to_skip - len(block), 0)
            if len(pending) < decoding.BLOCK_BYTES // 4:
                continue
            for cut in _likely_row_ends(pending):
                if (table := self._parse(pending[:cut], file)) is not None:
                    pending = pending[cut:]
                    yield table
                    break
            if len(pending) > decoding.LONGEST_ROW:
                break
        if len(pending) > decoding.LONGEST_ROW or (table := self._parse(pending, file)) is None:
            raise PasError(f"{file.path} has a quote that is never closed. Close it, or double it inside quotes.")
        yield table

    def _parse(self, block: str, file: File) -> pa.Table | None:
        """The rows of a block, or None if it ends inside quotes."""
        misfits: list[str] = []

        def note_misfit(row: csv.InvalidRow) -> str:
            if row.text.replace(self.delimiter, "").strip():
                misfits.append(row.text)
            return "skip"

        names = [f"c{index}" for index in range(self.width)]
        data = f"{block}\n{self.delimiter.join([_SENTINEL] * self.width)}\n".encode()
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=note_misfit),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
                ),
            )
        except pa.ArrowInvalid as error:
            raise PasError(f"Cannot parse {file.path}: {first_line(error)}") from error
        if not table.num_rows or table.column(0)[-1].as_py() != _SENTINEL:
            return None
        table = table.slice(0, table.num_rows - 1)
        for spare in table.columns[len(self.schema) :]:
            misfits += [
                f"...{self.delimiter}{cell}" for cell in pc.unique(spare).drop_null().to_pylist() if cell.strip()
            ]
        if misfits:
            raise PasError(
                f"{file.path} has a row that does not have the header's {len(self.schema)} fields: "
                f"{misfits[0][:120]!r}. Quote values that hold {self.delimiter!r}, remove notes under the table, "
                "or pass --delimiter or --header-row."
            )
        return table

    def _select(self, table: pa.Table, names: list[str]) -> pa.Table:
        if pc.any(_blank(table.column(0))).as_py():
            table = table.filter(pc.invert(reduce(pc.and_, map(_blank, table.columns))))
        indices = [self.schema.names.index(name) for name in names]
        if not indices:
            return table
        columns = [table.column(i) if i < self.width else pa.nulls(table.num_rows, pa.string()) for i in indices]
        if self.spaced:
            columns = [_unspaced(column) if i else column for i, column in zip(indices, columns, strict=True)]
        return pa.table(columns, schema=pa.schema([self.schema.field(index) for index in indices]))


def _unspaced(column: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.replace_substring_regex(column, r'^ (?:"(.*)"$)?', r"\1", max_replacements=1)
    return pc.if_else(pc.equal(text, ""), None, text)


def _blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_is_space(column).fill_null(True)


def _likely_row_ends(block: str) -> list[int]:
    """The last line end after an even number of quotes, then after an odd number, as a stray quote needs."""
    newline = "\n" if "\n" in block else "\r"
    ends: dict[int, int] = {}
    end, quotes = len(block), block.count('"')
    for _ in range(2000):
        previous = block.rfind(newline, 0, end)
        if previous < 0 or len(ends) == 2:
            break
        quotes -= block.count('"', previous, end)
        ends.setdefault(quotes % 2, previous + 1)
        end = previous
    return [ends[parity] for parity in sorted(ends)]
