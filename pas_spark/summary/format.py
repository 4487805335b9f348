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
from pas_spark.engines.label_count import LabelCount
from pas_spark.moments.design import Design
from pas_spark.moments.outcomes import Outcomes
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.outputs.destination import RUN_ID
from pas_spark.stats.run_rates import RunCounts
from pas_spark.summary.schema import ModelUse, Part, SummarySchema
from pas_spark.summary.stored_runs import decode_runs, encode_runs
from pas_spark.tables.keys import as_key, key_table
from pas_spark.tables.names import free_names
from pas_spark.tables.periods import Time

FORMATS = (1, 2, 3)
VERSION = "summary_format"
ID = "summary_id"
INFO = "summary_info"
_FIRST_FIELDS = ("by", "label", "predictions", "covariates", "label_map", "model")
PART_LABELS = "part_labels"


@dataclass(frozen=True)
class StoredSummary:
    descriptors: pa.Table  # as in `SummarySchema.descriptor_names`
    moments: ProblemMoments
    schema: SummarySchema
    parts: tuple[Part, ...]
    warnings: tuple[str, ...]
    merged_runs: RunCounts | None = None  # its entries are places in the sorted order, whatever order the rows are in


def encode(summary: StoredSummary) -> pa.Table:
    moments = summary.moments.to_arrow()
    names = _descriptor_columns(summary.schema, taken=[*moments, VERSION, ID, INFO, RUN_ID])
    table = pa.table(dict(zip(names, summary.descriptors.columns, strict=True)) | moments)
    description = json.dumps(_description(summary, names, table.num_rows))
    if not table.num_rows:
        # A day with no rows still needs one to hold its description.
        table = pa.table([pa.nulls(1, field.type) for field in table.schema], schema=table.schema)
    stored_format = pa.scalar(summary.schema.stored_format, pa.int32())
    in_first_row = pa.concat_arrays([pa.array([description]), pa.nulls(table.num_rows - 1, pa.string())])
    table = table.append_column(VERSION, pa.repeat(stored_format, table.num_rows))
    table = table.append_column(ID, pa.repeat(uuid.uuid4().hex, table.num_rows))
    return table.append_column(INFO, in_first_row)


def _descriptor_columns(schema: SummarySchema, taken: list[str]) -> list[str]:
    """The stored name of each of `schema.descriptor_names`."""
    key_names = free_names(schema.by, taken)
    others = [f"covariate_{index + 1}" for index in range(len(schema.covariates))]
    others += [f"stratum_{index + 1}" for index in range(len(schema.design.strata))]
    if schema.design.cuts:
        others.append("band")
    if schema.design.cluster:
        others.append("cluster")
    return key_names + free_names(others, key_names)


def _description(summary: StoredSummary, columns: list[str], entries: int) -> dict[str, Any]:
    schema = summary.schema
    description = {
        "problems": entries,
        "columns": columns,
        "meaning": {name: value for name, value in asdict(schema).items() if name in _FIRST_FIELDS},
        "parts": [{"id": part.id, "digest": part.digest} for part in summary.parts],
        "warnings": summary.warnings,
        "version": __version__,
    }
    # Each release refuses further fields in the keys that it knows, and passes over other keys.
    optional = {
        "design": asdict(schema.design) if schema.stored_format > 1 else None,
        "sampled": schema.sampled,
        "outcomes": schema.outcomes and asdict(schema.outcomes),
        "time": schema.time and asdict(schema.time),
        "model_version": schema.model_version,
        "versions_name_models": schema.versions_name_models,
        "part_notes": {
            part.id: {"version": part.version, "multi_label": part.multi_label}
            for part in summary.parts
            if part.version != __version__ or part.multi_label
        },
        "part_code": {part.id: part.code_digests for part in summary.parts if part.code_digests},
        "part_settings": {part.id: dict(part.row_settings) for part in summary.parts if part.row_settings},
        "part_models": {part.id: part.models for part in summary.parts if part.models},
        "part_untimed_rows": {part.id: part.untimed_rows for part in summary.parts if part.untimed_rows},
        PART_LABELS: {part.id: asdict(part.labels) for part in summary.parts if part.labels},
        "merged_runs": summary.merged_runs and encode_runs(summary.merged_runs),
    }
    return description | {name: value for name, value in optional.items() if value}


def decode(table: pa.Table, where: str) -> StoredSummary:
    """`table` holds the rows of one summary id."""
    descriptions = table[INFO].drop_null().to_pylist()
    if len(descriptions) > 1:
        raise PasError(f"{where} holds the same summary twice, so its rows would count twice. Remove one copy.")
    try:
        return _decoded(table, json.loads(descriptions[0]))
    except (IndexError, KeyError, ValueError, TypeError) as error:
        cause = error if descriptions else "the row with its description is missing"
        raise PasError(f"A summary in {where} is not whole ({cause}). Restore it, or summarise again.") from error


def _decoded(table: pa.Table, description: dict[str, Any]) -> StoredSummary:
    entries = description["problems"]
    if table.num_rows != max(entries, 1):
        raise ValueError(f"it has {table.num_rows:,} of its {entries:,} rows")
    schema = SummarySchema(
        **_with_tuples(description["meaning"]),
        design=Design(**_with_tuples(description.get("design", {}))),
        sampled=description.get("sampled", False),
        outcomes=Outcomes(**_with_tuples(description["outcomes"])) if "outcomes" in description else None,
        time=Time(**description["time"]) if "time" in description else None,
        model_version=description.get("model_version"),
        versions_name_models=description.get("versions_name_models", False),
    )
    run_id = str(table[RUN_ID][0].as_py()) if RUN_ID in table.column_names else None
    table = table.slice(0, entries)
    names = description["columns"]
    return StoredSummary(
        descriptors=key_table([as_key(table[name]) for name in names], names, table.num_rows),
        moments=ProblemMoments.from_arrow(schema.layout, table),
        schema=schema,
        parts=tuple(_decoded_part(part, description, run_id) for part in description["parts"]),
        warnings=tuple(description["warnings"]),
        merged_runs=decode_runs(description["merged_runs"]) if "merged_runs" in description else None,
    )


def _decoded_part(part: dict[str, Any], description: dict[str, Any], run_id: str | None) -> Part:
    def noted(key: str, otherwise: Any) -> Any:
        return description.get(key, {}).get(part["id"], otherwise)

    labels = noted(PART_LABELS, None)
    return Part(
        **part,
        **noted("part_notes", {"version": description["version"]}),
        run_id=run_id,
        code_digests=tuple(noted("part_code", ())),
        row_settings=tuple(noted("part_settings", {}).items()),
        models=tuple(ModelUse(*use) for use in noted("part_models", ())),
        untimed_rows=noted("part_untimed_rows", 0),
        labels=labels and LabelCount(**labels),
    )


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: as_tuples(value) for name, value in stored.items()}
