"""Every setting, once: the keywords, the flags and the config keys all come from here."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any
from urllib.parse import urlsplit
from zoneinfo import available_timezones

from pas_spark.base import converters
from pas_spark.base.converters import ListOf, Number, OneOf, Whole, as_given, switch, text, upper_limit
from pas_spark.base.declarations import Declaration, Need, setting
from pas_spark.base.errors import PasError, did_you_mean, listed, redact
from pas_spark.moments.design import Design
from pas_spark.moments.outcomes import CLASS_SLOT, LABEL_SLOT, SHARES, Outcomes
from pas_spark.outputs.destination import checked_run_id
from pas_spark.scoring.spec import ModelOptions
from pas_spark.stats.methods import DEFAULT, METHODS
from pas_spark.stats.metrics import METRICS
from pas_spark.tables.dates import check_format
from pas_spark.tables.formats.blanks import BLANKS
from pas_spark.tables.names import folded, free_names
from pas_spark.tables.paths import OBJECT_SCHEMES, local_path, scheme
from pas_spark.tables.periods import PERIODS, UTC, Time
from pas_spark.tables.source import Reading
from pas_spark.tables.streams import reopenable
from pas_spark.tables.time_keys import TimeReading


def _inputs(value: Any) -> list[Any]:
    """Tables are iterable too, so only a list or a tuple is several inputs."""
    return [reopenable(data) for data in (value if isinstance(value, list | tuple) else [value])]


def _labels(value: Any) -> str | tuple[str, ...]:
    """`validate` puts several in `several_labels`."""
    names = ListOf(text)(value)
    if len(set(names)) == 1:
        return str(names[0])
    if not names or len(set(map(folded, names))) < len(names):
        raise ValueError("give each label column once")
    return tuple(names)


def _methods(value: Any) -> list[str]:
    names = ListOf(text)(value)
    for name in names:
        if name not in (*METHODS, "all"):
            raise ValueError(
                f"there is no method {name!r}.{did_you_mean(name, METHODS)} The methods are {', '.join(METHODS)}"
            )
    return list(dict.fromkeys(names))


def _run_id(value: Any) -> str | None:
    return checked_run_id(value if hasattr(value, "isoformat") else text(value))


def _delimiter(value: Any) -> str:
    word = text(value)
    if word == BLANKS:
        return word
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(word, word)
    if len(character) != 1 or not character.isascii() or character in '"\r\n\0':
        raise ValueError(f"give one ASCII character, such as ;, or one of the words tab, space and {BLANKS}")
    return character


def _column_names(value: Any) -> list[str]:
    names = [name.strip() for name in ListOf(text)(value)]
    if not all(names):
        raise ValueError("a name is empty")
    return names


def label_map_of(pairs: Iterable[tuple[Any, Any]]) -> dict[str, float]:
    """Classes are matched in any letter case, so Yes and yes are one name."""
    numbers: dict[str, float] = {}
    first_given: dict[str, float] = {}
    for name, value in pairs:
        number = Number()(value)
        earlier = first_given.setdefault(folded(text(name)), number)
        if earlier != number:
            raise ValueError(f"it gives {text(name)!r} twice, as {earlier:g} and as {number:g}. Keep one")
        numbers[text(name)] = number
    return numbers


def _label_map(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise ValueError("it should map each name to a number")
    return label_map_of(value.items())


def _answers(value: Any) -> dict[str, float]:
    """A mapping, or the words after the flag, or several of those from several configs."""
    pairs: list[tuple[Any, Any]] = []
    for part in ListOf(as_given)(value):
        if isinstance(part, Mapping):
            pairs += part.items()
        elif "=" in text(part):
            pairs.append(text(part).rpartition("=")[::2])
        else:
            raise ValueError("give each answer its number, as in Yes=1 No=0")
    numbers = label_map_of((text(answer).strip(), number) for answer, number in pairs)
    if "" in numbers:
        raise ValueError("an answer is empty")
    if len(set(numbers.values())) == 1:
        raise ValueError("it needs two answers with different numbers")
    # A model may answer in any letter case, so Yes and yes are one answer.
    return dict({folded(answer): (answer, number) for answer, number in numbers.items()}.values())


def _endpoint(value: Any) -> str:
    url = urlsplit(text(value).strip())
    if url.scheme not in ("http", "https") or not url.hostname or url.port == 0:
        raise ValueError("it should begin with http:// or https:// and a host, as in http://127.0.0.1:8000/v1")
    return url._replace(path=url.path.rstrip("/").removesuffix("/chat/completions")).geturl()


def _cache_folder(value: Any) -> str:
    folder = local_path(text(value))
    if not folder and scheme(text(value)) not in OBJECT_SCHEMES:
        raise ValueError("give a folder on a disk of the driver, or on an object store")
    return folder or text(value)


def _timezone(value: Any) -> str:
    name = text(getattr(value, "key", value)).strip()
    if folded(name) in ("utc", "z"):
        return UTC
    zones = {folded(zone): zone for zone in available_timezones() - {"localtime", "Factory"}}
    if folded(name) not in zones:
        hint = did_you_mean(name, sorted(zones.values())) or " Give a name such as Europe/Paris or UTC"
        raise ValueError(f"there is no such time zone.{hint}")
    return zones[folded(name)]


def _date_format(value: Any) -> str:
    pattern = text(value)
    check_format(pattern)
    return pattern


@dataclass(frozen=True)
class Settings:
    input: list[Any] = setting(
        "input", _inputs, [], "Rows or saved summaries: a file, folder, pattern or table:name.", accepts="Data"
    )
    input_format: str | None = setting(
        "input",
        OneOf("parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"),
        None,
        "The format of the input, where its suffix does not tell.",
        needs=Need.FILE,
    )
    encoding: str | None = setting(
        "input",
        converters.encoding_name,
        None,
        "The encoding of text files. Guessed for each file.",
        needs=Need.TEXT_FILE,
        accepts="str",
    )
    delimiter: str | None = setting(
        "input",
        _delimiter,
        None,
        "One character, tab, or blanks for any run of blanks and tabs. Guessed for each file.",
        needs=Need.DELIMITED_FILE,
        accepts="str",
    )
    decimal: str | None = setting("input", OneOf(".", ","), None, "The decimal mark in text. Guessed for each column.")
    header_row: int | None = setting(
        "input", Whole(1, 1 << 20), None, "The row that names the columns, from 1. Guessed.", needs=Need.TYPED_TABLE
    )
    column_names: list[str] = setting(
        "input",
        _column_names,
        [],
        "The names of all the columns, in order, of a text file or sheet that has no header.",
        needs=Need.TYPED_TABLE,
        accepts="Names",
    )
    sheet: str | None = setting(
        "input", text, None, "The sheet of a workbook. By default, the one with the columns.", needs=Need.WORKBOOK
    )
    on_invalid: str = setting(
        "input", OneOf("error", "drop"), "error", "Whether a row that cannot be used stops the run or is left out."
    )
    engine: str | None = setting(
        "input",
        OneOf("spark", "local"),
        None,
        "Spark for a path, but the command reads small local files in process. Data in memory stays local.",
        needs=Need.FREE_CHOICE_OF_ENGINE,
    )
    partitions: int | None = setting(
        "input", Whole(1, 1_000_000), None, "The number of Spark tasks. Chosen from the data.", needs=Need.SPARK
    )
    direct_read: bool = setting(
        "input", switch, True, "Let Python workers open Parquet files themselves.", needs=Need.SPARK
    )

    by: list[str] = setting(
        "columns", ListOf(text), [], "The key columns whose values make the groups. With none, all rows are one group."
    )
    label: str | None = setting(
        "columns",
        _labels,
        None,
        "Gold label columns, empty on unlabelled rows.",
        accepts="Names",
    )
    prediction: list[str] = setting(
        "columns",
        ListOf(text),
        [],
        "Prediction columns, or a pattern: 'f_*', 'p_{class}', 'f_{label}'.",
    )
    covariates: list[str] = setting(
        "columns", ListOf(text), [], "A column that is constant in each group, to shrink along."
    )
    label_map: dict[str, float] = setting(
        "columns",
        _label_map,
        {},
        "Numbers for named classes: a mapping, or after the flag NAME=NUMBER.",
        accepts="LabelMap",
    )
    missing_labels: list[str] = setting(
        "columns", ListOf(text), [], "A label value that means no label, such as -1.", accepts="Values"
    )
    unlabeled: list[Any] = setting("columns", _inputs, [], "A second table, of unlabelled rows.", accepts="Data")
    labels: list[Any] = setting(
        "columns", _inputs, [], "A sheet of gold labels, joined to the input by id.", accepts="Data"
    )
    id: str | None = setting("columns", text, None, "The column that identifies an item.")
    label_time: str | None = setting(
        "columns",
        text,
        None,
        "A column of the sheets that says when each label was given. An item's latest label replaces the others.",
        needs=Need.SHEET,
    )
    max_problems: int = setting("columns", upper_limit, 5000000, "Refuse more groups than this.")

    time: str | None = setting(
        "time", text, None, "A column of timestamps, dates or numbers, or run_id. Each group then has a series."
    )
    period: str | None = setting(
        "time", OneOf(*PERIODS), None, "What to cut time into. Without it, each value is a period.", needs=Need.TIME
    )
    timezone: str | None = setting(
        "time",
        _timezone,
        None,
        "The zone whose clock cuts the periods, such as Europe/Paris. By default UTC, or a saved summary's own.",
        needs=Need.TIME,
        accepts="str",
    )
    date_format: str | None = setting(
        "time",
        _date_format,
        None,
        "How the dates are written, in strptime's codes. Guessed, unless day and month could be either way round.",
        needs=Need.TIME,
        accepts="str",
    )
    model_version: str | None = setting(
        "time", text, None, "A column that says which model made the prediction. With model, its fingerprint does."
    )

    row_weight: str | None = setting("design", text, None, "A column of how much each row counts in its group's mean.")
    label_probability: str | None = setting(
        "design", text, None, "A column of the chance that each labelled row had of being picked."
    )
    strata: list[str] = setting(
        "design", ListOf(text), [], "Columns, such as a queue, whose values were labelled at different rates."
    )
    bands: list[float] = setting(
        "design",
        converters.cuts,
        [],
        "Cuts of the first prediction, between which rows were labelled at different rates.",
        accepts="Numbers",
    )
    threshold: float | None = setting(
        "design", Number(), None, "The first prediction is positive from this value up. It is also a cut, as in bands."
    )
    cluster: str | None = setting(
        "design", text, None, "A column shared by rows that were picked together, such as a document."
    )
    ratings: str | None = setting(
        "design", OneOf("mean", "majority"), None, "With id, how several ratings of one item become one label."
    )

    model: Any = setting(
        "model",
        as_given,
        None,
        "A .pt2 or TorchScript file, package.module:function, or a Hugging Face folder or hub name.",
        accepts="object",
    )
    features: list[str] = setting("model", ListOf(text), [], "A column that the model reads.")
    prompt: str | None = setting(
        "model",
        text,
        None,
        "What to ask a language model, with each feature's name in braces, or a file that holds it.",
        accepts="Location",
    )
    answers: dict[str, float] = setting(
        "model",
        _answers,
        {},
        "The number for each answer to the prompt: a mapping, or after the flag ANSWER=NUMBER.",
        accepts="LabelMap",
    )
    feature_kind: str = setting(
        "model",
        OneOf("auto", "numbers", "text", "image", "raw"),
        "auto",
        "What the features are. Pass image when the column holds paths and the model is a file.",
        needs=Need.MODEL,
    )
    output_mode: str | None = setting(
        "model",
        OneOf("raw", "sigmoid", "expected", "top", "probability"),
        None,
        "How the model's outputs become a number. A single output is raw by default.",
    )
    output_count: int | None = setting(
        "model",
        Whole(1, 32),
        None,
        "How many predictions a raw or sigmoid model gives. Found from the first batch.",
        needs=Need.MODEL,
    )
    class_values: list[float] = setting("model", ListOf(Number()), [], "Each class's value, for expected and top.")
    classes: list[str] = setting(
        "model",
        ListOf(text),
        [],
        "The classes whose probabilities add up, by position from 0 or by name.",
        accepts="Values",
    )
    softmax: bool = setting(
        "model", switch, True, "Treat class scores as logits. Turn it off if they are probabilities.", needs=Need.MODEL
    )
    max_length: int | None = setting(
        "model", Whole(4, math.inf), None, "Cut texts at this many tokens, if the model takes more.", needs=Need.MODEL
    )
    image_size: int = setting(
        "model",
        Whole(1, 16_384),
        224,
        "The side of an image, for a model with no preprocessing of its own.",
        needs=Need.MODEL,
    )
    batch_size: int | None = setting(
        "model", upper_limit, None, "The most rows in a model batch. Chosen by feature and device.", needs=Need.MODEL
    )
    device: str = setting(
        "model", OneOf("auto", "cpu", "cuda"), "auto", "auto takes a GPU where there is one.", needs=Need.MODEL
    )
    precision: str = setting(
        "model",
        OneOf("auto", "fp32", "bf16", "fp16"),
        "auto",
        "The type that the model computes in. auto keeps the model's own.",
        needs=Need.MODEL,
    )

    endpoint: str | None = setting(
        "endpoint",
        _endpoint,
        None,
        "The URL of an OpenAI-style server that has the model. Its key comes from OPENAI_API_KEY.",
        accepts="str",
    )
    cache: str | None = setting(
        "endpoint",
        _cache_folder,
        None,
        "A folder, local or on S3, that keeps the endpoint's answers, so that none is paid for twice.",
        needs=Need.ENDPOINT,
        accepts="Location",
    )
    concurrency: int = setting(
        "endpoint", Whole(1, 1000), 16, "The most calls at once, in the whole job.", needs=Need.ENDPOINT
    )
    max_calls: int = setting(
        "endpoint", Whole(0), 100_000, "Refuse a run that needs more answers than this.", needs=Need.ENDPOINT
    )
    call_timeout: float = setting(
        "endpoint", Number(above=0), 60, "The seconds after which a call is tried again.", needs=Need.ENDPOINT
    )

    learn: bool = setting(
        "learning",
        switch,
        False,
        "Learn a prediction from the gold labels and the features. A model then encodes them.",
    )

    score_tolerance: float | None = setting(
        "sampling",
        Number(above=0),
        None,
        "Score only enough unlabelled rows to keep the squared error within this share of scoring them all.",
    )

    method: list[str] = setting(
        "estimation",
        _methods,
        [],
        f"Estimators, or all. By default {DEFAULT}, but a backtest tries all.",
        accepts="Methods",
    )
    estimand: str = setting(
        "estimation",
        OneOf("process", "unlabeled", "table"),
        "process",
        "Which mean to estimate: of all such rows, seen or not; of the unlabelled rows; or of the input's rows.",
    )
    alpha: float = setting(
        "estimation", converters.miss_rate, 0.1, "The share of intervals that may miss. 0.05 gives 95% intervals."
    )
    bounds: tuple[float, float] | None = setting(
        "estimation", converters.interval, None, "The lowest and highest possible label.", accepts="Iterable[float]"
    )
    moments: str = setting(
        "estimation",
        OneOf("pooled", "per_problem", "known"),
        "pooled",
        "Where the paper's shrinkage methods get their variances.",
        accepts='Literal["pooled", "per_problem", "known"] | Frame',
    )
    known_moments: Any = setting(
        "estimation",
        reopenable,
        None,
        "A table of the keys with sigma2, tau2 and gamma, for moments known.",
        accepts="Data",
    )

    metric: str = setting(
        "metric",
        OneOf(*METRICS, SHARES),
        "mean",
        "The mean, each class's share, or for 0/1 labels a score of the first prediction at threshold.",
    )

    to: list[str] = setting(
        "rollup",
        ListOf(text),
        [],
        "A key to roll up to, or to find changes in. With none, the overall figure.",
        needs=Need.ROLLUP,
    )
    key: list[str] = setting(
        "contrast",
        ListOf(text),
        [],
        "The key whose values are compared or ranked. By default, every key not in within. "
        "For strengths, the two sides of a match.",
        needs=Need.COMPARISON_OR_RANKING,
    )
    within: list[str] = setting(
        "contrast", ListOf(text), [], "A key within whose values to compare or rank.", needs=Need.COMPARISON_OR_RANKING
    )
    better: str = setting("order", OneOf("higher", "lower"), "higher", "Which figures get rank 1.")
    baseline: str | None = setting(
        "compare",
        text,
        None,
        "The value to compare the others with. By default, all pairs.",
        needs=Need.COMPARISON,
        accepts="Value",
    )
    value: float | None = setting("above", Number(), None, "The line that a group may be over.", needs=Need.EXCEEDANCE)
    window: int = setting(
        "changes", Whole(1, 100_000), 7, "How many periods before it each one is compared with.", needs=Need.TIME
    )
    false_alarm_rate: float = setting(
        "changes",
        Number(above=0, below=1),
        0.01,
        "The share of periods that may have any flag when nothing changes.",
        needs=Need.TIME,
    )
    fail_on_change: bool = setting(
        "changes", switch, False, "If the newest period has changed, exit with the code 3 once all is written."
    )
    rollup_output: str | None = setting(
        "answers", text, None, "Also write the roll-up here, from the same pass.", accepts="Location"
    )
    compare_output: str | None = setting("answers", text, None, "Also write the comparisons here.", accepts="Location")
    rank_output: str | None = setting("answers", text, None, "Also write the ranks here.", accepts="Location")
    strengths_output: str | None = setting(
        "answers", text, None, "Also write the players' strengths here.", accepts="Location"
    )
    above_output: str | None = setting(
        "answers", text, None, "Also write here which groups are over value.", accepts="Location"
    )
    changes_output: str | None = setting(
        "answers", text, None, "Also write here each period's change.", accepts="Location"
    )

    since: str | None = setting(
        "summaries", _run_id, None, "Use saved summaries whose run id is this or later.", accepts="RunId"
    )
    until: str | None = setting(
        "summaries", _run_id, None, "Use saved summaries whose run id is this or earlier.", accepts="RunId"
    )

    output: str | None = setting(
        "output", text, None, "A Parquet folder, a .csv file, table:name, or - for standard output.", accepts="Location"
    )
    output_format: str | None = setting(
        "output",
        OneOf("parquet", "csv", "jsonl", "orc", "delta"),
        None,
        "The format of the output, where its suffix does not tell.",
        needs=Need.OUTPUT,
    )
    run_id: str | None = setting(
        "output", _run_id, None, "A name for this run. A rerun replaces just its rows of the output.", accepts="RunId"
    )
    overwrite: bool = setting("output", switch, False, "Replace earlier output of this job.", needs=Need.ANY_OUTPUT)

    report: str | None = setting("report", text, None, "Write a self-contained HTML page here.", accepts="Location")
    title: str | None = setting("report", text, None, "The report's title. By default it says what was estimated.")

    keep: list[str] = setting(
        "score", ListOf(text), [], "A column to copy beside the predictions. By default all but the features."
    )
    prediction_name: str = setting("score", text, "prediction", "The name of the new column.")

    check_rows: int = setting("check", upper_limit, 4096, "The most rows that each task scores on both devices.")

    fraction: list[float] = setting(
        "backtest", converters.fractions, [0.2], "The share of labels left visible.", accepts="Numbers"
    )
    splits: int = setting("backtest", Whole(2, 10_000_000), 200, "Random splits for each fraction.")

    seed: int = setting("random", Whole(0, math.inf), 0, "The seed of the random draws.", needs=Need.RANDOM_DRAW)

    budget: int | None = setting("plan", Whole(0), None, "How many more labels can be bought.")
    width: float | None = setting(
        "plan", Number(above=0), None, "In place of a budget: the interval width to reach in each group."
    )
    to_label: str | None = setting(
        "plan",
        text,
        None,
        "With id or cluster, the file of rows to label. By default beside the output.",
        accepts="Location",
    )

    # These are no settings. They say how the run was asked for.
    command: str = "estimate"
    from_config: frozenset[str] = frozenset()  # the settings that a config gave, and no flag overrode
    several_labels: tuple[str, ...] = ()  # `label` is then the first
    prediction_patterns: tuple[str, ...] = ()  # `prediction` as it was given, if it had {class} or {label}

    def __post_init__(self) -> None:
        clash = next(self._clashes(), None)
        if clash:
            raise PasError(f"The settings do not fit together: {clash}.")

    def _clashes(self) -> Iterator[str]:
        """The rules between settings that these break."""
        if self.outcomes:
            yield from self._outcome_clashes()
        if self.model is not None and not self.features:
            yield "model needs features: the columns that it reads"
        if self.learn and not self.features:
            yield "learn needs features: the columns to learn from"
        if not self.predicts and self.features:
            yield "features needs a model, or learn"
        if self.learn and self.prompt:
            yield "learn takes no prompt. To use both, score with the judge first, and give its column as prediction"
        if self.learn and (self.output_mode or self.output_count):
            yield "learn takes a model's outputs as they are, so leave out output_mode and output_count"
        if self.learn and self.design.cuts and not self.prediction:
            yield "bands and threshold cannot cut a learned prediction, which changes with the labels"
        if self.model is None and self.output_mode:
            yield "output_mode needs a model"
        if bool(self.prompt) != bool(self.answers):
            yield "prompt and answers go together"
        if self.endpoint and not self.prompt:
            yield "endpoint needs prompt and answers"
        if self.prompt and self.model is None:
            yield "prompt needs a model: the language model to ask"
        if self.prompt and (self.output_mode or (self.output_count or 1) > 1 or self.feature_kind in ("image", "raw")):
            yield "a prompt gives one number from text, so leave out output_mode, output_count and feature_kind"
        if not self.predicts and self.score_tolerance:
            yield "score_tolerance needs a model, whose work it saves"
        if self.score_tolerance and self.design.cuts:
            yield "bands and threshold need every row's score, so leave out score_tolerance"
        if self.score_tolerance and self.metric != "mean":
            yield "metric needs every row's score, so leave out score_tolerance"
        if self.time and folded(self.time) in map(folded, [*self.covariates, self.model_version or ""]):
            yield "time is a key, so it cannot be a covariate or the model_version too"
        if self.labels and self.id is None:
            yield "labels needs id: the column that joins them to the items"
        if self.label_time and self.ratings:
            yield "label_time would keep only an item's latest rating. With ratings, correct a rating in its own row"
        if self.labels and self.unlabeled:
            yield "give labels or unlabeled, not both"
        if (self.moments == "known") != (self.known_moments is not None):
            yield "moments known and known_moments go together"
        if (self.output_mode == "probability") != bool(self.classes):
            yield "output_mode probability and classes go together"
        if self.class_values and self.output_mode not in ("expected", "top"):
            yield "class_values needs output_mode expected or top"

    def _outcome_clashes(self) -> Iterator[str]:
        asked = "several labels" if self.several_labels else "metric shares"
        each = "Run each label by itself" if self.several_labels else "Take one class at a time, with label_map"
        if self.several_labels and self.metric != "mean":
            yield f"metric {self.metric} takes one label. {each}"
        if self.several_labels and self.labels:
            yield "a sheet of labels holds one label. Join the sheet to the rows first, or run each label by itself"
        if self.command in ("plan", "backtest", "score"):
            yield f"{self.command} works on the mean of one label, and not on {asked}. {each}"
        if self.design.cuts:
            yield f"with {asked} there is no one prediction for bands or threshold to cut. Give the band as strata"
        if self.metric == SHARES and self.bounds:
            yield "shares lie between 0 and 1, so leave out bounds"
        reasons = {
            "learn": "fits one number",
            "ratings": "makes one number of an item's ratings",
            "score_tolerance": "is set by the error of one mean",
            "known_moments": "describes one label",
        }
        for name, reason in reasons.items():
            if not self.is_default(name):
                yield f"{name} {reason}, so it cannot serve {asked}. {each}"

    @property
    def outcomes(self) -> Outcomes | None:
        """As far as the settings tell, before the columns are known."""
        return Outcomes(self.several_labels) if self.several_labels or self.metric == SHARES else None

    @property
    def label_columns(self) -> tuple[str, ...]:
        return self.several_labels or ((self.label,) if self.label else ())

    @property
    def result_keys(self) -> list[str]:
        """`keys`, and the class or the outcome."""
        return [*self.keys, *free_names([self.outcomes.key], self.keys)] if self.outcomes else self.keys

    @property
    def predicts(self) -> bool:
        """Whether the run makes a prediction of its own."""
        return self.model is not None or self.learn

    def is_default(self, name: str) -> bool:
        value = getattr(self, name)
        default = DECLARATIONS[name].default
        return value is None if default is None else bool(value == default)

    def require(self, *names: str) -> None:
        missing = [name for name in names if getattr(self, name) in (None, [])]
        if missing:
            flags = " and ".join(f"--{name.replace('_', '-')}" for name in missing)
            raise PasError(
                f"Missing setting: {' and '.join(missing)}. Give {flags}, or the same keyword or config key."
            )

    @property
    def keys(self) -> list[str]:
        """`by`, and then the time."""
        return _with_last(self.by, self.time)

    @property
    def time_reading(self) -> TimeReading | None:
        if self.time is None:
            return None
        return TimeReading(Time(self.time, self.period, self.timezone or UTC), self.date_format)

    @property
    def label_time_reading(self) -> TimeReading | None:
        if self.label_time is None:
            return None
        return TimeReading(Time(self.label_time, "hour", self.timezone or UTC), self.date_format)

    @property
    def design(self) -> Design:
        return Design(
            row_weight=self.row_weight,
            label_probability=self.label_probability,
            strata=tuple(_with_last(self.strata, self.model_version)),
            bands=tuple(self.bands),
            threshold=self.threshold,
            cluster=self.cluster,
            ratings=self.ratings,
        )

    def reading(self, wanted: Sequence[str], numeric: Sequence[str]) -> Reading:
        """How to read a file for the `wanted` columns, of which `numeric` hold numbers."""
        return Reading(
            wanted=tuple(wanted),
            numeric=tuple(numeric),
            copied=tuple(name for name in self.keep if name not in numeric),
            encoding=self.encoding,
            delimiter=self.delimiter,
            decimal=self.decimal,
            header_row=self.header_row,
            column_names=tuple(self.column_names),
            sheet=self.sheet,
        )

    def model_options(self) -> ModelOptions:
        """The prompt is as it was given. `Job.model_options` reads it, if it is a file."""
        given = {each.name: getattr(self, each.name, None) for each in fields(ModelOptions)}
        options: dict[str, Any] = {
            name: (tuple(value) or None) if isinstance(value, list) else value for name, value in given.items()
        }
        options["answers"] = tuple(self.answers.items())
        options["gives_classes"] = self.metric == SHARES and self.output_mode is None
        if options["gives_classes"] and self.answers:
            options["output_count"] = len(self.answers)
        return ModelOptions(**options)

    def recorded(self, command: str) -> dict[str, Any]:
        """The settings as JSON values. Data and models in memory are recorded by their type."""
        as_given = {"label": self.several_labels, "prediction": self.prediction_patterns}
        return {name: _plain(as_given.get(name) or getattr(self, name)) for name in names_for(command)}


DECLARATIONS: dict[str, Declaration] = {
    each.name: each.metadata["declaration"] for each in fields(Settings) if each.metadata
}


def _with_last(names: list[str], last: str | None) -> list[str]:
    return names if last is None else [*(name for name in names if folded(name) != folded(last)), last]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | os.PathLike):
        return redact(os.fspath(value))
    return value if isinstance(value, int | float | dict | None) else f"<{type(value).__name__}>"


# What each group of settings is for, in the order of the help and the reference.
TASKS = {
    "input": "Read the rows",
    "summaries": "Read the rows",
    "columns": "Name the columns",
    "time": "Follow the groups over time",
    "design": "Say how the labels were drawn",
    "model": "Run a model",
    "endpoint": "Run a model",
    "learning": "Run a model",
    "sampling": "Run a model",
    "score": "Run a model",
    "check": "Run a model",
    "estimation": "Choose what to estimate, and how",
    "metric": "Choose what to estimate, and how",
    "random": "Choose what to estimate, and how",
    "rollup": "Ask a question",
    "contrast": "Ask a question",
    "order": "Ask a question",
    "compare": "Ask a question",
    "above": "Ask a question",
    "changes": "Ask a question",
    "backtest": "Hide labels",
    "plan": "Plan the next labels",
    "output": "Write the results",
    "report": "Write the results",
    "answers": "Write the results",
}
_ROWS = ("input", "columns", "time", "design", "model", "endpoint", "learning")
_ESTIMATES = (*_ROWS, "sampling", "random", "estimation", "metric", "summaries", "output")
COMMAND_GROUPS = {
    "estimate": (*_ESTIMATES, "report", "answers", "rollup", "contrast", "order", "compare", "above", "changes"),
    "rollup": (*_ESTIMATES, "rollup"),
    "compare": (*_ESTIMATES, "contrast", "compare"),
    "rank": (*_ESTIMATES, "contrast", "order"),
    "strengths": (*_ESTIMATES, "contrast", "order"),
    "above": (*_ESTIMATES, "above"),
    "changes": (*_ESTIMATES, "rollup", "changes"),
    "summarize": (*_ROWS, "sampling", "metric", "random", "output"),
    "refresh": ("input", "columns", "time", "design", "metric", "summaries", "output"),
    "score": ("input", "model", "endpoint", "learning", "score", "output"),
    "check-gpu": ("input", "model", "check"),
    "backtest": (*_ROWS, "estimation", "metric", "backtest", "random", "output", "report"),
    "plan": (*_ROWS, "sampling", "estimation", "metric", "summaries", "plan", "random", "output"),
}


# `score` reads no label, except to learn from it. It then takes these too.
_FOR_LEARNED_SCORES = (
    *("by", "label", "label_map", "missing_labels", "labels", "id", "label_time"),
    *("row_weight", "label_probability", "strata", "cluster"),
    *("time", "period", "timezone", "date_format"),
)


# `refresh` keeps each run's own id, and each run is one table.
_NOT_FOR_REFRESH = ("run_id", "unlabeled")


def names_for(command: str) -> list[str]:
    further = _FOR_LEARNED_SCORES if command == "score" else ()
    groups = COMMAND_GROUPS[command]
    names = [name for name, declared in DECLARATIONS.items() if declared.group in groups or name in further]
    return [name for name in names if command != "refresh" or name not in _NOT_FOR_REFRESH]


def defaults_of(*groups: str) -> dict[str, Any]:
    return {name: declared.default for name, declared in DECLARATIONS.items() if declared.group in groups}


def check_names(names: Any, known: list[str], where: str) -> None:
    for name in names:
        if name not in known:
            hint = did_you_mean(str(name), known) or f" The settings are {listed(known, 100)}."
            raise PasError(f"{where} has no setting {name!r}.{hint}")


def validate(command: str, values: Mapping[str, Any], from_config: Iterable[str] = ()) -> Settings:
    """The settings of a run, each in its type. None stands for the default."""
    check_names(values, names_for(command), command)
    given = {name: value for name, value in values.items() if value is not None}
    if hasattr(given.get("moments"), "columns"):
        if given.get("known_moments", given["moments"]) is not given["moments"]:
            raise PasError("moments and known_moments each give a table. Give one.")
        given |= {"moments": "known", "known_moments": given["moments"]}
    if command == "score" and not converted("learn", given.get("learn", False)):
        given = _without_labels(given, from_config)
    typed = {name: converted(name, value) for name, value in given.items()}
    return Settings(**_with_outcomes(typed), command=command, from_config=frozenset(from_config))


def _with_outcomes(typed: dict[str, Any]) -> dict[str, Any]:
    """With `label` as one name, and with {label} and {class} in `prediction` filled in."""
    label = typed.get("label")
    labels = label if isinstance(label, tuple) else (label or "*",)
    if len(labels) > 1:
        typed = typed | {"label": labels[0], "several_labels": labels}
    patterns = typed.get("prediction", [])
    if not any(CLASS_SLOT in name or LABEL_SLOT in name for name in patterns):
        return typed
    if typed.get("metric") != SHARES and any(CLASS_SLOT in name for name in patterns):
        raise PasError(f"A prediction with {CLASS_SLOT} in its name is for metric shares. Give --metric shares.")
    filled = [name.replace(CLASS_SLOT, "*").replace(LABEL_SLOT, each) for name in patterns for each in labels]
    return typed | {"prediction": list(dict.fromkeys(filled)), "prediction_patterns": tuple(patterns)}


def _without_labels(given: dict[str, Any], from_config: Iterable[str]) -> dict[str, Any]:
    """For `score` without `learn`. A config may have these keys for another command."""
    for name in _FOR_LEARNED_SCORES:
        if name in given and name not in from_config:
            raise PasError(f"score has no setting {name!r}, except with learn. To copy a column, give it as keep.")
    return {name: value for name, value in given.items() if name not in _FOR_LEARNED_SCORES}


def converted(name: str, value: Any) -> Any:
    try:
        return DECLARATIONS[name].convert(value)
    except ValueError as reason:
        ending = "" if str(reason).endswith((".", "?")) else "."
        raise PasError(f"Setting {name} cannot be {listed([value])}: {reason}{ending}") from None
