"""Cutting a large sheet down to the labels that an input may need, before it is sent to Spark's tasks.

A sheet travels whole with every task, and Spark Connect refuses a plan of over 128 MB. So a first pass, which reads
only the ids, is sent four bytes for each label, and says which of those it met.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.logs import log
from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import noting_warnings
from pas_spark.engines.scan import Scan
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.id_index import short_hashes
from pas_spark.tables.keys import as_key
from pas_spark.tables.source import Batches

MOST_IDS_SENT = 2_000_000
_MET = pa.schema([("place", pa.int32())])


def with_needed_labels(job: Job, scans: Sequence[Scan]) -> list[Scan]:
    return [_narrowed(job, scan) for scan in scans]


def _narrowed(job: Job, scan: Scan) -> Scan:
    row_spec = scan.row_spec
    sheet = row_spec.sheet
    if sheet is None or row_spec.id is None or len(sheet.addresses.ids) <= MOST_IDS_SENT or not job.engine.session():
        return scan
    log.info("The sheet is large, so a first pass finds which of its ids %s has.", scan.source.name)
    hashes, id_places = sheet.addresses.index.sorted_hashes
    if not len(hashes):  # no id has the items' type
        return scan
    only_ids = RowSpec(row_spec.where, [row_spec.columns[row_spec.id]], [row_spec.types[row_spec.id]], [])
    ids_scan = replace(job.scan(scan.source, only_ids), share_worked=None)
    work = partial(_hashes_met, hashes, sheet.addresses.ids.type)
    (met,) = job.engine.collect([ids_scan], work, [_MET], TaskReport())
    is_met = np.zeros(len(hashes), dtype=bool)
    is_met[met["place"].to_numpy()] = True
    is_needed = np.zeros(len(sheet.addresses.ids), dtype=bool)
    is_needed[id_places] = is_met[np.searchsorted(hashes, hashes)]  # ids that share a hash go together
    return replace(scan, row_spec=replace(row_spec, sheet=sheet.of_ids(is_needed)))


def _hashes_met(
    hashes: Array, kind: pa.DataType, row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[pa.Table]:
    """The first place among the sorted `hashes` of each that the rows have."""
    is_met = np.zeros(len(hashes), dtype=bool)
    for batch in noting_warnings(batches, report):
        found = short_hashes(as_key(batch.column(0)).cast(kind))
        places = np.minimum(np.searchsorted(hashes, found), len(hashes) - 1)
        is_met[places[hashes[places] == found]] = True
    yield pa.table([np.flatnonzero(is_met).astype(np.int32)], schema=_MET)
