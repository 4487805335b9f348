"""The command line's flags, made from the settings."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

from pas_spark.base.errors import PasError, did_you_mean, listed
from pas_spark.base.version import __version__
from pas_spark.cli.config import read_config
from pas_spark.cli.help import COMMANDS, DEMO, command_help, flag, overview
from pas_spark.settings import DECLARATIONS, Settings, converted, label_map_of, names_for, validate

_SEEN = "flags seen"  # where `_Once` keeps its notes among the parsed values


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PasError(f"{message}. See {self.prog} --help.")


class _Show(argparse.Action):
    """Prints what `const` gives, and exits."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        print(self.const(), end="")
        parser.exit()


def _add_help(parser: argparse.ArgumentParser, text: Callable[[], str], *flags: str) -> None:
    parser.add_argument(*flags, action=_Show, const=text, nargs=0, default=argparse.SUPPRESS)


class _Once(argparse.Action):
    """Stores a flag's value. The flag may come again, but only with the same value."""

    def __call__(
        self, parser: argparse.ArgumentParser, given: argparse.Namespace, value: Any, typed: Any = None
    ) -> None:
        if self.nargs == 0:
            value = typed == flag(self.dest)  # and not its --no- form
        seen = vars(given).setdefault(_SEEN, set())
        if self.dest in seen and not _agree(self.dest, getattr(given, self.dest), value):
            if self.nargs == 0:
                raise PasError(f"{' and '.join(self.option_strings)} are both given. Keep one.")
            raise PasError(
                f"{flag(self.dest)} is given twice, as {getattr(given, self.dest)!r} and as {value!r}, and it takes "
                "one value. Keep one, or run the command once for each."
            )
        seen.add(self.dest)
        setattr(given, self.dest, value)


def _agree(name: str, first: Any, second: Any) -> bool:
    """Whether two values of a setting mean the same, as 0.1 and 0.10 do."""
    return bool(first == second or (name in DECLARATIONS and converted(name, first) == converted(name, second)))


def _add_flag(parser: argparse.ArgumentParser, name: str) -> None:
    declared = DECLARATIONS[name]
    if isinstance(declared.default, bool):
        parser.add_argument(flag(name), flag(f"no_{name}"), action=_Once, nargs=0, default=argparse.SUPPRESS)
    elif declared.takes_several or name == "label":
        parser.add_argument(flag(name), action="extend", nargs="+", default=argparse.SUPPRESS)
    else:
        parser.add_argument(flag(name), action=_Once, nargs=2 if name == "bounds" else None, default=argparse.SUPPRESS)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pas-spark", allow_abbrev=False, add_help=False)
    _add_help(parser, overview, "-h", "--help")
    parser.add_argument("--version", action="version", version=f"pas-spark {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for command in COMMANDS:
        subparser = commands.add_parser(command, allow_abbrev=False, add_help=False)
        _add_help(subparser, partial(command_help, command, False), "-h", "--help")
        _add_help(subparser, partial(command_help, command, True), "--help-all")
        subparser.add_argument("--config", action="append", default=[])
        for name in names_for(command):
            _add_flag(subparser, name)
        if "output" in names_for(command):
            subparser.add_argument(
                "--no-output", dest="output", action="store_const", const=None, default=argparse.SUPPRESS
            )
    demo = commands.add_parser("demo", description=DEMO, usage="pas-spark demo --output out/demo")
    demo.add_argument(
        "--output", action=_Once, default="out/demo", help="A folder for the rows, model, estimates and report."
    )
    demo.add_argument(
        "--groups", "--problems", action=_Once, type=int, default=2000, help="Each has 500 rows. Default: 2000."
    )
    demo.add_argument(
        "--engine", action=_Once, choices=["spark", "local"], help="By default Spark, if pyspark is installed."
    )
    for subparser in commands.choices.values():
        subparser.add_argument(
            "--verbose", action="store_true", help="Show Spark's log, and a traceback with an error."
        )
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
    return {name: value for name, value in vars(known).items() if name != _SEEN}


def to_settings(command: str, given: dict[str, Any], *configs: str) -> Settings:
    """A flag beats a config's key. One config can serve several commands: each takes the keys that it has."""
    if "label_map" in given:
        given = given | {"label_map": _label_map(_pairs(given["label_map"]))}
    from_config = _merged(configs, [name for name in names_for(command) if name not in given])
    return validate(command, from_config | given, from_config)


def _pairs(words: list[str]) -> list[tuple[str, str]]:
    pairs = []
    for word in words:
        name, equals, number = word.rpartition("=")
        if not equals:
            raise PasError(f"--label-map takes NAME=NUMBER, not {word!r}.")
        pairs.append((name, number))
    return pairs


def _label_map(pairs: Sequence[tuple[str, Any]]) -> dict[str, float]:
    try:
        return label_map_of(pairs)
    except ValueError as reason:
        shown = " ".join(f"{name}={number}" for name, number in pairs)
        raise PasError(f"Setting label_map cannot be {listed([shown])}: {reason}.") from None


def _merged(configs: Sequence[str], names: list[str]) -> dict[str, Any]:
    """These keys of several configs. As with a repeated flag, lists add up, and single values must agree."""
    values: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for config in configs:
        for name, value in read_config(config).items():
            if name not in names or value is None:
                continue
            if name not in values:
                values[name] = value
                origins[name] = config
            elif name == "label_map":
                values[name] = _label_map([*converted(name, values[name]).items(), *converted(name, value).items()])
            elif DECLARATIONS[name].takes_several:
                earlier = _as_list(values[name])
                values[name] = earlier + [item for item in _as_list(value) if item not in earlier]
            elif not _agree(name, values[name], value):
                raise PasError(
                    f"The configs disagree on {name}: {origins[name]} has {values[name]!r}, and {config} has "
                    f"{value!r}. Remove one, or settle it with {flag(name)}."
                )
    return values


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
