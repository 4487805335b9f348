"""Gold labels kept apart from the items, and joined to them by id."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.moments.design import Design
from pas_spark.tables import keys, values
from pas_spark.tables.cell_text import restore_formulas
from pas_spark.tables.inputs import AnySource, driver_batches
from pas_spark.tables.names import find_column
from pas_spark.tables.ratings import combine_ratings
from pas_spark.tables.revisions import REVISIONS, Revisions, read_revisions
from pas_spark.tables.source import reader_warning, resolve_field, tag

MOST_LABELS = 2_000_000
CLASS_CURE = "give named classes a number with --label-map"
LABEL_CURE = f"{CLASS_CURE}, name codes for no label with --missing-labels"


@dataclass(frozen=True)
class LabelSheet:
    ids: pa.Array  # distinct
    labels: Array
    warnings: tuple[str, ...]
    chances: Array | None = None  # NaN where a label has none
    clusters: pa.Array | None = None


@dataclass(frozen=True)
class SheetSpec:
    """The settings that say how to read a sheet."""

    id: str
    label: str
    design: Design
    decimal: str | None
    label_map: Mapping[str, float]
    missing_labels: Sequence[str]
    drop_invalid: bool  # a label that cannot be used is left out with a warning, and its item stays unlabelled


def _labeled_rows(
    source: AnySource, spec: SheetSpec, faults: list[str], warnings: list[str]
) -> Iterator[dict[str, pa.Array]]:
    """Batches of the id and the label, and of the chance and the cluster if this sheet has them."""
    optional = {"chance": spec.design.label_probability, "cluster": spec.design.cluster}
    optional["revisions"] = spec.design.label_probability and REVISIONS
    roles = {"id": resolve_field(spec.id, source), "label": resolve_field(spec.label, source)}
    roles |= {
        role: column
        for role, name in optional.items()
        if name and (column := find_column(name, source.columns, source.name))
    }
    columns = list(dict.fromkeys(roles.values()))
    for (role, column), kind in zip(roles.items(), source.types(list(roles.values())), strict=True):
        (values.check_holds_numbers if role in ("label", "chance") else keys.check_scalar)(kind, column, source.name)

    def numbers(batch: pa.RecordBatch, role: str, *codes: Any) -> values.Numbers:
        at, (names, missing) = columns.index(roles[role]), codes or (None, ())
        mark = spec.decimal or tag(batch.schema.field(at), "decimal", "") or values.LIKELY_POINT
        return values.parse_numbers(batch.column(at), mark, names, f"Column {roles[role]!r} of {source.name}", missing)

    unreadable, example = 0, None
    for batch in driver_batches(source, columns):
        if warning := reader_warning(batch):
            warnings.append(warning)
        labels = numbers(batch, "label", spec.label_map, spec.missing_labels)
        if labels.invalid.any() and not unreadable:
            example = batch.column(columns.index(roles["label"]))[int(labels.invalid.argmax())].as_py()
        unreadable += int(labels.invalid.sum())
        part = {"label": pa.array(labels.values)}
        for role in roles.keys() & {"id", "cluster"}:
            key = keys.as_key(batch.column(columns.index(roles[role])))
            part[role] = restore_formulas(key) if getattr(source, "format", "") in ("csv", "xlsx") else key
        if "revisions" in roles:
            part["revisions"] = batch.column(columns.index(roles["revisions"])).cast(pa.string())
        if "chance" in roles:
            chances = numbers(batch, "chance")
            part["chance"] = pa.array(np.where(chances.invalid, np.inf, chances.values))
        yield {role: column.filter(pa.array(~np.isnan(labels.values))) for role, column in part.items()}
    if unreadable:
        faults.append(
            f"{unreadable:,} labels in column {roles['label']!r} of {source.name} are not finite numbers, "
            f"such as {example!r}. Correct them, {CLASS_CURE}, or name codes for no label with --missing-labels."
        )


def _read_all(sources: Sequence[AnySource], spec: SheetSpec, faults: list[str], warnings: list[str]) -> pa.Table:
    parts, rows = [{"id": pa.array([], pa.string()), "label": pa.array([], pa.float64())}], 0
    for source in sources:
        before = rows
        for part in _labeled_rows(source, spec, faults, warnings):
            parts.append(part)
            if (rows := rows + len(part["id"])) > MOST_LABELS:
                raise PasError(f"The sheets have over {MOST_LABELS:,} labels. Join them to the items before the job.")
        if rows == before:
            warnings.append(f"{source.name} has no label in {spec.label!r}, so it added nothing. Is it filled in?")
    parts = parts[1:] or parts
    names = {
        "id": spec.id,
        "label": spec.label,
        "chance": spec.design.label_probability,
        "cluster": spec.design.cluster,
        "revisions": REVISIONS,
    }
    columns = {
        role: keys.align([part.get(role, pa.nulls(len(part["id"]))) for part in parts], f"{role.title()} {name!r}")
        for role, name in names.items()
        if any(role in part for part in parts)
    }
    return pa.table({role: pa.concat_arrays(pieces) for role, pieces in columns.items()})


def read_label_sheets(sources: Sequence[AnySource], spec: SheetSpec) -> LabelSheet:
    faults: list[str] = []
    warnings: list[str] = []
    where, design = ", ".join(source.name for source in sources), spec.design
    rows = _read_all(sources, spec, faults, warnings)
    if absent := rows["id"].null_count:
        faults.append(f"{absent:,} labels in {where} have no {spec.id!r}. Fill it in.")
        rows = rows.filter(rows["id"].is_valid())
    group, distinct = keys.group_rows(rows.select(["id"]))
    ids, conflicted = keys.as_array(distinct.column(0)), np.zeros(distinct.num_rows, dtype=bool)

    def one_each(role: str, what: str, cure: str) -> pa.Array:
        kept, differs = keys.one_for_each_group(keys.as_array(rows[role]), group, len(ids))
        if len(clashing := np.unique(group[differs])):
            examples = listed(ids.take(clashing).to_pylist())
            faults.append(f"{len(clashing):,} ids have conflicting {what} in {where}: {examples}. {cure}.")
            conflicted[clashing] = True
        return kept

    if design.ratings:
        labels = combine_ratings(keys.as_array(rows["label"]).to_numpy(), group, len(ids), design.ratings)
    else:
        cure = "If they are several raters' labels, pass --ratings mean or majority. If not, keep one label each"
        labels = one_each("label", "labels", cure).to_numpy()
    chances, clusters = (
        one_each(role, f"values of {name!r}", "Give each item one") if role in rows.column_names else None
        for role, name in (("chance", design.label_probability), ("cluster", design.cluster))
    )
    if faults and not spec.drop_invalid:
        raise PasError(" ".join([*faults, "With --on-invalid drop, those items count as unlabelled."]))
    warnings += [f"Left unlabelled: {fault}" for fault in faults]
    if not design.ratings and (repeated := (np.bincount(group, minlength=len(ids)) > 1) & ~conflicted).any():
        examples = listed(pc.filter(ids, repeated).to_pylist())
        warnings.append(f"{repeated.sum():,} ids are duplicated in {where}, and were counted once: {examples}.")
    sheet = LabelSheet(
        pc.filter(ids, ~conflicted),
        labels[~conflicted],
        tuple(warnings),
        None if chances is None else chances.cast(pa.float64()).to_numpy(zero_copy_only=False)[~conflicted],
        None if clusters is None else pc.filter(clusters, ~conflicted),
    )
    return _revised(sheet, read_revisions(rows["revisions"], where)) if "revisions" in rows.column_names else sheet


def _revised(sheet: LabelSheet, revisions: Revisions) -> LabelSheet:
    """With the chances that later rounds gave to earlier labels. Those that no sheet holds are added."""
    ids = keys.align([sheet.ids, revisions.ids], "The id")
    group, distinct = keys.group_rows(pa.table({"id": pa.concat_arrays(ids)}))
    own, revised = group[: len(sheet.ids)], group[len(sheet.ids) :]
    labels, chances = np.full((2, distinct.num_rows), np.nan)
    labels[revised] = revisions.labels
    labels[own] = sheet.labels
    chances[own] = np.nan if sheet.chances is None else sheet.chances
    np.fmax.at(chances, revised, revisions.chances)  # every round raises them, so the highest is the latest
    place = np.full(distinct.num_rows, -1)
    place[own] = np.arange(len(own))
    clusters = None if sheet.clusters is None else sheet.clusters.take(pa.array(place, mask=place < 0))
    return LabelSheet(keys.as_array(distinct.column(0)), labels, sheet.warnings, chances, clusters)


def ids_like(sheet: LabelSheet, kind: pa.DataType, id_column: str) -> pa.Array:
    """The sheet's ids in the items' type. An id that cannot be one becomes null, and so matches nothing."""
    kind, ids = keys.key_type(kind), sheet.ids
    if ids.type == kind:
        return ids
    refusal = f"Id {id_column!r} is {kind} in the items and {ids.type} in the labels"
    if values.is_text(ids.type) and (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        plain = pc.match_substring_regex(ids, r"^(0|-?[1-9][0-9]*)$")
        altered = ids.filter(pc.and_not(pc.match_substring_regex(ids, r"^\s*[+-]?[0-9][0-9.,eE+]*\s*$"), plain))
        if len(altered):
            raise PasError(f"{refusal}, where {altered[0].as_py()!r} is not a plain whole number. Write both one way.")
        ids = pc.if_else(plain, ids, None)
    try:
        if pa.types.is_floating(ids.type) or pa.types.is_floating(kind):
            # Through a double and back, which fails for ids that a float cannot keep apart.
            ids = ids.cast(pa.int64()).cast(pa.float64()).cast(pa.int64())
        return ids.cast(kind)
    except pa.ArrowException as error:
        raise PasError(f"{refusal} ({error}). Give both one type.") from error
