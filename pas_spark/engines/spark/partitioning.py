"""Dividing an input among Spark tasks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import PasError, first_line
from pas_spark.base.logs import log
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.scan import Scan, Work
from pas_spark.engines.spark.task import Task
from pas_spark.tables import paths
from pas_spark.tables.batches import stripe
from pas_spark.tables.file import File
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.formats.parquet import ParquetLayout
from pas_spark.tables.frames import FrameSource, spark_schema, spark_type, to_frame
from pas_spark.tables.inputs import FetchedSource
from pas_spark.tables.session import task_slots
from pas_spark.tables.source import MemorySource, Piece
from pas_spark.tables.stores import spark_settings

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_TASK_BYTES = 256 << 20
_COSTLY_TASK_BYTES = 16 << 20
_MOST_TASKS = 10_000  # Spark's guess at a size can be far too high
# A size that Spark does not know is given in EiB, which this leaves out.
_SIZE = re.compile(r"sizeInBytes=([\d.]+) (B|KiB|MiB|GiB|TiB|PiB)\b")
_TABLE = re.compile(r"[\s:+-]*(\w*Relation\w*|Range)\b")


def map_rows(spark: SparkSession, scan: Scan, work: Work, schema: pa.Schema, partitions: int | None) -> DataFrame:
    source = scan.source
    row_spec = scan.row_spec
    slots = task_slots(spark)
    task = Task(portable(row_spec), work, _in_spark_types(schema))
    if isinstance(source, FetchedSource):
        readers = dict(zip((file.path for file in source.files), source.readers(row_spec.columns), strict=True))
        frame = source.contents
        task = replace(task, readers=readers)
    elif isinstance(source, FileSource):
        shares = _shares(scan, source, slots, partitions)
        task = replace(task, shares=shares, opens_files=source.files[0].content is None)
        frame = spark.range(len(shares), numPartitions=len(shares))
    else:
        in_memory = isinstance(source, MemorySource)
        if isinstance(source, MemorySource):
            frame = to_frame(spark, _positional(source.table(row_spec.columns)))
        else:
            frame = source.select(row_spec.columns)
        if partitions or row_spec.costly or (row_spec.model and (in_memory or _too_few_tasks(source, slots))):
            tasks = partitions or _task_count(_size(source, row_spec.columns), slots, row_spec.costly)
            frame = frame.repartition(tasks)
    return _mapped(frame, task)


def map_batches(frame: DataFrame, row_spec: RowSpec, work: Work, schema: pa.Schema) -> DataFrame:
    """A later stage, which takes the frame's partitions as they are."""
    return _mapped(frame, Task(row_spec, work, _in_spark_types(schema)))


def _in_spark_types(schema: pa.Schema) -> pa.Schema:
    return pa.schema([(field.name, spark_type(field.type)) for field in schema])


def _mapped(frame: DataFrame, task: Task) -> DataFrame:
    # A model may open remote files, such as its weights or images.
    store_settings = spark_settings.store_settings(frame.sparkSession) if task.row_spec.model else {}

    def run(batches):  # type: ignore[no-untyped-def]  # pyspark would read annotations as a pandas UDF's
        spark_settings.adopt(store_settings)
        return task(batches)

    return frame.mapInArrow(run, spark_schema(task.schema))


def regrouping_tasks(spark: SparkSession, scans: Sequence[Scan]) -> int:
    """How many tasks share the items, once the rows of each have been brought together."""
    row_spec = scans[0].row_spec
    size = sum(
        scan.source.size if isinstance(scan.source, FileSource) else _size(scan.source, scan.row_spec.columns)
        for scan in scans
    )
    return _task_count(size, task_slots(spark), row_spec.costly and bool(row_spec.design.ratings))


def _task_count(size: int, slots: int, costly: bool) -> int:
    """A cluster that scales up does so when tasks wait, so their number follows the data and not only the slots."""
    by_size = -(-size // (_COSTLY_TASK_BYTES if costly else _TASK_BYTES))
    return max(slots * (2 if costly else 1), min(by_size, _MOST_TASKS))


def _size(source: MemorySource | FrameSource, columns: Sequence[str]) -> int:
    return int(source.table(columns).nbytes) if isinstance(source, MemorySource) else estimated_bytes(source.frame)


def _positional(table: pa.Table) -> pa.Table:
    return table.rename_columns([f"c{index}" for index in range(table.num_columns)])


def portable(row_spec: RowSpec) -> RowSpec:
    """The spec with a model object as bytes, which a worker unpickles once, and not again for each task."""
    model = row_spec.model
    if model is None or model.kind not in ("object", "function"):
        return row_spec
    from pyspark import cloudpickle

    try:
        return replace(row_spec, model=replace(model, content=cloudpickle.dumps(model.content)))
    except Exception as error:
        raise PasError(
            f"The model cannot be sent to the executors ({first_line(error)}). Give a file or a factory."
        ) from error


def _shares(scan: Scan, source: FileSource, slots: int, partitions: int | None) -> list[list[Piece]]:
    row_spec = scan.row_spec
    waves = -(-source.size // ((_COSTLY_TASK_BYTES if row_spec.costly else _TASK_BYTES) * slots))
    tasks = partitions or slots * waves
    # Several pieces for each task even out their sizes.
    pieces = source.pieces(row_spec.columns, at_least=8 * tasks, split=scan.split)
    if row_spec.model and pieces and (len(pieces) < tasks or (row_spec.costly and len(pieces) < 4 * tasks)):
        # Reading a piece again costs little beside the model, and keeps every core busy.
        stripes = min(tasks, slots) if len(pieces) * slots >= tasks else tasks
        pieces = [partial(stripe, piece, index, stripes) for piece in pieces for index in range(stripes)]
        log.debug("%s has few parts, so each is shared among %d tasks.", source.name, stripes)
    tasks = max(min(tasks, len(pieces)), 1)
    return [pieces[index::tasks] for index in range(tasks)]


def _too_few_tasks(source: object, slots: int) -> bool:
    """One gzip file or one Parquet row group is one task, whatever the model costs."""
    assert isinstance(source, FrameSource)
    uris = source.input_files()
    if not 0 < len(uris) < slots:
        return False
    parts = 0
    for uri in uris:
        local = paths.local_path(paths.unquote(uri))
        try:
            parts += ParquetLayout.inspect(File(local, 0)).row_groups if local else 1
        except (OSError, pa.ArrowException, paths.NeedsSpark):
            parts += 1
    return parts < slots


def estimated_bytes(frame: DataFrame) -> int:
    """Spark's guess at a size, with no job run, or 0 if it has none.

    Spark guesses a join as a product, so the guess is capped at what the tables hold.
    """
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
