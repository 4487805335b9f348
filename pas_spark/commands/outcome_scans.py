"""Matching the settings for shares, or for several labels, to an input's columns."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from pas_spark.base.errors import PasError, listed
from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.commands.late_labels import open_sheets
from pas_spark.engines.outcome_columns import OutcomeColumns
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import scored
from pas_spark.engines.scan import Scan
from pas_spark.moments.outcomes import CLASS_SLOT, LABEL_SLOT, MOST_PROBABILITIES, MOST_VARIABLES, SHARES, Outcomes
from pas_spark.scoring.devices import TaskResources
from pas_spark.scoring.heads import ClassesScored
from pas_spark.settings import Settings
from pas_spark.summary import Summary
from pas_spark.summary.schema import SummarySchema
from pas_spark.tables import keys, values
from pas_spark.tables.batches import first_rows
from pas_spark.tables.class_names import class_key, class_texts
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.inputs import AnySource, driver_table
from pas_spark.tables.names import find_column, folded
from pas_spark.tables.source import Batches, resolve_field

_TRIAL_ROWS = 4


def with_outcomes(job: Job, source: AnySource, row_spec: RowSpec, labeled: bool) -> RowSpec:
    """`row_spec` was made as for one label, which is the first of several."""
    settings = job.settings
    if settings.several_labels:
        return _with_labels(settings, source, row_spec, labeled)
    return _with_classes(job, row_spec) if settings.metric == SHARES else row_spec


def _with_labels(settings: Settings, source: AnySource, row_spec: RowSpec, labeled: bool) -> RowSpec:
    labels = settings.several_labels
    if len(labels) + len(settings.prediction) > MOST_VARIABLES:
        raise PasError(
            f"There are {len(labels)} labels and {len(settings.prediction)} predictions, and one run takes at most "
            f"{MOST_VARIABLES} together. Give fewer, or a row for each label with its name as a key."
        )
    names = [resolve_field(label, source) if labeled else None for label in labels]
    added = [name for name in names if name and name not in row_spec.columns]
    row_spec = replace(row_spec, columns=[*row_spec.columns, *added], types=[*row_spec.types, *source.types(added)])
    for name in filter(None, names):
        values.check_holds_numbers(row_spec.types[row_spec.columns.index(name)], name, source.name)
    owners = tuple(_label_of(name, settings) for name in settings.prediction)
    return _reading(row_spec, OutcomeColumns(Outcomes(labels=labels, owners=owners), labels=tuple(names)))


def _with_classes(job: Job, row_spec: RowSpec) -> RowSpec:
    settings = job.settings
    place = dict(zip(settings.prediction, row_spec.predictions, strict=True))
    owners = {name: _class_of(name, settings) for name in settings.prediction}
    probabilities = {name: owner for name, owner in owners.items() if owner}
    class_columns = [name for name in owners if name not in probabilities]
    predicted = tuple(row_spec.columns[place[name]] for name in class_columns)
    likeliest = {}
    if len(probabilities) > MOST_PROBABILITIES:
        likeliest = {row_spec.columns[place[name]]: owner for name, owner in probabilities.items()}
        class_columns.append(next(name for name in settings.prediction_patterns if CLASS_SLOT in name))
        probabilities = {}
    label = None if row_spec.label is None else row_spec.columns[row_spec.label]
    for name in filter(None, [label, *predicted]):
        keys.check_scalar(row_spec.types[row_spec.columns.index(name)], name, row_spec.where)
    columns = OutcomeColumns(
        Outcomes(owners=tuple(probabilities.values()), class_columns=tuple(class_columns)),
        labels=(label,),
        predicted_classes=predicted,
        probabilities=likeliest,
        sheet_classes={number: name for name, number in sheet_classes(job).items()} if row_spec.sheet else {},
    )
    # The classes are kept as they are written. `label_map` joins them when they are estimated.
    return _reading(replace(row_spec, predictions=[place[name] for name in probabilities], label_map={}), columns)


def _reading(row_spec: RowSpec, columns: OutcomeColumns) -> RowSpec:
    design = replace(row_spec.design, strata=(*columns.outcomes.strata, *row_spec.design.strata))
    return replace(row_spec, label=None, outcomes=columns, design=design)


def _as_regex(pattern: str) -> str:
    return re.escape(pattern).replace(r"\*", ".*").replace(r"\?", ".")


def _class_of(column: str, settings: Settings) -> str | None:
    """The class whose probability a prediction is, if a pattern with {class} names it."""
    for pattern in settings.prediction_patterns:
        before, slot, after = folded(pattern).partition(CLASS_SLOT)
        if slot and (match := re.fullmatch(f"{_as_regex(before)}(.+){_as_regex(after)}", folded(column))):
            return match[1]
    return None


def _label_of(column: str, settings: Settings) -> str | None:
    """The label that a prediction is for. Where `tone` and `overall_tone` both fit, it is the longer."""
    for label in sorted(settings.several_labels, key=len, reverse=True):
        for pattern in settings.prediction_patterns:
            filled = folded(pattern.replace(LABEL_SLOT, label))
            if LABEL_SLOT in pattern and re.fullmatch(_as_regex(filled), folded(column)):
                return label
    return None


def sheet_classes(job: Job) -> dict[str, float]:
    """A number for each class in the sheets of labels, which hold numbers. It is the same whatever else they hold."""
    settings = job.settings
    assert settings.label
    numbers = {}
    for source in open_sheets(job, [settings.label], []):
        column = find_column(settings.label, source.columns, source.name)
        if column is None:
            continue  # reading the sheet says so
        labels = keys.as_array(driver_table(source, [column]).column(0))
        for name in class_texts(labels, column, settings.missing_labels, is_label=True).unique().drop_null():
            numbers[name.as_py()] = float(zlib.crc32(class_key(name.as_py()).encode()))
    return numbers


def count_outputs(job: Job, scan: Scan) -> None:
    """Start the pass again if a few rows show that the model has several outputs. Else a whole batch would."""
    source = scan.source
    if scan.row_spec.model and scan.row_spec.model.kind == "endpoint":
        return  # its answers are known, and each call is paid for
    if isinstance(source, FrameSource):
        source = FrameSource(source.frame.limit(_TRIAL_ROWS), source.name)
    row_spec = replace(scan.row_spec, finds_repeats=False)
    job.engine.collect([Scan(source, row_spec, scan.split, share_worked=None)], _trial, [pa.schema([])], TaskReport())


def _trial(row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport) -> Iterator[pa.Table]:
    for _ in scored(row_spec, first_rows(batches, _TRIAL_ROWS), resources, report):
        pass
    yield from ()


def outcome_schema(schema: SummarySchema, row_spec: RowSpec, settings: Settings, report: TaskReport) -> SummarySchema:
    """`schema` was made as for one label."""
    if row_spec.outcomes is None:
        return schema
    outcomes = row_spec.outcomes.outcomes
    columns = [name for name in settings.prediction if outcomes.labels or _class_of(name, settings)]
    columns = columns[: len(outcomes.owners)]
    outputs = row_spec.k - len(columns) - len(outcomes.labels)
    of_model = ["model"] if outputs == 1 else [f"model_{index + 1}" for index in range(outputs)]
    classes = next((record.names for record in report.records(ClassesScored)), ())
    return replace(
        schema,
        label=", ".join(outcomes.labels) or schema.label,
        predictions=(*columns, *of_model),
        label_map=tuple(sorted((folded(name), number) for name, number in settings.label_map.items())),
        design=row_spec.design,
        outcomes=replace(outcomes, owners=(*outcomes.owners, *(classes or [None] * outputs))),
    )


def as_for_one_label(summary: Summary, settings: Settings) -> tuple[SummarySchema, Settings]:
    """Refuse settings for other outcomes than the summary's. The pair that it gives has only the rest to compare."""
    schema = summary.schema
    outcomes = schema.outcomes
    is_for_shares = outcomes is not None and outcomes.are_classes
    if settings.metric == SHARES and not is_for_shares:
        raise PasError("The summary was not made with metric shares, so it has no classes. Summarise with it.")
    held = outcomes.labels if outcomes and outcomes.labels else (schema.label,)
    given = settings.label_columns
    if given and (outcomes or len(given) > 1) and list(map(folded, given)) != list(map(folded, held)):
        raise PasError(f"The summary was made with label {listed(held)}, not {listed(given)}. Leave label out.")
    if outcomes is None:
        return schema, settings
    if settings.command == "plan":
        raise PasError("plan takes one label and its mean, but the summary holds several outcomes. Give it the rows.")
    if settings.metric not in ("mean", SHARES):
        raise PasError(f"The summary holds several outcomes, so it cannot give metric {settings.metric}.")
    design = replace(schema.design, strata=schema.design.strata[len(outcomes.strata) :])
    predictions = {folded(name) for name in (*schema.predictions, *outcomes.class_columns)}
    for name in settings.prediction_patterns or settings.prediction:
        pattern = _as_regex(re.sub(f"{CLASS_SLOT}|{LABEL_SLOT}", "*", folded(name)))
        if not any(re.fullmatch(pattern, each) for each in predictions):
            raise PasError(f"The summary was not made with the prediction {name!r}. Leave prediction out.")
    return replace(schema, design=design), replace(settings, label=None, prediction=[])
