"""What a task learns besides the moments. It travels with them, so one Spark action is enough."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array


class Notes:
    """Counted facts, each a kind and some JSON values. Equal facts from different tasks add up."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, kind: str, *details: object, count: int = 1) -> None:
        self.counts[json.dumps([kind, *details])] += count

    def fault(self, reason: str, rows: Array, values: pa.Array | None = None, detail: str = "") -> None:
        """Count the invalid `rows` (a mask), keeping one example for each reason."""
        if not rows.any():
            return
        if reason not in self._examples:
            example = "" if values is None else repr(values[int(np.argmax(rows))].as_py())[:60]
            self._examples[reason] = " ".join(filter(None, [example, detail]))
        self.add("fault", reason, self._examples[reason], count=int(rows.sum()))

    def of_kind(self, kind: str) -> Iterator[tuple[list[Any], int]]:
        for text, count in sorted(self.counts.items()):
            own_kind, *details = json.loads(text)
            if own_kind == kind:
                yield details, count

    def total(self, kind: str) -> int:
        return sum(count for _, count in self.of_kind(kind))

    def faults(self) -> list[str]:
        counts: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for (reason, example), count in self.of_kind("fault"):
            counts[reason] += count
            examples.setdefault(reason, example)
        return [
            f"{count:,} where {reason}" + (f", such as {examples[reason]}" if examples[reason] else "")
            for reason, count in counts.most_common()
        ]
