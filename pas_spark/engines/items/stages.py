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
from pas_spark.engines.columns import is_identifier, note_identifiers
from pas_spark.engines.hashing import combined, hash_values, mixed
from pas_spark.engines.items.buckets import Buckets
from pas_spark.engines.items.one_row_each import one_row_each
from pas_spark.engines.items.shared import holds_labeled_ids, report_shared_ids, send_labeled_ids
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import noting_warnings
from pas_spark.engines.scan import Work
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.keys import as_key, group_rows
from pas_spark.tables.source import Batches


def first_stage(
    row_spec: RowSpec,
    batches: Batches,
    resources: TaskResources,
    report: TaskReport,
    *,
    scan_number: int,
    work: Work,
    buckets: Buckets,
) -> Iterator[pa.Table]:
    if row_spec.design.ratings:
        for batch in noting_warnings(batches, report):
            _send_rows(scan_number, row_spec, batch, buckets=buckets, report=report)
    else:
        batches = _sending_ids(row_spec, batches, buckets, report) if row_spec.finds_repeats else batches
        yield from work(row_spec, batches, resources, report)


def second_stage(
    row_specs: Sequence[RowSpec], work: Work, buckets: Buckets, resources: TaskResources, report: TaskReport
) -> Iterator[tuple[int, pa.Table]]:
    """What `work` yields, with the number of the scan that the rows came from."""
    for parcels in buckets.batches():
        report_shared_ids([batch for batch in parcels if holds_labeled_ids(batch)], report)
        batches = [batch for batch in parcels if not holds_labeled_ids(batch)]
        if not batches:
            continue
        if row_specs[0].design.ratings:
            yield from _work_on_items(row_specs, work, batches, resources=resources, report=report)
        else:
            _report_repeats(batches, report)


def _work_on_items(
    row_specs: Sequence[RowSpec],
    work: Work,
    batches: list[pa.RecordBatch],
    resources: TaskResources,
    report: TaskReport,
) -> Iterator[tuple[int, pa.Table]]:
    scan_numbers = [int(batch.schema.metadata[b"scan"]) for batch in batches]
    specs = [row_specs[number] for number in scan_numbers]
    hashes = np.concatenate([batch.columns[-1].to_numpy() for batch in batches])
    ids = [as_key(batch.column(spec.id)) for spec, batch in zip(specs, batches, strict=True)]
    has_id = np.concatenate([is_identifier(spec, column, spec.id) for spec, column in zip(specs, ids, strict=True)])
    kept = one_row_each(specs, batches, _item_numbers(hashes, ids, has_id), item_hash=hashes, report=report)
    for number in sorted(set(scan_numbers)):
        of_scan = (batch for batch, origin in zip(kept, scan_numbers, strict=True) if origin == number)
        yield from ((number, table) for table in work(row_specs[number], of_scan, resources, report))


def _identify(row_spec: RowSpec, batch: pa.RecordBatch, buckets: Buckets, report: TaskReport) -> tuple[Array, Array]:
    """The hash of each row's keys and id, and a mask of the rows that have an id. It also notes what the ids show."""
    columns = [*row_spec.problem_columns(batch), batch.column(row_spec.id)]
    hashes = combined(map(hash_values, columns), batch.num_rows)
    has_id = is_identifier(row_spec, batch.column(row_spec.id), row_spec.id)
    if row_spec.finds_repeats:
        note_identifiers(row_spec, batch, row_spec.id, unnamed=~has_id, report=report)
        send_labeled_ids(row_spec, batch, item_hash=hashes, has_id=has_id, buckets=buckets)
    return hashes, has_id


def _send_rows(
    scan_number: int, row_spec: RowSpec, batch: pa.RecordBatch, buckets: Buckets, report: TaskReport
) -> None:
    hashes, has_id = _identify(row_spec, batch, buckets, report)
    # A dictionary would go whole into every parcel.
    columns = [
        column.dictionary_decode() if pa.types.is_dictionary(column.type) else column for column in batch.columns
    ]
    fields = [field.with_type(column.type) for field, column in zip(batch.schema, columns, strict=True)]
    schema = pa.schema([*fields, pa.field("", pa.uint64())], {"scan": str(scan_number)})
    spread = np.where(has_id, hashes, mixed(np.arange(len(hashes), dtype=np.uint64)))
    buckets.add_rows(pa.RecordBatch.from_arrays([*columns, pa.array(hashes)], schema=schema), spread)


def _sending_ids(row_spec: RowSpec, batches: Batches, buckets: Buckets, report: TaskReport) -> Batches:
    for batch in batches:
        if batch.num_rows:
            hashes, has_id = _identify(row_spec, batch, buckets, report)
            parcel = pa.record_batch([as_key(batch.column(row_spec.id)), pa.array(hashes)], ["id", "hash"])
            buckets.add_rows(parcel.filter(has_id), hashes[has_id])
        yield batch


def _item_numbers(hashes: Array, ids: Sequence[pa.Array], has_id: Array) -> Array:
    """A billion items could share a hash by chance, so their ids must agree too. A row with no id is an item alone."""
    alone = np.where(has_id, -1, np.arange(len(hashes)))
    return group_rows(pa.table({"hash": hashes, "id": np.concatenate(list(map(hash_values, ids))), "alone": alone}))[0]


def _report_repeats(batches: list[pa.RecordBatch], report: TaskReport) -> None:
    hashes = np.concatenate([batch["hash"].to_numpy() for batch in batches])
    if np.diff(np.sort(hashes)).all():
        return
    item = _item_numbers(hashes, [batch["id"] for batch in batches], has_id=np.ones(len(hashes), dtype=bool))
    copies = np.bincount(item)
    row = int(np.argmax(copies[item]))
    for batch in batches:
        if 0 <= row < batch.num_rows:
            report.add(ItemsRepeated(listed([batch["id"][row].as_py()])), int((copies > 1).sum()))
        row -= batch.num_rows
    report.add(RowsRepeated(), len(item) - len(copies))
