"""Reading sheets of gold labels, which are kept apart from the items. `sheet_join.py` joins them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.moments.design import Design
from pas_spark.tables import identifiers, keys, unnamed_classes, values
from pas_spark.tables.cell_text import as_text, restore_formulas
from pas_spark.tables.corrections import is_superseded, read_moments
from pas_spark.tables.id_index import IdIndex
from pas_spark.tables.inputs import AnySource, driver_batches
from pas_spark.tables.names import find_column, folded
from pas_spark.tables.ratings import RATINGS_CURE, one_rating_each
from pas_spark.tables.revisions import REVISIONS, read_revisions
from pas_spark.tables.sheet_join import Addresses, Scope
from pas_spark.tables.sheet_join import LabelSheet as LabelSheet
from pas_spark.tables.source import reader_warning, resolve_field, tag
from pas_spark.tables.time_keys import TimeReading

MOST_LABELS = 20_000_000
CLASS_CURE = "give named classes a number with --label-map"
LABEL_CURE = f"{CLASS_CURE}, name codes for no label with --missing-labels"
CONFLICT_CURE = (
    "If they are several raters' labels, pass --ratings mean or majority. If the later ones are corrections, pass "
    "--label-time with a column that dates each row. If not, keep one label each"
)


@dataclass(frozen=True)
class SheetSpec:
    """The settings that say how to read a sheet."""

    id: str
    label: str
    by: Sequence[str]
    design: Design
    decimal: str | None
    label_map: Mapping[str, float]
    missing_labels: Sequence[str]
    drop_invalid: bool  # a label that cannot be used is left out with a warning, and its item stays unlabelled
    keep_skipped: bool  # also keep the rows whose label is one of `missing_labels`
    scope: Scope = Scope.WHOLE_INPUT
    time: TimeReading | None = None  # an item is joined by its period
    label_time: TimeReading | None = None

    @property
    def key_roles(self) -> dict[str, str]:
        """Each key's name in the table of the sheets' rows, and its own name."""
        return {f"key {position}": name for position, name in enumerate(self.by)}

    @property
    def roles(self) -> dict[str, str]:
        """The same for every column that a sheet may have."""
        design = self.design
        optional = {
            "chance": design.label_probability,
            "cluster": design.cluster,
            "moment": self.label_time and self.label_time.time.name,
            "revisions": REVISIONS if design.label_probability else None,
        }
        given = {role: name for role, name in optional.items() if name}
        # A key that is the id adds nothing to it, and a label does not say which item it is of.
        others = (folded(self.id), folded(self.label))
        given |= {role: name for role, name in self.key_roles.items() if folded(name) not in others}
        return {"id": self.id, "label": self.label, **given}


@dataclass
class _Findings:
    """What is wrong with the sheets."""

    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    advise_drop: bool = True  # not if the faulty labels may be real ones


def read_label_sheets(sources: Sequence[AnySource], spec: SheetSpec) -> LabelSheet:
    findings = _Findings()
    where = ", ".join(source.name for source in sources)
    rows = _read_all(sources, spec, findings)
    rows = _with_real_identifiers(rows, spec, where, findings)
    rows = _with_periods(rows, spec)
    rows = _with_open_keys(rows, spec)
    rows = _with_corrections(rows, spec, where)
    rows = _without_conflicts(rows, spec, where, findings)
    if findings.faults and not spec.drop_invalid:
        advice = ["With --on-invalid drop, those items count as unlabelled."] if findings.advise_drop else []
        raise PasError(" ".join([*findings.faults, *advice]))
    ratings = rows.num_rows
    if "revisions" in rows.column_names:
        rows = _with_revisions(rows, spec, where)
    addresses, address = _addresses(rows, spec)
    order = np.argsort(address, kind="stable")
    rows = rows.take(order)
    return LabelSheet(
        addresses=addresses,
        address=address[order],
        labels=_numbers(rows["label"]),
        is_revision=order >= ratings,
        chances=_numbers(rows["chance"]) if "chance" in rows.column_names else None,
        clusters=keys.as_array(rows["cluster"]) if "cluster" in rows.column_names else None,
        moments=_numbers(rows["moment"]) if "moment" in rows.column_names else None,
        ratings=spec.design.ratings,
        drops_invalid=spec.drop_invalid,
        warnings=(*findings.warnings, *(f"Left unlabelled: {fault}" for fault in findings.faults)),
        scope=spec.scope,
    )


def _with_periods(rows: pa.Table, spec: SheetSpec) -> pa.Table:
    for role, name in spec.key_roles.items():
        if spec.time and name == spec.time.time.name and role in rows.column_names:
            rows = _with_column(rows, role, spec.time.respelled(keys.as_array(rows[role])))
    return rows


def _numbers(column: pa.ChunkedArray) -> Array:
    return np.asarray(keys.as_array(column).cast(pa.float64()).to_numpy(zero_copy_only=False))


def _addresses(rows: pa.Table, spec: SheetSpec) -> tuple[Addresses, Array]:
    key_texts = {
        name: keys.as_array(rows[role]) if role in rows.column_names else pa.nulls(rows.num_rows, pa.string())
        for role, name in spec.key_roles.items()
    }
    return Addresses.of(keys.as_array(rows["id"]), key_texts, keys.as_array(rows["sheet"]).to_numpy())


def _read_all(sources: Sequence[AnySource], spec: SheetSpec, findings: _Findings) -> pa.Table:
    """A row for each rating, with a column for each role that some sheet has, and the number of its `sheet`."""
    parts = []
    labels = 0
    for number, source in enumerate(sources):
        before = labels
        for part in _filled_rows(source, spec, findings):
            parts.append(part | {"sheet": pa.array(np.full(len(part["id"]), number))})
            labels += int(np.count_nonzero(~np.isnan(part["label"].to_numpy())))
            if labels > MOST_LABELS:
                raise PasError(f"The sheets have over {MOST_LABELS:,} labels. Join them to the items before the job.")
        if labels == before:
            findings.warnings.append(
                f"{source.name} has no label in {spec.label!r}, so it added nothing. Is it filled in?"
            )
    if not parts:
        types = {"id": pa.string(), "label": pa.float64(), "sheet": pa.int64()}
        parts = [{role: pa.array([], kind) for role, kind in types.items()}]
    return _stacked(parts, spec)


def _stacked(parts: Sequence[Mapping[str, pa.Array]], spec: SheetSpec) -> pa.Table:
    """The parts as one table, with null where a part lacks a column."""
    columns = {}
    for role in dict.fromkeys(role for part in parts for role in part):
        pieces = [part.get(role, pa.nulls(len(part["id"]))) for part in parts]
        if role in ("label", "chance"):
            pieces = [piece.cast(pa.float64()) for piece in pieces]
        columns[role] = pa.concat_arrays(keys.align(pieces, f"{role.title()} {spec.roles.get(role)!r}"))
    return pa.table(columns)


def _sheet_columns(source: AnySource, spec: SheetSpec) -> dict[str, str]:
    """The column that has each role in this sheet. Only the id and the label must be there."""
    found = {role: find_column(name, source.columns, source.name) for role, name in spec.roles.items()}
    columns = {role: column for role, column in found.items() if column}
    columns |= {"id": resolve_field(spec.id, source), "label": resolve_field(spec.label, source)}
    for (role, column), kind in zip(columns.items(), source.types(list(columns.values())), strict=True):
        check = values.check_holds_numbers if role in ("label", "chance") else keys.check_scalar
        check(kind, column, source.name)
    return columns


def _filled_rows(source: AnySource, spec: SheetSpec, findings: _Findings) -> Iterator[dict[str, pa.Array]]:
    """Batches of the rows that have a label, by role. A list of ratings gives a row for each."""
    if not source.columns:
        return
    columns = _sheet_columns(source, spec)
    names = list(dict.fromkeys(columns.values()))
    unreadable = _UnreadableLabels(columns["label"], source.name, spec)
    for batch in driver_batches(source, names):
        warning = reader_warning(batch)
        if warning:
            findings.warnings.append(warning)
        cells = {role: batch.column(names.index(column)) for role, column in columns.items()}
        marks = {
            role: spec.decimal or tag(batch.schema.field(names.index(column)), "decimal", "") or values.LIKELY_POINT
            for role, column in columns.items()
        }
        ratings, row = one_rating_each(cells["label"])
        if row is not None and len(row) > batch.num_rows and not spec.design.ratings:
            unreadable.lists += int(np.count_nonzero(np.bincount(row) > 1))
            is_single = np.bincount(row)[row] == 1
            ratings = ratings.filter(pa.array(is_single))
            row = row[is_single]
        if row is not None:
            cells = {role: column.take(row) for role, column in cells.items()}
        where = f"Column {columns['label']!r} of {source.name}"
        labels = values.parse_numbers(
            ratings, marks["label"], names=spec.label_map, where=where, missing=spec.missing_labels
        )
        unreadable.add(ratings, labels)
        has_label = ~np.isnan(labels.values)

        part = {"label": pa.array(labels.values)}
        for role in cells.keys() & {"id", "cluster", *spec.key_roles}:
            key = as_text(cells[role]).fill_null("") if role in spec.key_roles else keys.as_key(cells[role])
            part[role] = restore_formulas(key) if getattr(source, "format", "") in ("csv", "xlsx") else key
        if "moment" in cells:
            part["moment"] = as_text(cells["moment"])
        if "revisions" in cells:
            part["revisions"] = keys.only_where(cells["revisions"].cast(pa.string()), has_label)
        if "chance" in cells:
            where = f"Column {columns['chance']!r} of {source.name}"
            chances = values.parse_numbers(cells["chance"], marks["chance"], where=where)
            part["chance"] = pa.array(np.where(chances.invalid, np.inf, chances.values), mask=~has_label)
        # Such a code in a later row takes a label back.
        codes = spec.missing_labels if spec.keep_skipped or spec.label_time else ()
        skipped = values.holds_code(ratings, codes, marks["label"])
        yield {role: column.filter(pa.array(has_label | skipped)) for role, column in part.items()}
    unreadable.judge(findings)


@dataclass
class _UnreadableLabels:
    """A tally of the labels of one sheet that are not numbers."""

    column: str
    where: str
    spec: SheetSpec
    given: int = 0
    count: int = 0
    lists: int = 0
    example: object = None
    words: Counter[str] = field(default_factory=Counter)

    def add(self, cells: pa.Array, labels: values.Numbers) -> None:
        if labels.invalid.any() and not self.count:
            self.example = cells[int(labels.invalid.argmax())].as_py()
        self.given += int(np.count_nonzero(labels.is_given))
        self.count += int(np.count_nonzero(labels.invalid))
        self.words += unnamed_classes.count_words(cells.filter(pa.array(labels.invalid)), self.spec.missing_labels)

    def judge(self, findings: _Findings) -> None:
        are_classes = unnamed_classes.are_classes(self.words, self.given)
        if are_classes and self.spec.label_map:
            raise PasError(f"In {self.where}: {unnamed_classes.describe_classes(self.column, self.words)}")
        if are_classes or self.lists or (self.words and self.spec.label_map):
            findings.advise_drop = False
        place = f"in column {self.column!r} of {self.where}"
        if self.lists:
            findings.faults.append(f"{self.lists:,} labels {place} are lists. Name one value, or {RATINGS_CURE}.")
        if self.count:
            findings.faults.append(
                f"{self.count:,} labels {place} are not finite numbers, such as {self.example!r}. "
                f"Correct them, {CLASS_CURE}, or name codes for no label with --missing-labels."
            )


def _with_real_identifiers(rows: pa.Table, spec: SheetSpec, where: str, findings: _Findings) -> pa.Table:
    """The rows that have an id, with null for a cluster that is a word for a missing value."""
    has_label = ~np.isnan(_numbers(rows["label"]))
    for role in ("cluster", "id"):
        if role not in rows.column_names:
            continue
        column = keys.as_array(rows[role])
        na_is_real = values.is_text(column.type) and identifiers.shows_real_na(identifiers.kinds_of_value(column))
        is_named = identifiers.is_identifier(column, na_is_real)
        words = column.filter(pa.array(~is_named & has_label & keys.has_value(column))).unique().to_pylist()
        read_as = f" {listed(words)} in {spec.roles[role]!r} was read as no value." if words else ""
        if role == "cluster":
            rows = _with_column(rows, role, keys.only_where(column, is_named))
            if words:
                findings.warnings.append(f"In {where}:{read_as}")
            if na_is_real:
                findings.warnings.append(identifiers.real_na_warning(spec.roles[role]))
        else:
            rows = rows.filter(is_named)
            absent = np.count_nonzero(~is_named & has_label)
            if absent:
                findings.faults.append(f"{absent:,} labels in {where} have no {spec.id!r}.{read_as} Fill it in.")
    return rows


def _with_column(rows: pa.Table, role: str, column: pa.Array) -> pa.Table:
    return rows.set_column(rows.column_names.index(role), role, column)


def _with_open_keys(rows: pa.Table, spec: SheetSpec) -> pa.Table:
    """A blank key becomes null, which fits any item. But where the key tells apart rows of one id, blank is a value."""
    for role in spec.key_roles.keys() & set(rows.column_names):
        items = keys.group_rows(rows.select(["sheet", "id"]))[1].num_rows
        if keys.group_rows(rows.select(["sheet", "id", role]))[1].num_rows == items:
            column = keys.as_array(rows[role])
            rows = _with_column(rows, role, keys.only_where(column, keys.has_value(column)))
    return rows


def _with_corrections(rows: pa.Table, spec: SheetSpec, where: str) -> pa.Table:
    """Empty each value that a later row gives anew. Its row stays, since a correction need not repeat the others."""
    if spec.label_time is None or not rows.num_rows:
        return rows
    if "moment" not in rows.column_names:
        raise PasError(f"label_time is {spec.label_time.time.name!r}, and there is no such column in {where}.")
    moments = read_moments(keys.as_array(rows["moment"]), spec.label_time, where)
    rows = _with_column(rows, "moment", pa.array(moments))
    _, address = _addresses(rows, spec)
    for role in {"label", "chance", "cluster"} & set(rows.column_names):
        column = keys.as_array(rows[role])
        dates_role = moments if role == "label" else np.where(keys.has_value(column), moments, np.nan)
        rows = _with_column(rows, role, keys.only_where(column, ~is_superseded(dates_role, address)))
    return rows


def _without_conflicts(rows: pa.Table, spec: SheetSpec, where: str, findings: _Findings) -> pa.Table:
    """The rows of one address must agree, except on their ratings under `ratings`."""
    addresses, address = _addresses(rows, spec)
    rules = {} if spec.design.ratings else {"label": ("labels", CONFLICT_CURE)}
    for role in ("chance", "cluster"):
        if role in rows.column_names:
            rules[role] = (f"values of {spec.roles[role]!r}", "Give each item one")
    conflicted = np.zeros(len(addresses), dtype=bool)
    for role, (what, cure) in rules.items():
        _, differing = keys.one_for_each_group(keys.as_array(rows[role]), address, len(addresses))
        clashing = np.unique(address[differing])
        if len(clashing):
            examples = addresses.examples(clashing)
            findings.faults.append(f"{len(clashing):,} ids have conflicting {what} in {where}: {examples}. {cure}.")
            conflicted[clashing] = True
    labels = np.bincount(address[~np.isnan(_numbers(rows["label"]))], minlength=len(addresses))
    repeated = np.flatnonzero((labels > 1) & ~conflicted)
    if len(repeated) and not spec.design.ratings:
        examples = addresses.examples(repeated)
        findings.warnings.append(f"{len(repeated):,} ids are duplicated in {where}, and were counted once: {examples}.")
    return rows.filter(~conflicted[address])


def _with_revisions(rows: pa.Table, spec: SheetSpec, where: str) -> pa.Table:
    """The rows, and after them one for each earlier label that a later round gave a new chance."""
    revisions, carrier = read_revisions(rows["revisions"], where)
    columns = {role: keys.as_array(rows[role]) for role in rows.column_names if role != "revisions"}
    added = {"id": revisions.ids, "label": pa.array(revisions.labels), "chance": pa.array(revisions.chances)}
    added["sheet"] = columns["sheet"].take(carrier)
    named = {folded(name): column for name, column in revisions.keys.items()}
    for role, name in spec.key_roles.items():
        if folded(name) in named:
            added[role] = named[folded(name)]
        elif role in columns and not spec.design.cluster:
            added[role] = columns[role].take(carrier)
    return _stacked([columns, added], spec)


def for_items(sheet: LabelSheet, id_type: pa.DataType, id_column: str) -> LabelSheet:
    """The sheet with its ids in the items' type."""
    ids = _ids_like(sheet.addresses.ids, keys.key_type(id_type), id_column)
    if ids is sheet.addresses.ids:
        return sheet
    return replace(sheet, addresses=replace(sheet.addresses, index=IdIndex(ids)))


def _ids_like(ids: pa.Array, kind: pa.DataType, id_column: str) -> pa.Array:
    """An id that cannot be of this type becomes null, and so matches nothing."""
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
