"""The `pas-spark` command."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING

from pas_spark.base.errors import ChangeFound, PasError
from pas_spark.base.logs import log

if TYPE_CHECKING:
    from pas_spark.settings import Settings

USER_ERROR = 2
CHANGED = 3
INTERRUPTED = 130
CLOSED_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        task(arguments)
    except PasError as error:
        if "--verbose" in arguments:
            import traceback

            traceback.print_exc()
        print(f"pas-spark: error: {error}", file=sys.stderr)
        return USER_ERROR
    except ChangeFound as change:
        print(change, file=sys.stderr)
        return CHANGED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # so that the flush at exit is quiet
        return CLOSED_PIPE
    return 0


def task(arguments: Sequence[str] | None = None) -> None:
    """The entry point of a Databricks wheel task, which must return on success and raise on failure."""
    # Imports wait until here, so that Ctrl-C during a slow one ends the command quietly too.
    from pas_spark.cli import flags
    from pas_spark.commands.idle_settings import log_idle_settings

    given = flags.parse(list(sys.argv[1:] if arguments is None else arguments))
    command = given.pop("command")
    verbose = given.pop("verbose")
    with _logging(verbose):
        if command == "demo":
            from pas_spark.cli.demo import run_demo

            run_demo(**given, quiet=not verbose)
            return
        configs = [_find_config(name) for name in given.pop("config") if name]
        settings = flags.to_settings(command, given, *configs)
        log_idle_settings(settings)
        if command == "check-gpu":
            _check_gpu(settings, quiet=not verbose)
        else:
            _run(settings, configs, quiet=not verbose, by_size=given.get("direct_read") is None)


def _check_gpu(settings: Settings, quiet: bool) -> None:
    from pas_spark.commands import check_gpu

    check = check_gpu.run(settings, quiet)
    print(*check.lines, sep="\n", flush=True)
    if check.fault:
        raise PasError(check.fault)
    print("The predictions agree.")


def _run(settings: Settings, configs: Sequence[str], quiet: bool, by_size: bool) -> None:
    from pas_spark.cli import printing
    from pas_spark.commands import ask
    from pas_spark.commands.alerts import raise_if_changed
    from pas_spark.commands.answers import QUESTIONS
    from pas_spark.commands.job import Job
    from pas_spark.commands.plan import draws_without_id, to_label_path

    command = settings.command
    if command in ("summarize", "refresh", "score"):
        settings.require("output")
    if command == "plan" and settings.id and not (draws_without_id(settings) or to_label_path(settings)):
        raise PasError(
            "With id, plan writes a sheet of rows to label. Say where: set to_label, as --to-label next.csv."
        )
    job = Job(settings, quiet=quiet, by_size=by_size, other_inputs=configs)
    outcome = ask.run(job, command) if command in QUESTIONS else import_module(f"pas_spark.commands.{command}").run(job)
    printing.show(outcome, settings, sys.stdout if settings.output is None else sys.stderr)
    raise_if_changed(outcome, settings)


def _find_config(name: str) -> str:
    from pas_spark.engines.spark.task import find_shipped
    from pas_spark.tables.session import get_session, launched_by_platform

    if os.path.exists(name) or not launched_by_platform():
        return name
    # In client mode a file sent by --files reaches the driver only when Spark starts. It may name catalog tables.
    get_session(catalog=True)
    return find_shipped(name) or name


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextmanager
def _logging(verbose: bool) -> Iterator[None]:
    handler = logging.StreamHandler(sys.stderr)
    earlier_level = log.level
    earlier_propagate = log.propagate
    handler.setFormatter(_Plain())
    log.addHandler(handler)
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(earlier_level)
        log.propagate = earlier_propagate
