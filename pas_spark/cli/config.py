"""Reading a YAML config."""

import re
from typing import Any

import yaml

from pas_spark.base.errors import PasError, first_line
from pas_spark.base.logs import log
from pas_spark.scoring.files import read_file
from pas_spark.settings import DECLARATIONS, check_names
from pas_spark.tables import paths
from pas_spark.tables.file import File
from pas_spark.tables.formats import decoding

MOST_BYTES = 256 << 10
_NULLS = ("", "~", "null", "Null", "NULL")
_ODD_BLANK = re.compile(r"(^ *|[:-])[\xa0\u202f\u3000]")  # where YAML wants a space


def read_config(path: str) -> dict[str, Any]:
    """Values stay text until the settings give them a type, so `no`, `007` and `2026-12-20` stay as written."""
    document = _read_text(path)
    root = _parse(document, path)
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise PasError(f"The config {path} must hold lines of the form `key: value`.{_odd_blank(document)}")
    values = _read(root, path, depth=0)
    check_names(values, list(DECLARATIONS), f"The config {path}")
    return dict(values)


def _read_bytes(path: str) -> bytes:
    if paths.scheme(path):
        return read_file(path)
    try:
        with open(path, "rb") as stream:
            return stream.read(MOST_BYTES + 1)
    except OSError as error:
        raise PasError(f"Cannot read the config {path}: {error.strerror}. Check the path.") from error


def _read_text(path: str) -> str:
    content = _read_bytes(path)
    if len(content) > MOST_BYTES:
        raise PasError(f"The config {path} is over {MOST_BYTES >> 10} KB. Is it the right file?")
    warnings: set[str] = set()
    file = File(path, len(content), content=content)
    try:
        document = "".join(decoding.read_text(file, decoding.guess_encoding(content), warnings))
    except (PasError, OSError):
        raise PasError(f"The config {path} is not text in a known encoding. Save it as UTF-8.") from None
    if warnings:
        log.warning(
            "The config %s is not UTF-8, and was read as Windows-1252. If it is not that, save it as UTF-8.", path
        )
    return document


def _parse(document: str, path: str) -> yaml.Node | None:
    try:
        # Composing builds no Python object, and an alias is never expanded.
        return yaml.compose(document, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" on line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or first_line(error)
        raise PasError(f"The config {path} is not valid YAML{place}: {cause}.{_odd_blank(document)}") from None


def _odd_blank(document: str) -> str:
    """Text that was copied from a web page has no-break spaces, which cannot be seen, and are letters to YAML."""
    for number, line in enumerate(document.splitlines(), 1):
        if _ODD_BLANK.search(line):
            return f" Line {number} has a no-break or wide space. Type a plain space in its place."
    return ""


def _read(node: yaml.Node, path: str, depth: int) -> Any:
    """`depth` is 0 for the whole config, 1 for a key's value, and 2 for an item of a list or a map."""
    place = f"Line {node.start_mark.line + 1} of {path}"
    if node.tag.rpartition(":")[2] not in ("str", "seq", "map", "int", "float", "bool", "null"):
        raise PasError(f"{place} has the tag {node.tag}. A config holds only plain values.")
    if isinstance(node, yaml.ScalarNode):
        return None if depth == 1 and node.style is None and node.value in _NULLS else node.value
    if depth > 1:
        raise PasError(f"{place} is nested too deeply. A value is a word, a number, or a list or map of those.")
    if isinstance(node, yaml.SequenceNode):
        return [_read(item, path, depth=2) for item in node.value]
    values = {}
    for key, value in node.value:
        name = _read(key, path, depth=2)
        if name in values:
            raise PasError(f"Line {key.start_mark.line + 1} of {path} gives {name!r} a second time. Keep one.")
        values[name] = _read(value, path, depth + 1)
    return values
