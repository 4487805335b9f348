"""Bringing summaries to one time key and one stratum of model versions, so that they can be added as a series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.errors import PasError, listed
from pas_spark.engines.run_versions import version_names
from pas_spark.summary.schema import ModelUse, Part, SummarySchema
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.keys import as_array, key_table
from pas_spark.tables.names import folded, free_names
from pas_spark.tables.periods import Time, fits_into
from pas_spark.tables.time_keys import RUN_NAME, Kind, TimeReading
from pas_spark.tables.values import is_text

VERSION_NAME = "model_version"
SHOWN_FINGERPRINT = 12  # characters


@dataclass(frozen=True)
class Described:
    """What a summary's entries are about. Only this changes here: the entries keep their order and their moments."""

    schema: SummarySchema
    descriptors: pa.Table
    parts: tuple[Part, ...]

    @property
    def run_id(self) -> str | None:
        return run_id_of(self.parts)

    @property
    def fingerprint(self) -> str | None:
        """Of the model that made its predictions, unless its versions say that already."""
        known = set() if self.schema.versions_name_models else {use.model for part in self.parts for use in part.models}
        return "+".join(model[:SHOWN_FINGERPRINT] for model in [*sorted(known), self.schema.model] if model) or None

    def column(self, place: int) -> pa.Array:
        return as_array(self.descriptors.column(place))

    def with_column(self, schema: SummarySchema, old: int | None, new: int, column: pa.Array) -> Described:
        columns = [each for place, each in enumerate(self.descriptors.columns) if place != old]
        columns.insert(new, column)
        return Described(schema, key_table(columns, schema.descriptor_names, len(column)), self.parts)


def run_id_of(parts: Sequence[Part]) -> str | None:
    names = {part.run_id for part in parts}
    return names.pop() if len(names) == 1 else None


def common_time(schemas: Sequence[SummarySchema], asked: TimeReading | None) -> TimeReading | None:
    """What was asked for, with the summaries' own period and zone where none was."""
    held = [schema.time for schema in schemas if schema.time]
    if not held:
        return asked
    time = asked.time if asked else held[0]
    periods = [each.period for each in held]
    coarsest = next((period for period in periods if all(fits_into(other, period) for other in periods)), periods[0])
    name = next((each.name for each in held if folded(each.name) != RUN_NAME), held[0].name)
    if asked and not asked.holds_run_ids:
        name = time.name
    common = Time(name, asked.time.period or coarsest if asked else coarsest, time.timezone)
    return TimeReading(common, asked.date_format if asked else None)


def with_time(runs: Sequence[Described], reading: TimeReading) -> tuple[list[Described], list[str]]:
    """Each summary with the time as its last key, and warnings."""
    time = reading.time
    places = [_place_of_time(run.schema, time) for run in runs]
    untimed = [run for run, place in zip(runs, places, strict=True) if place is None]
    periods = iter(_periods_of_runs(untimed, reading))
    texts = [run.column(place) for run, place in zip(runs, places, strict=True) if place is not None]
    texts = [pc.unique(column).cast(pa.string()) for column in texts if reading.parses(column.type)]
    if texts:
        reading = reading.settled_by(pa.concat_arrays(texts), "the summaries")
    timed = []
    for run, place in zip(runs, places, strict=True):
        others = tuple(name for at, name in enumerate(run.schema.by) if at != place)
        schema = replace(run.schema, by=(*others, time.name), time=time)
        keys = pa.repeat(next(periods), run.descriptors.num_rows) if place is None else _cut(run, place, reading)
        timed.append(run.with_column(schema, place, len(others), keys))
    if not untimed or reading.holds_run_ids:
        return _in_one_type(timed), []
    warning = (
        f"The runs {listed([run.run_id for run in untimed])} were saved with no {time.name!r}, so all the rows of each "
        "count at the date in its run id. If a run holds other days too, summarise it again with time."
    )
    return _in_one_type(timed), [warning]


def _place_of_time(schema: SummarySchema, time: Time) -> int | None:
    """A summary that has the column as a plain key can have it as its time."""
    held = schema.time
    if held is None:
        names = list(map(folded, schema.by))
        return names.index(folded(time.name)) if folded(time.name) in names else None
    if folded(held.name) not in (folded(time.name), RUN_NAME):
        raise PasError(f"A summary was made with time {held.name!r}, not {time.name!r}. Summarise both the same way.")
    if not fits_into(held.period, time.period):
        raise PasError(
            f"A summary was made with period {held.period}, which cannot be cut into {time.period}s. Ask for "
            f"{held.period}s, or summarise the rows again with period day."
        )
    if held.period and held.period != "hour" and held.timezone != time.timezone:
        raise PasError(
            f"A summary's {held.period}s are those of the time zone {held.timezone}, not of {time.timezone}. "
            "Use that zone, or summarise the rows again."
        )
    return len(schema.by) - 1


def _cut(run: Described, place: int, reading: TimeReading) -> pa.Array:
    column = run.column(place)
    held = run.schema.time
    if held == reading.time:
        return column
    if held and held.period == "hour":
        _check_hours_align(column, held, reading.time)
    from_run_ids = held and folded(held.name) == RUN_NAME and reading.time.period
    keys = (replace(reading, time=replace(reading.time, name=RUN_NAME)) if from_run_ids else reading).keys(column)
    if keys.null_count:
        example = column.filter(keys.is_null())[0].as_py()
        raise PasError(
            f"A summary has {listed([example])} in {run.schema.by[place]!r}, which is no date. Give --date-format, "
            "leave period out, or summarise the rows again with time."
        )
    return keys


