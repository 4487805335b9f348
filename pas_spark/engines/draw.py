"""The executor's side of drawing rows to label."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.base.task_report import TaskReport
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import Rows, read_rows
from pas_spark.moments.variables import LABEL_WEIGHT, ROW_WEIGHT
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.keys import as_key, concat_keys, group_rows, has_value, key_table, key_type
from pas_spark.tables.source import Batches


@dataclass(frozen=True)
class Lottery:
    """Each row's lot, on [0, 1), is a seeded hash of its cluster, or else of its id."""

    cells: pa.Table  # the keys, strata and band
    threshold: Array  # for each cell
    seed: int

    @staticmethod
    def schema(row_spec: RowSpec) -> pa.Schema:
        fields = [
            ("id", key_type(row_spec.types[_naming_column(row_spec)])),
            ("cell", pa.int64()),
            ("lot", pa.float64()),
        ]
        if row_spec.design.cluster:
            fields.append(("cluster", row_spec.cluster_type))
        return pa.schema([*fields, ("label", pa.float64()), ("chance", pa.float64())])

    def candidates(
        self, row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
    ) -> Iterator[pa.Table]:
        """The unlabelled rows whose lot is under their cell's threshold, and any labelled rows that have chances."""
        design, naming = row_spec.design, _naming_column(row_spec)
        for rows in read_rows(row_spec, batches, resources, report):
            ids, is_open = as_key(rows.batch.column(naming)), np.isnan(rows.label)
            wanted = rows.counted & (is_open | bool(design.label_probability))
            if design.label_probability or design.cluster:
                _require(ids, wanted, row_spec, row_spec.columns[naming])
            used = np.flatnonzero(wanted & ids.is_valid().to_numpy(zero_copy_only=False))
            columns = {"id": ids.take(used), "cell": self._cells_of(row_spec, rows, used)}
            drawn_by = columns["id"]
            if design.cluster:
                drawn_by = as_key(rows.batch.column(row_spec.cluster)).take(used)
                _require(drawn_by, is_open[used], row_spec, design.cluster)
            columns["lot"] = lot = self._lots(drawn_by)
            columns |= {"cluster": drawn_by} if design.cluster else {}
            columns |= {"label": rows.label[used], "chance": np.full(len(used), np.nan)}
            if design.label_probability:
                columns["chance"] = rows.variables[ROW_WEIGHT][used] / rows.variables[LABEL_WEIGHT][used]
            is_low = lot < np.append(self.threshold, 0)[columns["cell"]]
            yield pa.table(columns).filter(is_low | (~is_open[used] & (columns["cell"] >= 0)))

    def _cells_of(self, row_spec: RowSpec, rows: Rows, used: Array) -> Array:
        """Each row's number among the cells, or -1."""
        places = [*range(len(row_spec.problem_keys)), *range(len(row_spec.keys), rows.keys.num_columns)]
        columns = [rows.keys.column(at).take(used) for at in places[: self.cells.num_columns]]
        own = key_table(columns, self.cells.column_names, len(used))
        group, distinct = group_rows(concat_keys([self.cells, own]))
        number = np.full(distinct.num_rows, -1)
        number[group[: self.cells.num_rows]] = np.arange(self.cells.num_rows)
        return np.asarray(number[group[self.cells.num_rows :]])

    def _lots(self, values: pa.Array) -> Array:
        from pandas.util import hash_array

        secret = hashlib.sha256(str(self.seed).encode()).hexdigest()[:16]
        texts = as_text(values).fill_null("").to_numpy(zero_copy_only=False)
        return np.asarray((hash_array(texts, hash_key=secret, categorize=False) >> np.uint64(11)) / 2.0**53)


def _naming_column(row_spec: RowSpec) -> int:
    """With no id, a drawn row is known by its cluster."""
    place = row_spec.cluster if row_spec.id is None else row_spec.id
    assert place is not None
    return place


def _require(column: pa.Array, rows: Array, row_spec: RowSpec, name: str) -> None:
    if (rows & ~has_value(column)).any():
        raise PasError(
            f"Some rows of {row_spec.where} have no value in {name!r}, so the draw would not be random. Fill it in."
        )
