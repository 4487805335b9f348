"""The help: an example, then the flags by task. The rarer ones are only named, until --help-all."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

from pas_spark.settings import DECLARATIONS, TASKS, names_for
from pas_spark.stats.methods import DEFAULT, METHODS

_WIDTH = 100
_FLAG_WIDTH = 26
_COLUMNS = "--input ratings.csv --by system aspect --label score --prediction judge_large"


@dataclass(frozen=True)
class Command:
    purpose: str
    example: str
    explained: tuple[str, ...] = ()  # flags that its short help explains, beside the usual ones


COMMANDS = {
    "estimate": Command(
        "Estimate each group's mean, with an interval.", f"{_COLUMNS} --report report.html", ("metric", "report")
    ),
    "rollup": Command(
        "Estimate the overall mean, or the mean for each value of some keys.", f"{_COLUMNS} --to system", ("to",)
    ),
    "compare": Command(
        "Estimate the differences between a key's values, and say which are real.",
        f"{_COLUMNS} --key system --baseline atlas",
        ("key", "within", "baseline"),
    ),
    "rank": Command(
        "Rank a key's values, with an interval for each rank.", f"{_COLUMNS} --key system", ("key", "within")
    ),
    "strengths": Command(
        "Rate the players of head-to-head matches.",
        "--input battles.csv --by model_a model_b --label a_won --prediction judge",
        ("key", "within"),
    ),
    "above": Command("Find the groups that are over a value.", f"{_COLUMNS} --value 4", ("value",)),
    "changes": Command(
        "Compare each period with those before it, and say which have changed.",
        "--input summaries --time run_id --to country --fail-on-change",
        ("time", "period", "to", "window", "false_alarm_rate", "fail_on_change"),
    ),
    "plan": Command(
        "Choose where the next labels should go.",
        f"{_COLUMNS} --id item --budget 500 --output plan.csv",
        ("id", "budget", "width", "to_label"),
    ),
    "backtest": Command(
        "Hide labels, and measure each method's error and coverage.",
        f"{_COLUMNS} --fraction 0.2",
        ("fraction", "splits", "report"),
    ),
    "summarize": Command(
        "Reduce rows to a summary that later runs can add up.", f"{_COLUMNS} --output summaries --run-id 2026-12-20"
    ),
    "refresh": Command(
        "Summarise each run of saved scores again, with the labels that have come since.",
        "--input scores --by product --label stars --labels gold.csv --id review --since 2026-12-01 --output summaries",
        ("labels", "id", "since", "until"),
    ),
    "score": Command(
        "Run a model, and keep each row's predictions.",
        "--input reviews.parquet --model rater.pt2 --features embedding --output scores",
        ("output_mode", "keep", "prediction_name"),
    ),
    "check-gpu": Command(
        "Check a GPU's predictions against the CPU's, and print rows a second.",
        "--input reviews.parquet --model my-bert --features text",
        ("device", "check_rows"),
    ),
}
DEMO = "Score a million made-up rows, and compare the estimates with the truth."
_USUAL = (
    "input", "by", "label", "prediction", "row_weight", "label_probability", "strata", "bands", "cluster",
    "model", "features", "method", "alpha", "output", "run_id",
)  # fmt: skip
_GENERAL = {
    "--config FILE": "A YAML file with these settings as keys. A flag beats it.",
    "--verbose": "Show Spark's log, and a traceback with an error.",
    "--help-all": "Explain every flag.",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def overview() -> str:
    purposes = {name: command.purpose for name, command in COMMANDS.items()} | {"demo": DEMO}
    return _joined(
        _example("estimate"),
        ["pas-spark gives each group's mean from a few gold labels and many predictions."],
        ["Commands:", *(f"  {name:11}{purpose}" for name, purpose in purposes.items())],
        _methods(),
        ["pas-spark COMMAND --help lists a command's flags, and pas-spark --version gives the version."],
    )


def command_help(command: str, explains_all: bool) -> str:
    names = names_for(command)
    explained = names if explains_all else [*_USUAL, *COMMANDS[command].explained]
    sections = [_example(command), [COMMANDS[command].purpose]]
    for task in dict.fromkeys(TASKS.values()):
        names_of_task = [name for name in names if TASKS[DECLARATIONS[name].group] == task]
        if names_of_task:
            sections.append([f"{task}:", *_flag_lines(names_of_task, explained)])
    sections.append(["General:", *(line for usage, meaning in _GENERAL.items() for line in _entry(usage, meaning))])
    if "method" in names:
        sections.append(_methods())
    return _joined(*sections)


def _flag_lines(names: list[str], explained: list[str]) -> list[str]:
    """An entry for each flag that is explained, and then the bare names of the others."""
    lines = [line for name in names if name in explained for line in _entry(_usage(name), _meaning(name))]
    others = " ".join(flag(name) for name in names if name not in explained)
    start = "  also: " if lines else "  "
    return lines + _wrapped(others, start, len(start))


def _example(command: str) -> list[str]:
    # A NUL stands for each blank at which no line may break, so that a flag stays with its values.
    flags = COMMANDS[command].example.replace(" ", "\0").replace("\0--", " --")
    lines = textwrap.wrap(f"pas-spark {command} {flags}", _WIDTH - 8, break_on_hyphens=False)
    return ["Example:", "  " + " \\\n      ".join(lines).replace("\0", " ")]


def _methods() -> list[str]:
    others = ", ".join(name for name in METHODS if name != DEFAULT)
    return ["Methods:", *_wrapped(f"{DEFAULT} is the default. The others, from the paper: {others}.", "  ", 2)]


def _usage(name: str) -> str:
    declared = DECLARATIONS[name]
    if isinstance(declared.default, bool):
        return f"{flag(name)}, --no{flag(name)[1:]}"
    if name == "bounds":
        return f"{flag(name)} LOW HIGH"
    return f"{flag(name)} X ..." if declared.takes_several or name == "label" else f"{flag(name)} X"


def _meaning(name: str) -> str:
    declared = DECLARATIONS[name]
    return declared.meaning() + (f" Default: {declared.default_text}." if declared.default_text else "")


def _entry(usage: str, meaning: str) -> list[str]:
    if len(usage) + 3 > _FLAG_WIDTH:
        return [f"  {usage}", *_wrapped(meaning, " " * _FLAG_WIDTH, _FLAG_WIDTH)]
    return _wrapped(meaning, f"  {usage}".ljust(_FLAG_WIDTH), _FLAG_WIDTH)


def _wrapped(text: str, start: str, indent: int) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=start, subsequent_indent=" " * indent, break_on_hyphens=False)


def _joined(*sections: list[str]) -> str:
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"
