"""One run's settings, its engine and its inputs."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from pas_spark.base.errors import PasError, require
from pas_spark.base.logs import log
from pas_spark.base.replan import Corrections, Replan
from pas_spark.commands.engine_choice import choose_by_size
from pas_spark.commands.run_outputs import table_outputs
from pas_spark.engines.asking import AskingEngine
from pas_spark.engines.local import LocalEngine
from pas_spark.engines.protocol import Engine
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.scan import Scan
from pas_spark.engines.spark.task import find_shipped
from pas_spark.outputs import footprint
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.footprint import Footprint
from pas_spark.outputs.overlap import check_apart
from pas_spark.outputs.score_notes import ScoreNotes
from pas_spark.outputs.writing import check_destination, check_key_types
from pas_spark.scoring.endpoint.session import Endpoint, Session
from pas_spark.scoring.prompts import Template, names_a_file, read_prompt
from pas_spark.scoring.spec import HUB_PREFIX, ModelOptions, ModelSource, find_model, learned_model, served_model
from pas_spark.settings import Settings
from pas_spark.summary import Summary
from pas_spark.tables import catalog
from pas_spark.tables.file import format_of
from pas_spark.tables.frames import is_frame
from pas_spark.tables.inputs import AnySource, is_location, open_source
from pas_spark.tables.keys import key_type
from pas_spark.tables.names import find_column
from pas_spark.tables.session import default_engine, get_session
from pas_spark.tables.source import Reading

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Outcome = TypeVar("Outcome")
_ENGINE_NAMES = {"local": "the local engine", "spark": "Spark"}


class Job:
    def __init__(
        self,
        settings: Settings,
        quiet: bool = False,
        by_size: bool = False,
        other_inputs: Sequence[Any] = (),
        score_diagnostics: dict[str, Any] | None = None,
    ) -> None:
        """`quiet` turns off the log of a Spark session that this job starts.

        `by_size` lets small local files do without Spark. It is not for a caller who expects a Spark DataFrame back.
        `other_inputs` are paths or footprints that no setting names, such as a config file's.
        `score_diagnostics` are those of the `Scores` whose rows are the input.
        """
        self.settings = settings
        self.score_notes = ScoreNotes(score_diagnostics)
        self._first_inputs = settings.input
        self._quiet = quiet
        self._by_size = by_size
        self._data = [*settings.input, *settings.unlabeled, *settings.labels, settings.known_moments]
        self._local_inputs = (
            [*other_inputs, settings.cache] if settings.endpoint else [*other_inputs, *_model_paths(settings.model)]
        )
        if settings.prompt and names_a_file(settings.prompt):
            self._local_inputs += _model_paths(settings.prompt)
        self._uses_catalog = any(map(catalog.is_table, [*self._data, *table_outputs(settings)]))
        self._reserved: list[Footprint] = []
        self._destinations: list[Destination] = []
        self._corrections = Corrections()
        self.engine = self._choose_engine()
        self._calls = Session(self._endpoint(settings.endpoint)) if settings.endpoint else None
        if self._calls:
            self.engine = AskingEngine(self.engine, self._calls, settings.on_invalid)

    def _endpoint(self, url: str) -> Endpoint:
        settings = self.settings
        return Endpoint(
            url=url,
            model=served_model(settings.model).name,
            template=Template.parse(self.model_options.prompt or "", settings.features),
            answers=tuple(settings.answers),
            max_length=settings.max_length,
            cache=settings.cache,
            concurrency=settings.concurrency,
            max_calls=settings.max_calls,
            timeout=settings.call_timeout,
            drops_invalid=settings.on_invalid == "drop",
        )

    @property
    def usage(self) -> dict[str, int]:
        """The calls and tokens so far, if there is an endpoint."""
        return dict(self._calls.usage) if self._calls else {}

    @cached_property
    def inputs(self) -> tuple[Footprint, ...]:
        """Where everything that the run reads is stored."""
        spark = self.engine.session() if any(map(is_location, self._data)) else None
        found = [footprint.of_input(data, spark) for data in self._data]
        found += [footprint.of_input(data, None) for data in self._local_inputs]
        return tuple(filter(None, found))

    def origin_of(self, data: Any) -> Any:
        """Rows that a command has taken out of its one input have that as their origin."""
        is_given = is_location(data) or any(data is given for given in self._data)
        return data if is_given or len(self._first_inputs) != 1 else self._first_inputs[0]

    def with_settings(self, **changes: Any) -> Job:
        """For a further pass over the same inputs, on the same engine."""
        changed = copy(self)
        changed.settings = replace(self.settings, **changes)
        return changed

    def _choose_engine(self) -> Engine:
        settings = self.settings
        frames = [data for data in self._data if is_frame(data)]
        if not frames and self._engine_name() == "local":
            return LocalEngine()
        require("pyspark.sql", "spark")
        from pas_spark.engines.spark.engine import SparkEngine

        def start() -> SparkSession:
            return frames[0].sparkSession if frames else get_session(self._uses_catalog, self._quiet)

        return SparkEngine(start, settings.partitions, settings.direct_read)

    def _engine_name(self) -> str:
        """For a run with no Spark DataFrame. Rows that are in memory stay in this process."""
        settings = self.settings
        if settings.engine:
            return settings.engine
        has_paths = any(map(is_location, [*settings.input, *settings.unlabeled]))
        return self._engine_for_paths() if has_paths or any(map(catalog.is_table, self._data)) else "local"

    def _engine_for_paths(self) -> str:
        if not self._by_size:
            return default_engine()
        if default_engine() == "local":
            log.info("Using the local engine, because pyspark is not installed.")
            return "local"
        engine, reason = choose_by_size(self.settings)
        log.info("Using %s, because %s. --engine overrides this.", _ENGINE_NAMES[engine], reason)
        return engine

    def destination(self, kind: str) -> Destination | None:
        """The main output, checked, if there is one."""
        settings = self.settings
        return None if settings.output is None else self._destination(settings.output, kind, settings.output_format)

    def side_destination(self, location: str, kind: str) -> Destination:
        """A further table, checked. It takes the run's id, and its format from its name."""
        return self._destination(location, kind, format=None)

    def _destination(self, location: str, kind: str, format: str | None) -> Destination:
        destination = Destination.of(
            location,
            kind,
            format=format,
            run_id=self.settings.run_id,
            overwrite=self.settings.overwrite,
            spark=self.session_for_outputs(),
        )
        return self.checked(destination)

    def session_for_outputs(self) -> SparkSession | None:
        """The engine's session. With the local engine, an output that needs Spark takes the active session."""
        spark = self.engine.session()
        tables = list(filter(catalog.is_table, table_outputs(self.settings)))
        if spark is None and tables:
            for table in tables:
                catalog.name_parts(table)  # a faulty name needs no JVM to be refused
            # A session keeps the catalog that it starts with, so this must come before any remote output starts one.
            get_session(catalog=True, quiet=self._quiet)
        return spark

    def checked(self, destination: Destination) -> Destination:
        """Every table is checked before the rows are read, so that a long pass does not end in a refusal."""
        self.reserve(footprint.of_output(destination))
        check_destination(destination)
        self._destinations.append(destination)
        return destination

    def check_key_types(self, scans: Sequence[Scan]) -> None:
        """Refuse keys that could not be added to the runs in an output."""
        settings = self.settings
        # Keys that meet those of another type, or of a saved summary, may yet change theirs.
        is_only_rows = len(scans) == len(settings.input) + len(settings.unlabeled)
        if not (settings.run_id and is_only_rows) or len({scan.key_schema for scan in scans}) > 1:
            return
        row_spec = scans[0].row_spec
        named = [(row_spec.columns[at], key_type(row_spec.types[at])) for at in row_spec.keys]
        keys = pa.schema([(name, kind) for name, kind in named if name in settings.by])
        for destination in self._destinations:
            if destination.kind in ("summary", "estimates"):
                check_key_types(destination, keys)

    def reserve(self, output: Footprint) -> None:
        """Refuse an output that meets an input or an earlier output, and keep later outputs away from it."""
        summarized = [source for data in self._data if isinstance(data, Summary) for source in data.inputs]
        check_apart(output, [*self.inputs, *summarized], self._reserved)
        self._reserved.append(output)

    def open(self, data: Any, wanted: Sequence[str], numeric: Sequence[str]) -> AnySource:
        reading = replace(self.settings.reading(wanted, numeric), format=self.settings.input_format)
        reading = replace(reading, can_replan=not self._corrections.heads_mislead)
        return _with_nested_fields(self.engine.open(data, reading, self._corrections), wanted)

    def open_small(self, data: Any, wanted: Sequence[str], numeric: Sequence[str]) -> AnySource:
        """A side input, read on the driver. Flags about text apply to it, unless the main input is text too."""
        reading = self.settings.reading(wanted, numeric)
        if any(is_location(main) and _is_csv_or_excel(os.fspath(main)) for main in self.settings.input):
            reading = Reading(reading.wanted, reading.numeric, decimal=reading.decimal, sheet=reading.sheet)
        return _with_nested_fields(open_source(data, reading, self.engine.session()), wanted)

    @cached_property
    def model(self) -> ModelSource | None:
        given = None if self.settings.model is None else self._given_model()
        return learned_model(given) if self.settings.learn else given

    def _given_model(self) -> ModelSource:
        if self.settings.endpoint:
            return served_model(self.settings.model)
        source = find_model(self.settings.model, find_shipped)
        if self.settings.prompt and source.kind != "huggingface":
            raise PasError(f"prompt needs a Hugging Face language model or an endpoint, and not {source.name}.")
        return source

    @cached_property
    def model_options(self) -> ModelOptions:
        options = self.settings.model_options()
        if options.prompt is None:
            return options
        prompt = read_prompt(options.prompt, find_shipped)
        Template.parse(prompt, self.settings.features)  # a fault shows before any model is loaded
        return replace(options, prompt=prompt)

    def scan(self, source: AnySource, row_spec: RowSpec) -> Scan:
        """Add the model, and what earlier attempts have learned."""
        learned = self._corrections
        if row_spec.features:
            options = self.model_options
            options = replace(options, output_count=options.output_count or learned.output_count, shapes=learned.shapes)
            row_spec = replace(row_spec, model=self.model, options=options)
        return Scan(source, row_spec, split=not learned.cannot_cut_files)

    def forgo_replanning(self) -> None:
        """For a pass that runs after the job has returned, and so must read its files right the first time."""
        self._corrections = replace(self._corrections, heads_mislead=True)

    @property
    def surveys_dates(self) -> bool:
        return self._corrections.surveys_dates

    @property
    def is_retrying(self) -> bool:
        return self._corrections != Corrections()

    def until_settled(self, attempt: Callable[[], Outcome]) -> Outcome:
        """Run a pass, and again whenever a task finds one of its assumptions false."""
        while True:
            try:
                return attempt()
            except Replan as replan:
                corrections = self._corrections.with_news_from(replan.corrections)
                if corrections == self._corrections:
                    raise PasError(str(replan)) from None
                self._corrections = corrections
                log.info("Starting the pass again: %s.", str(replan).rstrip("."))


def _model_paths(model: Any) -> list[str]:
    """A model's bare path is on this machine. One that was sent by --files is found by its last name."""
    if not is_location(model) or os.fspath(model).startswith(HUB_PREFIX):
        return []
    path = os.fspath(model)
    shipped = None if os.path.exists(path) else find_shipped(path)
    return [path, shipped] if shipped else [path]


def _with_nested_fields(source: AnySource, wanted: Sequence[str]) -> AnySource:
    """List the wanted fields among the columns. A column that really has a dotted name comes first."""
    for name in wanted:
        if find_column(name, source.columns, source.name) is None and source.has_field(name):
            source.columns.append(name)
    return source


def _is_csv_or_excel(path: str) -> bool:
    return format_of(path) in ("csv", "xlsx")
