"""Spark's own guess at the size of a DataFrame, with no job run."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# A size that Spark does not know is given in EiB, which this leaves out.
_SIZE = re.compile(r"sizeInBytes=([\d.]+) (B|KiB|MiB|GiB|TiB|PiB)\b")
_TABLE = re.compile(r"[\s:+-]*(\w*Relation\w*|Range)\b")


def estimated_bytes(frame: DataFrame) -> int:
    """0 if Spark does not tell. A join is guessed as a product, so no more is believed than its tables hold."""
    try:
        plan = _costed_plan(frame)
    except Exception:  # the size is only a hint, and not every server gives it
        return 0
    lines = plan.partition("== Optimized Logical Plan ==")[2].partition("== Physical Plan ==")[0].strip().splitlines()
    tables = sum(_bytes(line) for line in lines if _TABLE.match(line))
    return min(_bytes(lines[0]) or tables, tables) if lines else 0


def _costed_plan(frame: Any) -> str:
    """`explain` would only print it."""
    if hasattr(type(frame), "_explain_string"):
        return str(frame._explain_string(mode="cost"))
    return str(frame.sparkSession._jvm.PythonSQLUtils.explainString(frame._jdf.queryExecution(), "cost"))


def _bytes(line: str) -> int:
    size = _SIZE.search(line)
    return int(float(size[1]) * 1024 ** "BKMGTP".index(size[2][0])) if size else 0
