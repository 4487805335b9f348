"""Write each setting of settings.py into the public functions, as a typed keyword, and into the reference.

Run it after adding or changing a setting or a method. A test fails until then.
"""

import json
import re
import textwrap
from pathlib import Path

from pas_spark.base import converters
from pas_spark.base.declarations import Declaration
from pas_spark.settings import DECLARATIONS, TASKS, names_for
from pas_spark.stats.methods import METHODS

API = Path(__file__).resolve().parent.parent / "pas_spark" / "api.py"
_WIDTH = 120
_FUNCTIONS = ("estimate", "summarize", "refresh", "load_summary", "score", "backtest", "plan")
_KEYWORDS_OF_LOAD_SUMMARY = ["since", "until", "engine"]
_REQUIRED = {"score": ("features",)}

_TYPE_OF_CONVERTER = {
    converters.text: "str",
    converters.switch: "bool",
    converters.upper_limit: "int",
    converters.miss_rate: "float",
    converters.ListOf(converters.text): "Names",
}


def keywords_of(function: str) -> list[str]:
    """In the order of the help, except that the seldom needed settings for reading files come last."""
    if function == "load_summary":
        return _KEYWORDS_OF_LOAD_SUMMARY
    groups = sorted(TASKS, key=lambda group: TASKS[group] == TASKS["input"])
    names = [name for name in names_for(function) if name != "input"]
    return sorted(names, key=lambda name: groups.index(DECLARATIONS[name].group))


def with_keywords(source: str) -> str:
    """The source of api.py, with its generated parts as the declarations have them."""
    method_names = "".join(f'    "{name}",\n' for name in (*METHODS, "all"))
    source = _replaced(source, r"^(MethodName = Literal\[)[^\]]*", f"\n{method_names}")
    for function in _FUNCTIONS:
        names = keywords_of(function)
        required = _REQUIRED.get(function, ())
        parameters = "".join(_parameter(name, is_required=name in required) for name in names)
        source = _replaced(source, rf"^(def {function}\(\n(?:.+\n)*?    \*,\n)(?:    .+\n)*", parameters)
        up_to_data = rf"^(def {function}\(\n(?:.*\n)*?    Args:\n +data: .+\n(?: {{12}}.+\n)*)"
        source = _replaced(source, rf"{up_to_data}(?:.+\n)*", "".join(map(_args_entry, names)))
    return source


def _replaced(source: str, pattern: str, text: str) -> str:
    """Keep the pattern's one group, and put `text` in place of the rest of its match."""
    source, count = re.subn(pattern, lambda match: match[1] + text, source, count=1, flags=re.MULTILINE)
    if not count:
        raise ValueError(f"Nothing in {API.name} matches {pattern}")
    return source


def _type_of(name: str, declared: Declaration) -> str:
    convert = declared.convert
    if declared.accepts:
        return declared.accepts
    if isinstance(convert, converters.OneOf):
        return f"Literal[{', '.join(map(json.dumps, convert.choices))}]"
    if isinstance(convert, converters.Whole):
        return "int"
    if isinstance(convert, converters.Number):
        return "float"
    if isinstance(convert, converters.ListOf) and isinstance(convert.item, converters.Number):
        return "Numbers"
    if convert not in _TYPE_OF_CONVERTER:
        raise ValueError(f"The converter of {name} does not tell its type. Declare it with `accepts`.")
    return _TYPE_OF_CONVERTER[convert]


def _default_of(declared: Declaration) -> str:
    """As Python source. A list of one is its item, and an empty one is None, so that no default can be changed."""
    default = declared.default
    if declared.takes_several:
        default = default[0] if len(default) == 1 else tuple(default) or None
    return json.dumps(default) if isinstance(default, str) else repr(default)


def _parameter(name: str, is_required: bool) -> str:
    declared = DECLARATIONS[name]
    kind = _type_of(name, declared)
    if is_required:
        return f"    {name}: {kind},\n"
    optional = kind if kind in ("object", "Data") else f"{kind} | None"
    return f"    {name}: {optional} = {_default_of(declared)},\n"


def _args_entry(name: str) -> str:
    text = f"{name}: {DECLARATIONS[name].description}"
    return textwrap.fill(text, _WIDTH, initial_indent=" " * 8, subsequent_indent=" " * 12) + "\n"


def main() -> None:
    from update_docs import REFERENCE, with_settings

    API.write_text(with_keywords(API.read_text()))
    REFERENCE.write_text(with_settings(REFERENCE.read_text()))


if __name__ == "__main__":
    main()