def _check_hours_align(hours: pa.Array, held: Time, time: Time) -> None:
    if held.timezone == time.timezone:
        return
    moved = TimeReading(replace(time, period="hour")).keys(hours)
    if not moved.view(pa.int64()).equals(hours.cast(held.instant_type).view(pa.int64())):
        raise PasError(
            f"A summary's hours are those of the time zone {held.timezone}, which do not start when those of "
            f"{time.timezone} do. Use that zone, or summarise the rows again."
        )


def _periods_of_runs(runs: Sequence[Described], reading: TimeReading) -> pa.Array:
    """The period of each summary that has no time of its own, from its run id."""
    time = reading.time
    names = pa.array([run.run_id for run in runs], pa.string())
    lacks = "" if reading.holds_run_ids else f"has no {time.name!r}, and "
    if names.null_count:
        raise PasError(
            f"A summary {lacks}has no run id to place it in time. Save each run with its own run_id, or summarise "
            "the rows again with their column of dates as time."
        )
    period = time.period or (None if reading.holds_run_ids else "day")
    of_names = TimeReading(Time(RUN_NAME, period, time.timezone), reading.date_format if not lacks else None)
    periods = of_names.settled_by(names, "the summaries").keys(names)
    if periods.null_count:
        undated = listed(names.filter(periods.is_null()).to_pylist())
        if lacks:
            raise PasError(
                f"The runs {undated} were saved with no {time.name!r}, and their ids hold no date. Summarise their "
                f"rows again with time, or pass --time {RUN_NAME} if no run has a time of its own."
            )
        raise PasError(
            f"period needs run ids that hold a date, and {undated} hold none. Give --date-format, or leave period out."
        )
    return periods


def _in_one_type(runs: list[Described]) -> list[Described]:
    """With no period, one run may hold its days as dates, and another as timestamps."""
    place = len(runs[0].schema.by) - 1
    kinds = [run.column(place).type for run in runs]
    stamps = [kind for kind in kinds if pa.types.is_timestamp(kind)]
    if len(set(kinds)) == 1 or not stamps or not all(map(pa.types.is_temporal, kinds)):
        return runs
    time = runs[0].schema.time
    assert time
    reading = TimeReading(time)
    kind: Kind = "instants" if any(stamp.tz for stamp in stamps) else "clock times"
    return [
        run.with_column(run.schema, place, place, reading.uncut(reading.times(run.column(place)), kind)) for run in runs
    ]


def with_versions(runs: Sequence[Described], asked: str | None = None) -> list[Described]:
    """Each summary with the model's version as its last stratum, if any has one or if their models differ."""
    schemas = [run.schema for run in runs]
    columns = [schema.model_version for schema in schemas if schema.model_version]
    differ = len({run.fingerprint for run in runs} - {None}) > 1 or len({schema.model for schema in schemas}) > 1
    names_models = any(schema.versions_name_models for schema in schemas) or (differ and schemas[0].time is not None)
    if not (asked or columns or names_models):
        return list(runs)
    own_name = free_names([VERSION_NAME], schemas[0].descriptor_names)[0]
    name = asked or next((column for column in columns if not column.startswith(VERSION_NAME)), None)
    name = name or (columns[0] if columns else own_name)
    places = [_place_of_version(schema, name) for schema in schemas]
    if asked and not names_models and all(place is None for place in places):
        return list(runs)
    kinds = {run.column(place).type for run, place in zip(runs, places, strict=True) if place is not None}
    kind = pa.string() if names_models or len(kinds) > 1 else kinds.pop()
    return [_versioned(run, place, name, kind, names_models) for run, place in zip(runs, places, strict=True)]


def with_models(parts: Sequence[Part], runs: Sequence[tuple[SummarySchema, Sequence[Part]]]) -> tuple[Part, ...]:
    """A series of several models has none in its schema, so each part keeps that of the summary that it was in."""
    uses = {part.id: (ModelUse(schema.model),) for schema, own in runs if schema.model for part in own}
    return tuple(replace(part, models=(*part.models, *uses.get(part.id, ()))) for part in parts)


def _place_of_version(schema: SummarySchema, name: str) -> int | None:
    """Among the descriptors. A summary that has the column as a plain stratum can have it as its version."""
    strata = list(map(folded, schema.design.strata))
    own = folded(schema.model_version or name)
    return len(schema.by) + len(schema.covariates) + strata.index(own) if own in strata else None


def _versioned(run: Described, place: int | None, name: str, kind: pa.DataType, names_models: bool) -> Described:
    schema = run.schema
    first_stratum = len(schema.by) + len(schema.covariates)
    others = [each for at, each in enumerate(schema.design.strata, first_stratum) if at != place]
    versions = pa.nulls(run.descriptors.num_rows, kind) if place is None else run.column(place)
    if is_text(kind):
        versions = as_text(versions)
    if names_models and run.fingerprint:
        versions = version_names(versions, pa.repeat(run.fingerprint, len(versions)))
    schema = replace(
        schema,
        design=replace(schema.design, strata=(*others, name)),
        model=None if names_models else schema.model,
        model_version=name,
        versions_name_models=names_models,
    )
    return run.with_column(schema, place, first_stratum + len(others), versions)
