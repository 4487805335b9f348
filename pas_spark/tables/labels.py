"""Gold labels kept apart from the items, and joined to them by id."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.tables import keys, values
from pas_spark.tables.cell_text import restore_formulas
from pas_spark.tables.inputs import AnySource, driver_batches
from pas_spark.tables.source import reader_warning, resolve_field, tag

MOST_LABELS = 2_000_000
CLASS_CURE = "give named classes a number with --label-map"
LABEL_CURE = f"{CLASS_CURE}, name codes for no label with --missing-labels"


@dataclass(frozen=True)
class LabelSheet:
    ids: pa.Array  # distinct
    labels: Array
    warnings: tuple[str, ...]


def read_label_sheets(
    sources: Sequence[AnySource],
    id_column: str,
    label_column: str,
    decimal: str | None,
    names: Mapping[str, float] | None,
    drop_invalid: bool,
    missing_labels: Sequence[str] = (),
) -> LabelSheet:
    """With `drop_invalid`, a label that cannot be used is left out with a warning, and its item stays unlabelled."""
    id_parts, label_parts, faults, warnings = [], [], [], []
    where = ", ".join(source.name for source in sources)
    for source in sources:
        columns = [resolve_field(name, source) for name in (id_column, label_column)]
        id_type, label_type = source.types(columns)
        keys.check_scalar(id_type, columns[0], source.name)
        values.check_holds_numbers(label_type, columns[1], source.name)
        unreadable = []
        for batch in driver_batches(source, columns):
            if warning := reader_warning(batch):
                warnings.append(warning)
            mark = decimal or tag(batch.schema.field(1), "decimal", "") or values.LIKELY_POINT
            place = f"Column {columns[1]!r} of {source.name}"
            numbers = values.parse_numbers(batch.column(1), mark, names, place, missing_labels)
            unreadable += pc.filter(batch.column(1), numbers.invalid).to_pylist()
            given = ~np.isnan(numbers.values)
            ids = pc.filter(keys.as_key(batch.column(0)), given)
            id_parts.append(restore_formulas(ids) if getattr(source, "format", "") in ("csv", "xlsx") else ids)
            label_parts.append(numbers.values[given])
            if sum(map(len, label_parts)) + len(unreadable) > MOST_LABELS:
                raise PasError(f"{where} has over {MOST_LABELS:,} labels. Join them to the items before the job.")
        if unreadable:
            faults.append(
                f"{len(unreadable):,} labels in column {columns[1]!r} of {source.name} are not finite numbers, "
                f"such as {unreadable[0]!r}. Correct them, {CLASS_CURE}, or name codes for no label with "
                "--missing-labels."
            )
    ids = pa.concat_arrays(keys.align(id_parts or [pa.array([], pa.string())], f"Id {id_column!r}"))
    labels = np.concatenate([[], *label_parts])
    if ids.null_count:
        faults.append(f"{ids.null_count:,} labels in {where} have no {id_column!r}. Fill it in.")
        labels, ids = labels[np.asarray(ids.is_valid())], ids.drop_null()

    group, distinct = keys.group_rows(pa.table({"id": ids}))
    ids, kept = keys.as_array(distinct.column(0)), np.zeros(distinct.num_rows)
    kept[group] = labels
    conflicted = np.bincount(group, labels != kept[group], len(kept)) > 0
    repeated = (np.bincount(group, minlength=len(kept)) > 1) & ~conflicted
    if conflicted.any():
        examples = listed(pc.filter(ids, conflicted).to_pylist())
        faults.append(f"{conflicted.sum():,} ids have conflicting labels in {where}: {examples}. Keep one label each.")
    if faults and not drop_invalid:
        raise PasError(" ".join([*faults, "With --on-invalid drop, those items count as unlabelled."]))
    warnings += [f"Left unlabelled: {fault}" for fault in faults]
    if repeated.any():
        examples = listed(pc.filter(ids, repeated).to_pylist())
        warnings.append(f"{repeated.sum():,} ids are duplicated in {where}, and were counted once: {examples}.")
    return LabelSheet(pc.filter(ids, ~conflicted), kept[~conflicted], tuple(warnings))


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
