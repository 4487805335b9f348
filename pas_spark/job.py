"""One run's settings, its engine and its inputs."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from pas_spark.base.errors import PasError, Replan
from pas_spark.base.logs import log
from pas_spark.base.task_report import Notes
from pas_spark.engines import local
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.scan import Scan, Work
from pas_spark.engines.spark.task import find_shipped
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import check_destination
from pas_spark.scoring.spec import ModelOptions, ModelSource, find_model
from pas_spark.settings import Settings
from pas_spark.tables import catalog
from pas_spark.tables.file import format_of
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.frames import is_frame
from pas_spark.tables.inputs import AnySource, FetchedSource, is_location, open_source, through_spark
from pas_spark.tables.session import default_engine, get_session
from pas_spark.tables.source import Reading

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Outcome = TypeVar("Outcome")


class Job:
    def __init__(self, settings: Settings, quiet: bool = False) -> None:
        """`quiet` turns off the log of a Spark session that this job starts."""
        self.settings, self._quiet = settings, quiet
        given = [*settings.input, *settings.unlabeled, *settings.labels, settings.known_moments]
        self.inputs = tuple(data for data in [*given, settings.model] if is_location(data) or is_frame(data))
        frames = [data for data in given if is_frame(data)]
        self.started_session: SparkSession | None = frames[0].sparkSession if frames else None
        by_path = any(map(is_location, [*settings.input, *settings.unlabeled])) or any(map(catalog.is_table, given))
        self.on_spark = bool(frames) or (settings.engine or (default_engine() if by_path else "local")) == "spark"
        self._learned: dict[str, Any] = {}

    def session(self) -> SparkSession:
        if self.started_session is None:
            tables = any(map(catalog.is_table, [*self.inputs, self.settings.output]))
            self.started_session = get_session(tables, self._quiet)
        return self.started_session

    def destination(self, kind: str) -> Destination | None:
        """Checked now, so that a long pass does not end in a refusal."""
        settings = self.settings
        if settings.output is None:
            return None
        session = self.session() if self.on_spark else None
        destination = Destination.of(
            settings.output, kind, settings.output_format, settings.run_id, settings.overwrite, session
        )
        check_destination(destination, self.inputs)
        return destination

    def open(self, data: Any, wanted: Sequence[str], numeric: Sequence[str]) -> AnySource:
        reading = replace(self._reading(wanted, numeric), format=self.settings.input_format)
        source = open_source(data, reading, self.session() if self.on_spark else None)
        if self.on_spark and isinstance(source, FileSource) and not isinstance(source, FetchedSource):
            reading = replace(reading, format=source.format)
            if "direct_read" in self._learned:
                return through_spark(source.name, reading, self.session(), "the workers could not read it")
            if source.format == "parquet" and not self.settings.direct_read:
                return through_spark(source.name, reading, self.session(), "direct_read is off")
        return source

    def open_small(self, data: Any, wanted: Sequence[str], numeric: Sequence[str]) -> AnySource:
        """A side input, read on the driver. Flags about text apply to it, unless the main input is text too."""
        reading = self._reading(wanted, numeric)
        if any(is_location(main) and _is_typed_up(os.fspath(main)) for main in self.settings.input):
            reading = Reading(reading.wanted, reading.numeric, decimal=reading.decimal, sheet=reading.sheet)
        return open_source(data, reading, self.session() if self.on_spark else None)

    def _reading(self, wanted: Sequence[str], numeric: Sequence[str]) -> Reading:
        s = self.settings
        return Reading(tuple(wanted), tuple(numeric), None, s.encoding, s.delimiter, s.decimal, s.header_row, s.sheet)

    @cached_property
    def model(self) -> ModelSource | None:
        return None if self.settings.model is None else find_model(self.settings.model, find_shipped)

    def scan(self, source: AnySource, row_spec: RowSpec) -> Scan:
        """Add the model, and what earlier attempts have learned."""
        if row_spec.features:
            values = {f.name: getattr(self.settings, f.name, None) for f in fields(ModelOptions)}
            values |= {name: value for name, value in self._learned.items() if name in values}
            options: dict[str, Any] = {
                name: (tuple(value) or None) if isinstance(value, list) else value for name, value in values.items()
            }
            row_spec = replace(row_spec, model=self.model, options=ModelOptions(**options))
        return Scan(source, row_spec, split="split" not in self._learned)

    def until_settled(self, attempt: Callable[[], Outcome]) -> Outcome:
        """Run a pass, and again whenever a task finds one of its assumptions false."""
        while True:
            try:
                return attempt()
            except Replan as replan:
                if not replan.changes.keys() - self._learned.keys():
                    raise PasError(str(replan)) from None
                self._learned |= replan.changes
                log.info("Starting the pass again: %s.", str(replan).rstrip("."))

    def collect(self, scan: Scan, work: Work, schema: pa.Schema, notes: Notes) -> pa.Table:
        if self.on_spark:
            from pas_spark.engines.spark import engine as spark

            return spark.collect(self.session(), scan, work, schema, self.settings.partitions, notes)
        return pa.concat_tables([schema.empty_table(), *(table.cast(schema) for table in local.run(scan, work, notes))])


def _is_typed_up(path: str) -> bool:
    return format_of(path) in ("csv", "xlsx")
