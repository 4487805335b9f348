"""Users' keys as names that can be read, and told from each other."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import pyarrow as pa

from pas_spark.tables.cell_text import as_text

# The most characters of a name that are shown whole.
PAGE_LENGTH = 400
TERMINAL_LENGTH = 80
_PERIOD_FORMATS = {
    "hour": "%Y-%m-%d %H:%M %Z",
    "day": "%Y-%m-%d",
    "week": "week of %Y-%m-%d",
    "month": "%Y-%m",
    "year": "%Y",
}
# Control and direction characters could rewrite a terminal or reorder a page. The others have no width.
_UNSEEN = re.compile("[\x00-\x1f\x7f-\x9f\xad\u200b\u2028-\u202e\u2060\u2066-\u2069\ufeff]")


def visible(text: str) -> str:
    """The text, with each character that cannot be seen written as its escape."""
    return _UNSEEN.sub(lambda match: repr(match[0])[1:-1], text)


def value_names(column: pa.Array | pa.ChunkedArray, longest: int = PAGE_LENGTH) -> list[str]:
    """A name for each value of a column. Equal values get equal names, and different values different ones."""
    values = as_text(column).to_pylist()
    distinct = list(dict.fromkeys(values))
    texts = [_spelled(value) for value in distinct]
    names = distinct_names(_without_idle_zeros(texts) if pa.types.is_timestamp(column.type) else texts, longest)
    name_of = dict(zip(distinct, names, strict=True))
    return [name_of[value] for value in values]


def group_names(keys: pa.Table, longest: int = PAGE_LENGTH) -> list[str]:
    """A name for each row of `keys`: its values, joined by slashes."""
    if not keys.num_columns:
        return ["all rows"]
    columns = []
    for key, column in zip(keys.column_names, keys.columns, strict=True):
        names = value_names(column, longest)
        if all(re.fullmatch(r"-?[\d.]+", name) for name in names):
            # A bare number would pass for a rank or an estimate.
            names = [f"{visible(key[:longest])} {name}" for name in names]
        columns.append(names)
    return _numbered([" / ".join(parts) for parts in zip(*columns, strict=True)])


def period_names(times: pa.Table, period: str | None) -> list[str]:
    """A name for each period. `times` has one column, which holds their starts if they were cut by `period`."""
    if period is None:
        return group_names(times, TERMINAL_LENGTH) if times.num_rows else []
    starts = times.column(0).to_pylist()
    if period == "quarter":
        return [f"{start.year} Q{(start.month + 2) // 3}" for start in starts]
    return [format(start, _PERIOD_FORMATS[period]) for start in starts]


def distinct_names(texts: Sequence[str], longest: int) -> list[str]:
    """The texts, with those over `longest` shortened so that they can still be told apart."""
    if all(len(text) <= longest for text in texts):
        return _numbered(list(texts))
    differences = _first_differences(texts)
    return _numbered([text if len(text) <= longest else _cut(text, differences[text], longest) for text in texts])


def _first_differences(texts: Sequence[str]) -> dict[str, set[int]]:
    """For each text, the positions at which it first differs from its two neighbours in sorted order."""
    differences: dict[str, set[int]] = {text: set() for text in texts}
    for first, second in pairwise(sorted(differences)):
        position = next((index for index, letter in enumerate(first) if letter != second[index]), len(first))
        differences[first].add(position)
        differences[second].add(position)
    return differences


def _spelled(value: str | None) -> str:
    """A value's text, in which a null, an empty text and outer blanks all show."""
    if value is None:
        return "(null)"
    if not value:
        return "(empty)"
    return f'"{visible(value)}"' if value != value.strip() else visible(value)


def _without_idle_zeros(times: list[str]) -> list[str]:
    """Timestamps without the parts that are 0 in all of them: the fraction of a second, and then the time of day."""
    for zeros in (r"\.0+(?!\d)", r" 00:00:00Z?$"):
        if all(re.search(zeros, time) or time == "(null)" for time in times):
            times = [re.sub(zeros, "", time) for time in times]
    return times


def _cut(text: str, differences: set[int], longest: int) -> str:
    """A text's two ends, and a piece around each position in `differences`, with an ellipsis for each gap."""
    piece = longest // 4
    last_start = len(text) - piece
    starts = {0, last_start}
    for position in differences:
        starts.add(min(max(position - piece // 2, 0), last_start))
    kept = ""
    end = 0
    for start in sorted(starts):
        if start > end:
            kept += "…"
        kept += text[max(start, end) : start + piece]
        end = start + piece
    return kept


def _numbered(names: list[str]) -> list[str]:
    """The names, with a number after each of those that look alike."""
    looks = [" ".join(unicodedata.normalize("NFKC", name).split()) for name in names]
    totals = Counter(looks)
    seen = Counter[str]()
    numbered = []
    for name, look in zip(names, looks, strict=True):
        seen[look] += 1
        numbered.append(f"{name} (#{seen[look]})" if totals[look] > 1 else name)
    return numbered
