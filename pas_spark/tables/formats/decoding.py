"""Bytes to text: guessing a file's encoding, and reading any part of it."""

import codecs
from collections.abc import Iterator

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.tables.file import File, compression

HEAD_BYTES = 256 << 10
BLOCK_BYTES = 4 << 20
LONGEST_ROW = 64 << 20
SMALLEST_SPAN = 1 << 20

# For a file whose head is plain ASCII, or nearly UTF-8: UTF-8, and Windows-1252 for any byte that is not.
ASCII_SO_FAR = "ascii so far"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("pas_spark.cp1252", _as_windows_1252)


def guess_encoding(head: bytes, path: str) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if head.isascii():
        return ASCII_SO_FAR
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        mended = head.decode(errors="replace")
        if sum(character > "\x7f" for character in mended) > 4 * mended.count("\ufffd"):
            log.warning("%s is UTF-8 with a few stray bytes, which are read as Windows-1252.", path)
            return ASCII_SO_FAR
        log.warning("%s is not UTF-8, and is read as Windows-1252. If it is not that, pass --encoding.", path)
        return "cp1252"
    return "utf-8"


def read_head(file: File, encoding: str | None) -> tuple[str, str, bool]:
    """The start of a file as text, its encoding, and whether that was all of it."""
    with file.stream() as stream:
        head = stream.read(HEAD_BYTES)
    if head.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")):
        raise PasError(f"{file.path} is not a text file. Give it the right suffix, or pass --input-format.")
    encoding = encoding or guess_encoding(head, file.path)
    text = next(_decode([head], encoding, file.path, final=False))
    return text.removeprefix("\ufeff"), encoding, len(head) < HEAD_BYTES


def _decode(blocks: "Iterator[bytes] | list[bytes]", encoding: str, path: str, final: bool = True) -> Iterator[str]:
    lenient = encoding == ASCII_SO_FAR
    decoder = codecs.getincrementaldecoder("utf-8" if lenient else encoding)(
        "pas_spark.cp1252" if lenient else "strict"
    )
    try:
        for block in blocks:
            yield decoder.decode(block)
        yield decoder.decode(b"", final)
    except UnicodeError as error:
        near = f" near {error.object[max(error.start - 20, 0) : error.end + 20]!r}" if hasattr(error, "object") else ""  # type: ignore[attr-defined]
        raise PasError(f"{path} is not valid {'UTF-8' if lenient else encoding}{near}. Pass --encoding.") from error


def read_text(file: File, encoding: str, start: int = 0, stop: int | None = None) -> Iterator[str]:
    """Blocks of text from the bytes [start, stop), without a byte-order mark."""
    with file.stream() as stream:
        if start:
            stream.seek(start)
        for index, text in enumerate(
            _decode(_blocks(stream, None if stop is None else stop - start), encoding, file.path)
        ):
            yield text.removeprefix("\ufeff") if index == 0 else text


def _blocks(stream: pa.NativeFile, size: int | None) -> Iterator[bytes]:
    while block := stream.read(BLOCK_BYTES if size is None else min(BLOCK_BYTES, size)):
        size = None if size is None else size - len(block)
        yield block


def byte_spans(file: File, encoding: str, size: int) -> list[tuple[int, int]] | list[None]:
    """Even cuts of a file, if it can be entered in the middle. The reader moves each to the start of a row."""
    parts = -(-file.size // max(size, SMALLEST_SPAN))
    if parts < 2 or compression(file.path) or encoding not in (ASCII_SO_FAR, "utf-8", "cp1252"):
        return [None]
    return [(i * file.size // parts, (i + 1) * file.size // parts) for i in range(parts)]


def next_line(file: File, offset: int) -> int:
    """Where the first line after `offset` starts. The two ends of the file stay where they are."""
    if offset == 0:
        return 0
    with file.open() as stream:
        stream.seek(offset)
        while block := stream.read(1 << 16):
            if (found := block.find(b"\n")) >= 0:
                return offset + found + 1
            offset += len(block)
    return file.size
