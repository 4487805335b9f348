"""The command line's flags, made from the settings."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from pas_spark.base.converters import OneOf
from pas_spark.base.errors import PasError, did_you_mean
from pas_spark.base.version import __version__
from pas_spark.cli.config import read_config
from pas_spark.settings import DECLARATIONS, Settings, names_for, validate

COMMANDS = {
    "estimate": "Estimate each problem's mean, with an interval.",
    "rollup": "Estimate the mean for each value of some keys, or the overall mean.",
    "compare": "Estimate the differences between a key's values, and say which are real.",
    "rank": "Rank a key's values, with an interval for each rank.",
    "above": "Find the problems that are over a value.",
    "summarize": "Reduce rows to a summary that later runs can add up.",
    "score": "Run a model, and keep each row's predictions.",
    "backtest": "Hide labels, and measure each method's error and coverage.",
    "plan": "Choose where the next labels should go.",
    "check-gpu": "Check a GPU's predictions against the CPU's, and print rows a second.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PasError(f"{message}. See {self.prog} --help.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_flag(group: Any, name: str) -> None:
    declared = DECLARATIONS[name]
    default = f" (default: {declared.default})" if declared.default not in (None, [], {}, False) else ""
    options: dict[str, Any] = {"help": f"{declared.description}{default}", "default": argparse.SUPPRESS}
    if isinstance(declared.default, bool):
        options["action"] = argparse.BooleanOptionalAction
    elif name == "bounds":
        options |= {"nargs": 2, "metavar": ("LOW", "HIGH")}
    elif isinstance(declared.default, list | dict):
        options |= {"nargs": "+", "action": "extend"}
    elif isinstance(declared.convert, OneOf):
        options["metavar"] = "|".join(declared.convert.choices)
    group.add_argument(flag(name), **options)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pas-spark",
        description="Each group's mean from a few gold labels and many predictions.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pas-spark {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for command, text in COMMANDS.items():
        own = commands.add_parser(
            command, help=text, description=text, usage="%(prog)s [--config FILE] [flags]", allow_abbrev=False
        )
        own.add_argument("--config", help="A YAML file with these settings as keys. A flag beats it.")
        groups: dict[str, Any] = {}
        for name in names_for(command):
            if DECLARATIONS[name].group not in groups:
                groups[DECLARATIONS[name].group] = own.add_argument_group(DECLARATIONS[name].group)
            _add_flag(groups[DECLARATIONS[name].group], name)
    demo = commands.add_parser(
        "demo", help="Score a million synthetic rows, and compare the estimators with the truth."
    )
    demo.add_argument(
        "--output", default="out/demo", help="A folder for the rows, model, estimates and report (default: out/demo)"
    )
    demo.add_argument("--problems", type=int, default=2000, help="Each has 500 rows (default: 2000)")
    demo.add_argument("--engine", choices=["spark", "local"], help="spark wherever pyspark is installed")
    for own in commands.choices.values():
        own.add_argument("--verbose", action="store_true", help="Show Spark's log, and a traceback with an error.")
    return parser


def parse(arguments: list[str]) -> dict[str, Any]:
    parser = build_parser()
    known, unknown = parser.parse_known_args(arguments)
    if known.command is None:
        raise PasError(f"Give a command: demo, {', '.join(COMMANDS)}. See pas-spark --help.")
    if unknown:
        flags = [flag(name) for name in ("config", *names_for(known.command))] if known.command in COMMANDS else []
        hint = did_you_mean(unknown[0].partition("=")[0], flags)
        raise PasError(f"{known.command} does not take {unknown[0]}.{hint} See pas-spark {known.command} --help.")
    return vars(known)


def to_settings(command: str, given: dict[str, Any], config: str | None) -> Settings:
    """One config can serve several commands: each takes the keys that it has."""
    values = {
        name: value for name, value in (read_config(config) if config else {}).items() if name in names_for(command)
    }
    if "label_map" in given:
        if wrong := [pair for pair in given["label_map"] if "=" not in pair]:
            raise PasError(f"--label-map takes NAME=NUMBER, not {wrong[0]!r}.")
        given = given | {"label_map": dict(pair.rsplit("=", 1) for pair in given["label_map"])}
    return validate(command, values | given)
