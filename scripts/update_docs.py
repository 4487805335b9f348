"""Rewrite the generated parts of the docs: the reference's settings, the API page, and each example's output.

An example is a `sh` or `python` block. Its output is the `text` block that follows it directly. The tests compare.
"""

import argparse
import inspect
import io
import logging
import os
import re
import subprocess
import sys
import tempfile
import textwrap
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pas_spark
from pas_spark.results.answers import Changes, Comparison, Exceedance, Ranking, Rollup
from pas_spark.results.strengths import Strengths
from pas_spark.settings import COMMAND_GROUPS, DECLARATIONS, TASKS, names_for
from pas_spark.stats.posterior import Posterior

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = ROOT / "docs" / "reference.md"
API_PAGE = ROOT / "docs" / "api.md"
EXAMPLE = re.compile(r"^(```(sh|python)\n((?:(?!```).*\n)*)```\n)(?:\n```text\n((?:(?!```).*\n)*)```\n)?", re.MULTILINE)
# These build environments. CI's stages demo and quick run the first two, and tests/jobs/test_install.py the third.
RUN_ELSEWHERE = ("scripts/demo.sh", "scripts/test.sh", "pip install")
_SETTINGS = re.compile(r"(?<=<!-- settings -->\n).*(?=<!-- end of settings -->)", re.DOTALL)
_API = re.compile(r"(?<=<!-- api -->\n).*(?=<!-- end of api -->)", re.DOTALL)

_PUBLIC_FUNCTIONS = (
    "estimate",
    "summarize",
    "refresh",
    "load_summary",
    "score",
    "backtest",
    "plan",
    "read_diagnostics",
)
_TABLE = "table diagnostics to_pandas to_arrow to_spark write"
# The members that users may rely on. The classes have others, which only the package itself uses.
_PUBLIC_CLASSES: dict[type, str] = {
    pas_spark.Result: f"{_TABLE} summary posterior rollup compare rank strengths above changes describe report figures",
    Rollup: _TABLE,
    Comparison: _TABLE,
    Ranking: _TABLE,
    Strengths: _TABLE,
    Exceedance: _TABLE,
    Changes: _TABLE,
    Posterior: "mean variance interval draws weighted_sums",
    pas_spark.Summary: "merge counts to_pandas to_arrow write",
    pas_spark.Scores: "data diagnostics to_pandas to_arrow to_spark",
    pas_spark.Backtest: f"{_TABLE} report figures",
    pas_spark.Plan: f"{_TABLE} rows cells",
    pas_spark.Model: "module preprocess",
    pas_spark.PasError: "",
    pas_spark.ChangeFound: "",
}


def settings_tables() -> str:
    lines = []
    for task in dict.fromkeys(TASKS.values()):
        lines += ["", f"### {task}", "", "| Setting | Default | Meaning | Commands |", "|---|---|---|---|"]
        for name, declared in DECLARATIONS.items():
            if TASKS[declared.group] == task:
                default = f"`{declared.default_text}`" if declared.default_text else ""
                meaning = declared.meaning("`").replace(" | ", ", ").replace("*", r"\*")
                setting = f"`{name}` …" if declared.takes_several else f"`{name}`"
                lines.append(f"| {setting} | {default} | {meaning} | {_commands(name)} |")
    return "\n".join(lines) + "\n\n"


def _commands(name: str) -> str:
    taking = [command for command in COMMAND_GROUPS if name in names_for(command)]
    others = [command for command in COMMAND_GROUPS if command not in taking]
    if len(others) > len(taking):
        return ", ".join(taking)
    return f"all but {', '.join(others)}" if others else "all"


def with_settings(text: str) -> str:
    return _SETTINGS.sub(lambda _: settings_tables(), text)


def with_api(text: str) -> str:
    return _API.sub(lambda _: api_reference(), text)


def api_reference() -> str:
    blocks = ["## Functions"]
    for name in _PUBLIC_FUNCTIONS:
        blocks += _function_blocks(getattr(pas_spark, name))
    blocks.append("## Classes")
    described: dict[str, str] = {}
    for kind, members in _PUBLIC_CLASSES.items():
        blocks += [f"### {kind.__name__}", *_docstring_blocks(kind)]
        entries = "\n".join(_member_entry(kind, name) for name in members.split())
        if entries in described:
            blocks.append(f"It has the members of [{described[entries]}](#{described[entries].lower()}).")
        elif entries:
            described[entries] = kind.__name__
            blocks.append(entries)
    return "\n" + "\n\n".join(blocks) + "\n\n"


