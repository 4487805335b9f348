"""A summary as a table with a format version. docs/reference.md describes the format."""

from __future__ import annotations

import json
import uuid
from dataclasses import asdict, dataclass
from typing import Any

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.task_report import as_tuples
from pas_spark.base.version import __version__
from pas_spark.moments.design import Design
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.outputs.destination import RUN_ID
from pas_spark.summary.schema import Part, SummarySchema
from pas_spark.tables.keys import as_key, key_table
from pas_spark.tables.names import free_names

FORMATS = (1, 2)
VERSION, ID, INFO = "summary_format", "summary_id", "summary_info"


@dataclass(frozen=True)
class StoredSummary:
    descriptors: pa.Table  # as in `SummarySchema.descriptor_names`
    moments: ProblemMoments
    schema: SummarySchema
    parts: tuple[Part, ...]
    warnings: tuple[str, ...]


def encode(summary: StoredSummary) -> pa.Table:
    schema, design, moments = summary.schema, summary.schema.design, summary.moments.to_arrow()
    names = free_names(schema.by, [*moments, VERSION, ID, INFO, RUN_ID])
    others = [f"covariate_{index + 1}" for index in range(len(schema.covariates))]
    others += [f"stratum_{index + 1}" for index in range(len(design.strata))]
    names += free_names([*others, *["band"] * bool(design.cuts), *["cluster"] * bool(design.cluster)], names)
    table = pa.table(dict(zip(names, summary.descriptors.columns, strict=True)) | moments)
    info = {
        "problems": table.num_rows,
        "columns": names,
        "meaning": {name: value for name, value in asdict(schema).items() if name not in ("design", "sampled")},
        "parts": [{"id": part.id, "digest": part.digest} for part in summary.parts],
        "warnings": summary.warnings,
        "version": __version__,
    }
    if schema.stored_format > 1:
        info["design"] = asdict(design)
    if schema.sampled:
        info["sampled"] = True
    # The first release refuses a part with further fields, so they stand apart.
    if notes := {
        part.id: {"version": part.version, "multi_label": part.multi_label}
        for part in summary.parts
        if part.version != __version__ or part.multi_label
    }:
        info["part_notes"] = notes
    if not table.num_rows:
        # A day with no rows still needs one to hold its description.
        table = pa.table([pa.nulls(1, field.type) for field in table.schema], schema=table.schema)
    first_only = pa.concat_arrays([pa.array([json.dumps(info)]), pa.nulls(table.num_rows - 1, pa.string())])
    table = table.append_column(VERSION, pa.repeat(pa.scalar(schema.stored_format, pa.int32()), table.num_rows))
    return table.append_column(ID, pa.repeat(uuid.uuid4().hex, table.num_rows)).append_column(INFO, first_only)


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: as_tuples(value) for name, value in stored.items()}


def decode(table: pa.Table, where: str) -> StoredSummary:
    """`table` holds the rows of one summary id."""
    descriptions = table[INFO].drop_null().to_pylist()
    if len(descriptions) > 1:
        raise PasError(f"{where} holds the same summary twice, so its rows would count twice. Remove one copy.")
    try:
        info = json.loads(descriptions[0])
        if table.num_rows != max(info["problems"], 1):
            raise ValueError(f"it has {table.num_rows:,} of its {info['problems']:,} rows")
        design = Design(**_with_tuples(info.get("design", {})))
        schema = SummarySchema(**_with_tuples(info["meaning"]), design=design, sampled=info.get("sampled", False))
        notes, usual = info.get("part_notes", {}), {"version": info["version"]}
        run_id = str(table[RUN_ID][0].as_py()) if RUN_ID in table.column_names else None
        table = table.slice(0, info["problems"])
        return StoredSummary(
            key_table([as_key(table[name]) for name in info["columns"]], info["columns"], table.num_rows),
            ProblemMoments.from_arrow(schema.layout, table),
            schema,
            tuple(Part(**part, run_id=run_id, **notes.get(part["id"], usual)) for part in info["parts"]),
            tuple(info["warnings"]),
        )
    except (IndexError, KeyError, ValueError, TypeError) as error:
        cause = error if descriptions else "the row with its description is missing"
        raise PasError(f"A summary in {where} is not whole ({cause}). Restore it, or summarise again.") from error
