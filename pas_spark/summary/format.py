"""A summary as a table with a format version. docs/reference.md describes the format."""

from __future__ import annotations

import json
import uuid
from dataclasses import asdict, dataclass

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.task_report import as_tuples
from pas_spark.base.version import __version__
from pas_spark.moments.layout import MomentLayout
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.outputs.destination import RUN_ID
from pas_spark.summary.schema import Part, SummarySchema
from pas_spark.tables.keys import as_key
from pas_spark.tables.names import free_names

FORMAT = 1
VERSION, ID, INFO = "summary_format", "summary_id", "summary_info"


@dataclass(frozen=True)
class StoredSummary:
    descriptors: pa.Table  # the keys, then the covariates
    problems: ProblemMoments
    schema: SummarySchema
    parts: tuple[Part, ...]
    warnings: tuple[str, ...]


def encode(summary: StoredSummary) -> pa.Table:
    moments = summary.problems.to_arrow()
    names = free_names(summary.schema.by, [*moments, VERSION, ID, INFO, RUN_ID])
    names += free_names([f"covariate_{index + 1}" for index in range(len(summary.schema.covariates))], names)
    table = pa.table(dict(zip(names, summary.descriptors.columns, strict=True)) | moments)
    info = {
        "problems": table.num_rows,
        "columns": names,
        "meaning": asdict(summary.schema),
        "parts": [{"id": part.id, "digest": part.digest} for part in summary.parts],
        "warnings": summary.warnings,
        "version": __version__,
    }
    if not table.num_rows:
        # A day with no rows still needs one to hold its description.
        table = pa.table([pa.nulls(1, field.type) for field in table.schema], schema=table.schema)
    first_only = pa.concat_arrays([pa.array([json.dumps(info)]), pa.nulls(table.num_rows - 1, pa.string())])
    table = table.append_column(VERSION, pa.repeat(pa.scalar(FORMAT, pa.int32()), table.num_rows))
    return table.append_column(ID, pa.repeat(uuid.uuid4().hex, table.num_rows)).append_column(INFO, first_only)


def decode(table: pa.Table, where: str) -> StoredSummary:
    """`table` holds the rows of one summary id."""
    descriptions = table[INFO].drop_null().to_pylist()
    if len(descriptions) > 1:
        raise PasError(f"{where} holds the same summary twice, so its rows would count twice. Remove one copy.")
    try:
        info = json.loads(descriptions[0])
        if table.num_rows != max(info["problems"], 1):
            raise ValueError(f"it has {table.num_rows:,} of its {info['problems']:,} rows")
        schema = SummarySchema(**{name: as_tuples(value) for name, value in info["meaning"].items()})
        run_id = str(table[RUN_ID][0].as_py()) if RUN_ID in table.column_names else None
        table = table.slice(0, info["problems"])
        return StoredSummary(
            pa.table([as_key(table[name]) for name in info["columns"]], names=info["columns"]),
            ProblemMoments.from_arrow(MomentLayout(len(schema.predictions)), table),
            schema,
            tuple(Part(**part, run_id=run_id) for part in info["parts"]),
            tuple(info["warnings"]),
        )
    except (IndexError, KeyError, ValueError, TypeError) as error:
        cause = error if descriptions else "the row with its description is missing"
        raise PasError(f"A summary in {where} is not whole ({cause}). Restore it, or summarise again.") from error