def _function_blocks(function: Any) -> list[str]:
    """A function's settings are only named, since the reference describes each of them once."""
    parameters = inspect.signature(function).parameters.values()
    settings = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY and one.name in DECLARATIONS]
    blocks = [f"### {function.__name__}", f"    pas_spark.{_call(function, settings)}"]
    blocks += _docstring_blocks(function, settings)
    if settings:
        blocks.append(textwrap.fill(f"**Settings:** {', '.join(f'`{name}`' for name in settings)}.", 120))
    return blocks


def _call(function: Any, settings: Sequence[str] = ()) -> str:
    """The function's name and signature, with the word "settings" in place of those."""
    signature = inspect.signature(function)
    words: list[str] = []
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.name not in ("self", "cls", *settings):
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            words.append(f"{parameter.name}: {parameter.annotation}{default}")
    if settings:
        words.append("<settings>")
    return f"{function.__name__}({', '.join(words)}) -> {signature.return_annotation}"


def _docstring_blocks(owner: Any, left_out: Sequence[str] = ()) -> list[str]:
    """A docstring's paragraphs as Markdown. Entries such as those under `Args` become a list, less `left_out`."""
    blocks = []
    for paragraph in re.split(r"\n\n(?! )", inspect.getdoc(owner) or ""):
        section = re.fullmatch(r"(\w+):\n(.*)", paragraph, re.DOTALL)
        if section is None:
            blocks.append(textwrap.indent(paragraph, "    ") if paragraph.startswith(">>>") else paragraph)
        elif section[1] in ("Args", "Attributes", "Raises"):
            entries = (entry.partition(":") for entry in re.split(r"\n(?=\S)", textwrap.dedent(section[2])))
            items = [f"- `{name}`: {' '.join(text.split())}" for name, _, text in entries if name not in left_out]
            blocks += [f"**{section[1]}:**", "\n".join(items)]
        elif ">>>" in section[2]:
            blocks += [f"**{section[1]}:**", section[2]]
        else:
            blocks.append(f"**{section[1]}:** {textwrap.dedent(section[2])}")
    return [block for block in blocks if block]


def _member_entry(kind: type, name: str) -> str:
    """One item of a list: a method, a property or a field, with its docstring."""
    for base in kind.__mro__:
        if name in inspect.get_annotations(base):
            return f"- `{name}: {inspect.get_annotations(base)[name]}`"
    member = getattr(kind, name)
    getter = getattr(member, "fget", None) or getattr(member, "func", None)  # of a property or a cached one
    heading = f"{name}: {inspect.signature(getter).return_annotation}" if getter else _call(member)
    description = textwrap.indent("\n\n".join(_docstring_blocks(member)), "  ")
    return f"- `{heading}`\\\n{description}" if description else f"- `{heading}`"


def with_outputs(text: str, folder: Path) -> str:
    """Run a page's examples in turn, in an empty folder that has the checkout's examples and jobs."""
    for name in ("conf", "docs", "jobs"):
        (folder / name).symlink_to(ROOT / name)
    scope: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        block, language, code = example.group(1, 2, 3)
        if all(line.startswith(RUN_ELSEWHERE) for line in code.splitlines()):
            return example[0]
        printed = _run_shell(code, folder) if language == "sh" else _run_python(code, folder, scope)
        printed = "\n".join(line.rstrip() for line in printed.replace(f"{folder}/", "").splitlines()).strip("\n")
        return block + (f"\n```text\n{printed}\n```\n" if printed else "")

    return EXAMPLE.sub(run, text)


def _run_shell(code: str, folder: Path) -> str:
    # A Spark session of the caller must not look like one of the example's.
    environment = {name: value for name, value in os.environ.items() if "SPARK" not in name}
    environment |= {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "PYTHONUNBUFFERED": "1"}
    environment |= {"SPARK_LOCAL_IP": "127.0.0.1"}
    command = ["bash", "-ec", f"exec 2>&1\n{code}"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900)
    if done.returncode:
        raise RuntimeError(f"This example failed:\n{code}\n{done.stdout}")
    # Progress is logged only when a pass is slow.
    return re.sub(r"(?m)^(Working: |[\d,]+ (of [\d,]+ )?\w+ done).*\n", "", done.stdout)


def _run_python(code: str, folder: Path, scope: dict[str, Any]) -> str:
    before = Path.cwd()
    printed = io.StringIO()
    log = logging.getLogger("pas_spark")
    warnings = logging.StreamHandler(printed)
    warnings.setLevel(logging.WARNING)
    os.chdir(folder)
    log.addHandler(warnings)
    try:
        with redirect_stdout(printed):
            exec(code, scope)
    finally:
        log.removeHandler(warnings)
        os.chdir(before)
    return printed.getvalue()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    for page in parser.parse_args().pages:
        with tempfile.TemporaryDirectory() as folder:
            page.write_text(with_outputs(with_api(with_settings(page.read_text())), Path(folder)))


if __name__ == "__main__":
    main()
