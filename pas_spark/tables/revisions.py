"""How a plan's sheet gives earlier labels their new chances: as JSON, [[id, label, chance], …], beside its own rows.

The earlier labels get no rows of their own, so nobody labels them again. A row that is left empty takes its revisions
with it, which keeps the weights in balance.
"""

from __future__ import annotations

import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, excerpt
from pas_spark.tables.cell_text import as_text

REVISIONS = "earlier_labels"


@dataclass(frozen=True)
class Revisions:
    ids: pa.Array
    labels: Array
    chances: Array


def write_revisions(revisions: Revisions, carrier: Array, rows: int) -> pa.Array:
    """A value for each of a sheet's rows. `carrier` is the row that holds each revision."""
    ids = revisions.ids if pa.types.is_integer(revisions.ids.type) else as_text(revisions.ids)
    held: list[list[object]] = [[] for _ in range(rows)]
    for row, *entry in zip(carrier, ids.to_pylist(), revisions.labels, revisions.chances.tolist(), strict=True):
        held[row].append(entry)
    return pa.array([json.dumps(entries, separators=(",", ":")) for entries in held], pa.string())


def read_revisions(column: pa.ChunkedArray, where: str) -> Revisions:
    entries = []
    for text in filter(None, column.unique().to_pylist()):
        try:
            entries += [(item, float(label), float(chance)) for item, label, chance in json.loads(text)]
        except (ValueError, TypeError) as error:
            raise PasError(
                f"Column {REVISIONS!r} of {where} is no longer as plan wrote it: {excerpt(text, 60)!r}. "
                "Run that plan again to another place, and copy the column from its sheet."
            ) from error
    ids, labels, chances = zip(*entries, strict=True) if entries else ((), (), ())
    are_numbers = all(isinstance(item, int) and abs(item) < 2**63 for item in ids)
    return Revisions(pa.array(ids if are_numbers else map(str, ids)), np.array(labels), np.array(chances))
