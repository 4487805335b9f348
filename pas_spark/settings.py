"""Every setting, once: the keywords, the flags and the config keys all come from here."""

from __future__ import annotations

import codecs
import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from pas_spark.base.errors import PasError, did_you_mean, listed, redact
from pas_spark.outputs.destination import checked_run_id
from pas_spark.scoring.spec import ModelOptions
from pas_spark.stats.methods import DEFAULT, METHODS


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str | Mapping) else [value]


def _as_text(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return str(value) if isinstance(value, int) or hasattr(value, "isoformat") else value


def _as_inputs(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


Text = Annotated[str, BeforeValidator(_as_text)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Names = Annotated[list[Text], BeforeValidator(_as_list)]
Inputs = Annotated[list[Any], BeforeValidator(_as_inputs)]
Fractions = Annotated[list[Annotated[float, Field(gt=0, lt=1)]], BeforeValidator(_as_list)]


def _setting(group: str, default: Any, text: str, **limits: Any) -> Any:
    return Field(default, description=text, json_schema_extra={"group": group}, **limits)


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    input: Inputs = _setting("input", [], "Rows or saved summaries: a file, folder, pattern or table:name. Repeats.")
    input_format: Literal["parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"] | None = _setting(
        "input", None, "The format of the input, where its suffix does not tell."
    )
    encoding: str | None = _setting("input", None, "The encoding of text files. Guessed for each file.")
    delimiter: str | None = _setting("input", None, "One character, or tab. Guessed for each file.")
    decimal: Literal[".", ","] | None = _setting("input", None, "The decimal mark in text. Guessed for each column.")
    header_row: int | None = _setting("input", None, "The row that names the columns, from 1. Guessed.", ge=1)
    sheet: Text | None = _setting("input", None, "The sheet of a workbook. By default, the one with the columns.")
    on_invalid: Literal["error", "drop"] = _setting("input", "error", "What a row that cannot be used does.")
    engine: Literal["spark", "local"] | None = _setting(
        "input", None, "For a path, spark wherever pyspark is installed. Data in memory stays local."
    )
    partitions: int | None = _setting("input", None, "The number of Spark tasks. Chosen from the data.", ge=1)
    direct_read: bool = _setting("input", True, "Let Python workers open Parquet files themselves.")

    by: Names = _setting("columns", [], "The key column of a problem. Repeats.")
    label: Text | None = _setting("columns", None, "The gold label column, empty on unlabelled rows.")
    prediction: Names = _setting("columns", [], "A prediction column. Repeats.")
    covariates: Names = _setting("columns", [], "A column that is constant in each problem, to shrink along. Repeats.")
    label_map: dict[Text, Number] = _setting("columns", {}, "Numbers for named classes, as NAME=NUMBER. Repeats.")
    missing_labels: Names = _setting("columns", [], "A label value that means no label, such as -1. Repeats.")
    unlabeled: Inputs = _setting("columns", [], "A second table, of unlabelled rows. Repeats.")
    labels: Inputs = _setting("columns", [], "A sheet of gold labels, joined to the input by id. Repeats.")
    id: Text | None = _setting("columns", None, "The column that identifies an item.")
    max_problems: int = _setting("columns", 5_000_000, "Refuse more problems than this.", ge=1)

    model: Any = _setting(
        "model", None, "A .pt2 or TorchScript file, package.module:factory, or a Hugging Face folder or hub name."
    )
    features: Names = _setting("model", [], "A column that the model reads. Repeats.")
    feature_kind: Literal["auto", "numbers", "text", "image", "raw"] = _setting(
        "model", "auto", "What the features are. Image paths for a model file need image."
    )
    output_mode: Literal["raw", "sigmoid", "expected", "top", "probability"] | None = _setting(
        "model", None, "How the model's outputs become a number. A single output is raw by default."
    )
    output_count: int | None = _setting(
        "model", None, "How many predictions a raw or sigmoid model gives. Found from the first batch.", ge=1, le=32
    )
    class_values: Annotated[list[Number], BeforeValidator(_as_list)] = _setting(
        "model", [], "Each class's value, for expected and top."
    )
    classes: Names = _setting("model", [], "The classes whose probabilities add up, by position from 0 or by name.")
    softmax: bool = _setting("model", True, "Treat class scores as logits. Turn it off if they are probabilities.")
    max_length: int | None = _setting("model", None, "Cut texts at this many tokens, if the model takes more.", ge=4)
    image_size: int = _setting(
        "model", 224, "The side of an image, for a model with no preprocessing of its own.", ge=1
    )
    batch_size: int | None = _setting(
        "model", None, "The most rows in a model batch. Chosen by feature and device.", ge=1
    )
    device: Literal["auto", "cpu", "cuda"] = _setting("model", "auto", "auto takes a GPU where there is one.")
    precision: Literal["auto", "fp32", "bf16", "fp16"] = _setting(
        "model", "auto", "The type that the model computes in. auto keeps the model's own."
    )

    method: Names = _setting(
        "estimation", [], f"An estimator, or all. Repeats. The default is {DEFAULT}; a backtest tries all."
    )
    estimand: Literal["process", "unlabeled", "table"] = _setting("estimation", "process", "Whose mean is wanted.")
    alpha: float = _setting("estimation", 0.1, "Intervals cover 1 - alpha.", gt=0, lt=1)
    bounds: tuple[float, float] | None = _setting("estimation", None, "The lowest and highest possible label.")
    moments: Literal["pooled", "per_problem", "known"] = _setting(
        "estimation", "pooled", "Where the paper's shrinkage methods get their variances."
    )
    known_moments: Any = _setting(
        "estimation", None, "A table of the keys with sigma2, tau2 and gamma, for moments known."
    )

    since: Text | None = _setting("summaries", None, "Use saved summaries whose run id is this or later, as text.")
    until: Text | None = _setting("summaries", None, "Use saved summaries whose run id is this or earlier, as text.")

    output: Text | None = _setting(
        "output", None, "A Parquet folder, a .csv file, table:name, or - for standard output."
    )
    output_format: Literal["parquet", "csv", "jsonl", "orc", "delta"] | None = _setting(
        "output", None, "The format of the output, where its suffix does not tell."
    )
    run_id: Text | None = _setting("output", None, "Adds a run_id column. A rerun replaces just this run's rows.")
    overwrite: bool = _setting("output", False, "Replace earlier output of this job.")

    report: Text | None = _setting("report", None, "Write a self-contained HTML page here.")

    keep: Names = _setting(
        "score", [], "A column to copy beside the predictions. Repeats. By default all but the features."
    )
    prediction_name: Text = _setting("score", "prediction", "The name of the new column.")

    fraction: Fractions = _setting("backtest", [0.2], "The share of labels left visible. Repeats.", min_length=1)
    splits: int = _setting("backtest", 200, "Random splits for each fraction.", ge=2)
    seed: int = _setting("random", 0, "The seed of the random draws.", ge=0)

    budget: int | None = _setting("plan", None, "How many more labels can be bought.", ge=0)
    width: float | None = _setting(
        "plan", None, "In place of a budget: the interval width to reach in each problem.", gt=0
    )
    to_label: Text | None = _setting("plan", None, "With id, the file of rows to label. By default beside the output.")

    @field_validator("method")
    @classmethod
    def _known_methods(cls, names: list[str]) -> list[str]:
        for name in names:
            if name not in (*METHODS, "all"):
                raise ValueError(
                    f"there is no method {name!r}.{did_you_mean(name, METHODS)} The methods are {', '.join(METHODS)}"
                )
        return list(dict.fromkeys(names))

    @field_validator("run_id", "since", "until")
    @classmethod
    def _plain_run_id(cls, text: str | None) -> str | None:
        return checked_run_id(text)

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, text: str | None) -> str | None:
        text = "\t" if text in ("tab", "\\t") else text
        if text is not None and (len(text) != 1 or not text.isascii() or text in '"\r\n\0'):
            raise ValueError("give one ASCII character, such as ; or the word tab")
        return text

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and "".encode(name)[:0].decode(name) + codecs.lookup(name).name
        except LookupError:
            raise ValueError("there is no such encoding. Try utf-8, utf-16 or windows-1252") from None

    @field_validator("bounds")
    @classmethod
    def _ordered(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        if bounds is not None and not bounds[0] < bounds[1]:
            raise ValueError("give the lower bound and then a higher one")
        return bounds

    @model_validator(mode="after")
    def _consistent(self) -> Settings:
        has_model = self.model is not None
        rules = {
            "model needs features: the columns that it reads": has_model and not self.features,
            "features needs a model": bool(self.features) and not has_model,
            "output_mode needs a model": self.output_mode is not None and not has_model,
            "labels needs id: the column that joins them to the items": bool(self.labels) and self.id is None,
            "give labels or unlabeled, not both": bool(self.labels and self.unlabeled),
            "moments known and known_moments go together": (self.moments == "known")
            != (self.known_moments is not None),
            "output_mode probability and classes go together": (self.output_mode == "probability")
            != bool(self.classes),
            "class_values needs output_mode expected or top": bool(self.class_values)
            and self.output_mode not in ("expected", "top"),
        }
        for rule, broken in rules.items():
            if broken:
                raise ValueError(rule)
        return self

    def require(self, *names: str) -> None:
        if missing := [name for name in names if getattr(self, name) in (None, [])]:
            flags = " and ".join(f"--{name.replace('_', '-')}" for name in missing)
            raise PasError(
                f"Missing setting: {' and '.join(missing)}. Give {flags}, or the same keyword or config key."
            )

    def model_options(self) -> ModelOptions:
        given = {field.name: getattr(self, field.name, None) for field in fields(ModelOptions)}
        options: dict[str, Any] = {
            name: (tuple(value) or None) if isinstance(value, list) else value for name, value in given.items()
        }
        return ModelOptions(**options)

    def recorded(self, command: str) -> dict[str, Any]:
        """The settings as JSON values. Data and models in memory are recorded by their type."""
        return {name: _plain(getattr(self, name)) for name in names_for(command)}


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | os.PathLike):
        return redact(os.fspath(value))
    return value if isinstance(value, int | float | dict | None) else f"<{type(value).__name__}>"


_ROWS = ("input", "columns", "model")
COMMAND_GROUPS = {
    "estimate": (*_ROWS, "estimation", "summaries", "output", "report"),
    "summarize": (*_ROWS, "output"),
    "score": ("input", "model", "score", "output"),
    "backtest": (*_ROWS, "estimation", "backtest", "random", "output", "report"),
    "plan": (*_ROWS, "estimation", "summaries", "plan", "random", "output"),
}


def group_of(name: str) -> str:
    extra = Settings.model_fields[name].json_schema_extra
    assert isinstance(extra, dict)
    return str(extra["group"])


def names_for(command: str) -> list[str]:
    return [name for name in Settings.model_fields if group_of(name) in COMMAND_GROUPS[command]]


def check_names(names: Any, known: list[str], where: str) -> None:
    for name in names:
        if name not in known:
            hint = did_you_mean(str(name), known) or f" The settings are {listed(known, 100)}."
            raise PasError(f"{where} has no setting {name!r}.{hint}")


def validate(command: str, values: Mapping[str, Any]) -> Settings:
    """None stands for the default."""
    check_names(values, names_for(command), command)
    given = {name: value for name, value in values.items() if value is not None}
    if hasattr(given.get("moments"), "columns"):
        given |= {"moments": "known", "known_moments": given["moments"]}
    try:
        return Settings(**given)
    except ValidationError as error:
        raise PasError(" ".join(_explain(problem) for problem in error.errors()[:3])) from None


def _explain(problem: Any) -> str:
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not problem["loc"]:
        return f"The settings do not fit together: {reason}."
    return f"Setting {problem['loc'][0]} cannot be {repr(problem['input'])[:80]}: {reason}."
