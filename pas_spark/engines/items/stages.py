"""A pass with `id` has two stages, and between them the engine brings each bucket's parcels together.

Without `ratings`, the first stage does the work and only the ids go on, to be checked for repeats. With it, whole
rows go on, and the second stage does the work on one row for each item. Either way the input is read once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import listed
from pas_spark.base.task_report import ItemsRepeated, RowsRepeated, TaskReport
from pas_spark.engines.hashing import combined, hash_values, mixed
from pas_spark.engines.items.buckets import Buckets
from pas_spark.engines.items.one_row_each import one_row_each
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import noting_warnings
from pas_spark.engines.scan import Work
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.keys import as_key, group_rows, has_value
from pas_spark.tables.source import Batches


def first_stage(
    scan_number: int,
    work: Work,
    buckets: Buckets,
    row_spec: RowSpec,
    batches: Batches,
    resources: TaskResources,
    report: TaskReport,
) -> Iterator[pa.Table]:
    if row_spec.design.ratings:
        for batch in noting_warnings(batches, report):
            _send_rows(scan_number, row_spec, batch, buckets)
    else:
        batches = _sending_ids(row_spec, batches, buckets) if row_spec.finds_repeats else batches
        yield from work(row_spec, batches, resources, report)


def second_stage(
    row_specs: Sequence[RowSpec], work: Work, buckets: Buckets, resources: TaskResources, report: TaskReport
) -> Iterator[tuple[int, pa.Table]]:
    """What `work` yields, with the number of the scan that the rows came from."""
    for batches in buckets.batches():
        if not row_specs[0].design.ratings:
            _report_repeats(batches, report)
            continue
        numbers = [int(batch.schema.metadata[b"scan"]) for batch in batches]
        specs = [row_specs[number] for number in numbers]
        hashes = np.concatenate([batch.columns[-1].to_numpy() for batch in batches])
        ids = [as_key(batch.column(spec.id)) for spec, batch in zip(specs, batches, strict=True)]
        kept = one_row_each(specs, batches, _item_numbers(hashes, ids), hashes, report)
        for number in sorted(set(numbers)):
            own = (batch for batch, origin in zip(kept, numbers, strict=True) if origin == number)
            yield from ((number, table) for table in work(row_specs[number], own, resources, report))


def _item_hashes(row_spec: RowSpec, batch: pa.RecordBatch) -> Array:
    return combined((hash_values(batch.column(at)) for at in (*row_spec.problem_keys, row_spec.id)), batch.num_rows)


def _send_rows(scan_number: int, row_spec: RowSpec, batch: pa.RecordBatch, buckets: Buckets) -> None:
    hashes = _item_hashes(row_spec, batch)
    # A dictionary would go whole into every parcel.
    columns = [own.dictionary_decode() if pa.types.is_dictionary(own.type) else own for own in batch.columns]
    fields = [field.with_type(column.type) for field, column in zip(batch.schema, columns, strict=True)]
    schema = pa.schema([*fields, pa.field("", pa.uint64())], {"scan": str(scan_number)})
    spread = np.where(has_value(as_key(batch.column(row_spec.id))), hashes, mixed(np.arange(len(hashes), dtype="u8")))
    buckets.add_rows(pa.RecordBatch.from_arrays([*columns, pa.array(hashes)], schema=schema), spread)


def _sending_ids(row_spec: RowSpec, batches: Batches, buckets: Buckets) -> Batches:
    for batch in batches:
        if batch.num_rows:
            ids, hashes = as_key(batch.column(row_spec.id)), _item_hashes(row_spec, batch)
            given = has_value(ids)
            buckets.add_rows(pa.record_batch([ids, pa.array(hashes)], ["id", "hash"]).filter(given), hashes[given])
        yield batch


def _item_numbers(hashes: Array, ids: Sequence[pa.Array]) -> Array:
    """A billion items could share a hash by chance, so their ids must agree too. A row with no id is an item alone."""
    alone = np.where(np.concatenate([has_value(own) for own in ids]), -1, np.arange(len(hashes)))
    return group_rows(pa.table({"hash": hashes, "id": np.concatenate(list(map(hash_values, ids))), "alone": alone}))[0]


def _report_repeats(batches: list[pa.RecordBatch], report: TaskReport) -> None:
    hashes = np.concatenate([batch["hash"].to_numpy() for batch in batches])
    if np.diff(np.sort(hashes)).all():
        return
    item = _item_numbers(hashes, [batch["id"] for batch in batches])
    copies = np.bincount(item)
    row = int(np.argmax(copies[item]))
    for batch in batches:
        if 0 <= row < batch.num_rows:
            report.add(ItemsRepeated(listed([batch["id"][row].as_py()])), int((copies > 1).sum()))
        row -= batch.num_rows
    report.add(RowsRepeated(), len(item) - len(copies))
