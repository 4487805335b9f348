"""The public functions.

Their keywords, and the lines for those under `Args`, are written by scripts/update_keywords.py from settings.py.
The rest is written by hand.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, Literal, TypeVar, cast

from pas_spark.base.errors import PasError
from pas_spark.base.keyword_types import Data, Frame, LabelMap, Location, Names, Numbers, RunId, Value, Values
from pas_spark.commands import backtest as backtest_command
from pas_spark.commands import estimate as estimate_command
from pas_spark.commands import plan as plan_command
from pas_spark.commands import refresh as refresh_command
from pas_spark.commands import score as score_command
from pas_spark.commands import summarize as summarize_command
from pas_spark.commands.alerts import raise_if_changed
from pas_spark.commands.idle_settings import log_idle_settings
from pas_spark.commands.job import Job
from pas_spark.results.backtest import Backtest
from pas_spark.results.plan import Plan
from pas_spark.results.result import Result
from pas_spark.results.scores import Scores
from pas_spark.settings import check_names, validate
from pas_spark.summary import Summary

Function = TypeVar("Function", bound=Callable[..., Any])

MethodName = Literal[
    "classical",
    "prediction",
    "ppi",
    "pt",
    "shrink_classical",
    "shrink_average",
    "pas",
    "unipt",
    "unipas",
    "calibrated_pas",
    "all",
]
# A list that was built elsewhere has the type list[str], so only a lone name can be checked.
Methods = MethodName | Sequence[MethodName] | list[str] | tuple[str, ...]


def _explains_unknown_keywords(function: Function) -> Function:
    """Raise a PasError that suggests the nearest keyword, where Python would raise a bare TypeError."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        if "input" in keywords:
            raise PasError(f"Give {function.__name__} its data as the first argument.")
        check_names(keywords, known, function.__name__)
        return function(*arguments, **keywords)

    return cast(Function, checked)


def _job(command: str, arguments: dict[str, Any]) -> Job:
    """`arguments` is the `locals()` of a public function, which must have no variable but its parameters."""
    keywords = dict(arguments)
    data = keywords.pop("data")
    settings = validate(command, {"input": data.data if isinstance(data, Scores) else data, **keywords})
    log_idle_settings(settings)
    return Job(settings, score_diagnostics=data.diagnostics if isinstance(data, Scores) else None)


def _estimate(job: Job) -> Result:
    result = estimate_command.run(job)
    raise_if_changed(result, job.settings)
    return result


@_explains_unknown_keywords
def estimate(
    data: Data,
    *,
    by: Names | None = None,
    label: Names | None = None,
    prediction: Names | None = None,
    covariates: Names | None = None,
    label_map: LabelMap | None = None,
    missing_labels: Values | None = None,
    unlabeled: Data = None,
    labels: Data = None,
    id: str | None = None,
    label_time: str | None = None,
    max_problems: int | None = 5000000,
    time: str | None = None,
    period: Literal["hour", "day", "week", "month", "quarter", "year"] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    model_version: str | None = None,
    row_weight: str | None = None,
    label_probability: str | None = None,
    strata: Names | None = None,
    bands: Numbers | None = None,
    threshold: float | None = None,
    cluster: str | None = None,
    ratings: Literal["mean", "majority"] | None = None,
    model: object = None,
    features: Names | None = None,
    prompt: Location | None = None,
    answers: LabelMap | None = None,
    feature_kind: Literal["auto", "numbers", "text", "image", "raw"] | None = "auto",
    output_mode: Literal["raw", "sigmoid", "expected", "top", "probability"] | None = None,
    output_count: int | None = None,
    class_values: Numbers | None = None,
    classes: Values | None = None,
    softmax: bool | None = True,
    max_length: int | None = None,
    image_size: int | None = 224,
    batch_size: int | None = None,
    device: Literal["auto", "cpu", "cuda"] | None = "auto",
    precision: Literal["auto", "fp32", "bf16", "fp16"] | None = "auto",
    endpoint: str | None = None,
    cache: Location | None = None,
    concurrency: int | None = 16,
    max_calls: int | None = 100000,
    call_timeout: float | None = 60,
    learn: bool | None = False,
    score_tolerance: float | None = None,
    method: Methods | None = None,
    estimand: Literal["process", "unlabeled", "table"] | None = "process",
    alpha: float | None = 0.1,
    bounds: Iterable[float] | None = None,
    moments: Literal["pooled", "per_problem", "known"] | Frame | None = "pooled",
    known_moments: Data = None,
    metric: Literal["mean", "precision", "recall", "accuracy", "f1", "shares"] | None = "mean",
    seed: int | None = 0,
    to: Names | None = None,
    key: Names | None = None,
    within: Names | None = None,
    better: Literal["higher", "lower"] | None = "higher",
    baseline: Value | None = None,
    value: float | None = None,
    window: int | None = 7,
    false_alarm_rate: float | None = 0.01,
    fail_on_change: bool | None = False,
    output: Location | None = None,
    output_format: Literal["parquet", "csv", "jsonl", "orc", "delta"] | None = None,
    run_id: RunId | None = None,
    overwrite: bool | None = False,
    report: Location | None = None,
    title: str | None = None,
    rollup_output: Location | None = None,
    compare_output: Location | None = None,
    rank_output: Location | None = None,
    strengths_output: Location | None = None,
    above_output: Location | None = None,
    changes_output: Location | None = None,
    input_format: Literal["parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    column_names: Names | None = None,
    sheet: str | None = None,
    on_invalid: Literal["error", "drop"] | None = "error",
    engine: Literal["spark", "local"] | None = None,
    partitions: int | None = None,
    direct_read: bool | None = True,
    since: RunId | None = None,
    until: RunId | None = None,
) -> Result:
    """Estimate each group's mean label, with an interval.

    An empty label marks an unlabelled row. Predictions come from the `prediction` columns, from running `model` on
    `features`, from both or from neither. With no `by`, all rows are one group.

    Reference: Li and Ignatiadis, "Prediction-Powered Adaptive Shrinkage Estimation", ICML 2025.

    Args:
        data: A Spark or pandas DataFrame, an Arrow table, a path, `table:name`, a Summary, or a list of those.
        by: The key columns whose values make the groups. With none, all rows are one group.
        label: Gold label columns, empty on unlabelled rows.
        prediction: Prediction columns, or a pattern: 'f_*', 'p_{class}', 'f_{label}'.
        covariates: A column that is constant in each group, to shrink along.
        label_map: Numbers for named classes: a mapping, or after the flag NAME=NUMBER.
        missing_labels: A label value that means no label, such as -1.
        unlabeled: A second table, of unlabelled rows.
        labels: A sheet of gold labels, joined to the input by id.
        id: The column that identifies an item.
        label_time: A column of the sheets that says when each label was given. An item's latest label replaces the
            others.
        max_problems: Refuse more groups than this.
        time: A column of timestamps, dates or numbers, or run_id. Each group then has a series.
        period: What to cut time into. Without it, each value is a period.
        timezone: The zone whose clock cuts the periods, such as Europe/Paris. By default UTC, or a saved summary's own.
        date_format: How the dates are written, in strptime's codes. Guessed, unless day and month could be either way
            round.
        model_version: A column that says which model made the prediction. With model, its fingerprint does.
        row_weight: A column of how much each row counts in its group's mean.
        label_probability: A column of the chance that each labelled row had of being picked.
        strata: Columns, such as a queue, whose values were labelled at different rates.
        bands: Cuts of the first prediction, between which rows were labelled at different rates.
        threshold: The first prediction is positive from this value up. It is also a cut, as in bands.
        cluster: A column shared by rows that were picked together, such as a document.
        ratings: With id, how several ratings of one item become one label.
        model: A .pt2 or TorchScript file, package.module:function, or a Hugging Face folder or hub name.
        features: A column that the model reads.
        prompt: What to ask a language model, with each feature's name in braces, or a file that holds it.
        answers: The number for each answer to the prompt: a mapping, or after the flag ANSWER=NUMBER.
        feature_kind: What the features are. Pass image when the column holds paths and the model is a file.
        output_mode: How the model's outputs become a number. A single output is raw by default.
        output_count: How many predictions a raw or sigmoid model gives. Found from the first batch.
        class_values: Each class's value, for expected and top.
        classes: The classes whose probabilities add up, by position from 0 or by name.
        softmax: Treat class scores as logits. Turn it off if they are probabilities.
        max_length: Cut texts at this many tokens, if the model takes more.
        image_size: The side of an image, for a model with no preprocessing of its own.
        batch_size: The most rows in a model batch. Chosen by feature and device.
        device: auto takes a GPU where there is one.
        precision: The type that the model computes in. auto keeps the model's own.
        endpoint: The URL of an OpenAI-style server that has the model. Its key comes from OPENAI_API_KEY.
        cache: A folder, local or on S3, that keeps the endpoint's answers, so that none is paid for twice.
        concurrency: The most calls at once, in the whole job.
        max_calls: Refuse a run that needs more answers than this.
        call_timeout: The seconds after which a call is tried again.
        learn: Learn a prediction from the gold labels and the features. A model then encodes them.
        score_tolerance: Score only enough unlabelled rows to keep the squared error within this share of scoring them
            all.
        method: Estimators, or all. By default calibrated_pas, but a backtest tries all.
        estimand: Which mean to estimate: of all such rows, seen or not; of the unlabelled rows; or of the input's rows.
        alpha: The share of intervals that may miss. 0.05 gives 95% intervals.
        bounds: The lowest and highest possible label.
        moments: Where the paper's shrinkage methods get their variances.
        known_moments: A table of the keys with sigma2, tau2 and gamma, for moments known.
        metric: The mean, each class's share, or for 0/1 labels a score of the first prediction at threshold.
        seed: The seed of the random draws.
        to: A key to roll up to, or to find changes in. With none, the overall figure.
        key: The key whose values are compared or ranked. By default, every key not in within. For strengths, the two
            sides of a match.
        within: A key within whose values to compare or rank.
        better: Which figures get rank 1.
        baseline: The value to compare the others with. By default, all pairs.
        value: The line that a group may be over.
        window: How many periods before it each one is compared with.
        false_alarm_rate: The share of periods that may have any flag when nothing changes.
        fail_on_change: If the newest period has changed, exit with the code 3 once all is written.
        output: A Parquet folder, a .csv file, table:name, or - for standard output.
        output_format: The format of the output, where its suffix does not tell.
        run_id: A name for this run. A rerun replaces just its rows of the output.
        overwrite: Replace earlier output of this job.
        report: Write a self-contained HTML page here.
        title: The report's title. By default it says what was estimated.
        rollup_output: Also write the roll-up here, from the same pass.
        compare_output: Also write the comparisons here.
        rank_output: Also write the ranks here.
        strengths_output: Also write the players' strengths here.
        above_output: Also write here which groups are over value.
        changes_output: Also write here each period's change.
        input_format: The format of the input, where its suffix does not tell.
        encoding: The encoding of text files. Guessed for each file.
        delimiter: One character, tab, or blanks for any run of blanks and tabs. Guessed for each file.
        decimal: The decimal mark in text. Guessed for each column.
        header_row: The row that names the columns, from 1. Guessed.
        column_names: The names of all the columns, in order, of a text file or sheet that has no header.
        sheet: The sheet of a workbook. By default, the one with the columns.
        on_invalid: Whether a row that cannot be used stops the run or is left out.
        engine: Spark for a path, but the command reads small local files in process. Data in memory stays local.
        partitions: The number of Spark tasks. Chosen from the data.
        direct_read: Let Python workers open Parquet files themselves.
        since: Use saved summaries whose run id is this or later.
        until: Use saved summaries whose run id is this or earlier.

    Returns:
        A `Result`, with one row for each group and method.

    Raises:
        PasError: A setting or the data is at fault. The message names the cause and the cure.

    Example:
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"shop": list("aaab"), "stars": [4, 5, None, 2], "bert": [4.0, 4.5, 3.5, 2.5]})
        >>> estimate(rows, by="shop", label="stars", prediction="bert").to_pandas()[["shop", "label_mean", "status"]]
          shop  label_mean     status
        0    a         4.5         ok
        1    b         2.0  one_label
    """
    return _estimate(_job("estimate", locals()))


@_explains_unknown_keywords
def summarize(
    data: Data,
    *,
    by: Names | None = None,
    label: Names | None = None,
    prediction: Names | None = None,
    covariates: Names | None = None,
    label_map: LabelMap | None = None,
    missing_labels: Values | None = None,
    unlabeled: Data = None,
    labels: Data = None,
    id: str | None = None,
    label_time: str | None = None,
    max_problems: int | None = 5000000,
    time: str | None = None,
    period: Literal["hour", "day", "week", "month", "quarter", "year"] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    model_version: str | None = None,
    row_weight: str | None = None,
    label_probability: str | None = None,
    strata: Names | None = None,
    bands: Numbers | None = None,
    threshold: float | None = None,
    cluster: str | None = None,
    ratings: Literal["mean", "majority"] | None = None,
    model: object = None,
    features: Names | None = None,
    prompt: Location | None = None,
    answers: LabelMap | None = None,
    feature_kind: Literal["auto", "numbers", "text", "image", "raw"] | None = "auto",
    output_mode: Literal["raw", "sigmoid", "expected", "top", "probability"] | None = None,
    output_count: int | None = None,
    class_values: Numbers | None = None,
    classes: Values | None = None,
    softmax: bool | None = True,
    max_length: int | None = None,
    image_size: int | None = 224,
    batch_size: int | None = None,
    device: Literal["auto", "cpu", "cuda"] | None = "auto",
    precision: Literal["auto", "fp32", "bf16", "fp16"] | None = "auto",
    endpoint: str | None = None,
    cache: Location | None = None,
    concurrency: int | None = 16,
    max_calls: int | None = 100000,
    call_timeout: float | None = 60,
    learn: bool | None = False,
    score_tolerance: float | None = None,
    metric: Literal["mean", "precision", "recall", "accuracy", "f1", "shares"] | None = "mean",
    seed: int | None = 0,
    output: Location | None = None,
    output_format: Literal["parquet", "csv", "jsonl", "orc", "delta"] | None = None,
    run_id: RunId | None = None,
    overwrite: bool | None = False,
    input_format: Literal["parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    column_names: Names | None = None,
    sheet: str | None = None,
    on_invalid: Literal["error", "drop"] | None = "error",
    engine: Literal["spark", "local"] | None = None,
    partitions: int | None = None,
    direct_read: bool | None = True,
) -> Summary:
    """Reduce rows to the few numbers for each group that an estimate needs.

    Args:
        data: A Spark or pandas DataFrame, an Arrow table, a path, `table:name`, a Summary, or a list of those.
        by: The key columns whose values make the groups. With none, all rows are one group.
        label: Gold label columns, empty on unlabelled rows.
        prediction: Prediction columns, or a pattern: 'f_*', 'p_{class}', 'f_{label}'.
        covariates: A column that is constant in each group, to shrink along.
        label_map: Numbers for named classes: a mapping, or after the flag NAME=NUMBER.
        missing_labels: A label value that means no label, such as -1.
        unlabeled: A second table, of unlabelled rows.
        labels: A sheet of gold labels, joined to the input by id.
        id: The column that identifies an item.
        label_time: A column of the sheets that says when each label was given. An item's latest label replaces the
            others.
        max_problems: Refuse more groups than this.
        time: A column of timestamps, dates or numbers, or run_id. Each group then has a series.
        period: What to cut time into. Without it, each value is a period.
        timezone: The zone whose clock cuts the periods, such as Europe/Paris. By default UTC, or a saved summary's own.
        date_format: How the dates are written, in strptime's codes. Guessed, unless day and month could be either way
            round.
        model_version: A column that says which model made the prediction. With model, its fingerprint does.
        row_weight: A column of how much each row counts in its group's mean.
        label_probability: A column of the chance that each labelled row had of being picked.
        strata: Columns, such as a queue, whose values were labelled at different rates.
        bands: Cuts of the first prediction, between which rows were labelled at different rates.
        threshold: The first prediction is positive from this value up. It is also a cut, as in bands.
        cluster: A column shared by rows that were picked together, such as a document.
        ratings: With id, how several ratings of one item become one label.
        model: A .pt2 or TorchScript file, package.module:function, or a Hugging Face folder or hub name.
        features: A column that the model reads.
        prompt: What to ask a language model, with each feature's name in braces, or a file that holds it.
        answers: The number for each answer to the prompt: a mapping, or after the flag ANSWER=NUMBER.
        feature_kind: What the features are. Pass image when the column holds paths and the model is a file.
        output_mode: How the model's outputs become a number. A single output is raw by default.
        output_count: How many predictions a raw or sigmoid model gives. Found from the first batch.
        class_values: Each class's value, for expected and top.
        classes: The classes whose probabilities add up, by position from 0 or by name.
        softmax: Treat class scores as logits. Turn it off if they are probabilities.
        max_length: Cut texts at this many tokens, if the model takes more.
        image_size: The side of an image, for a model with no preprocessing of its own.
        batch_size: The most rows in a model batch. Chosen by feature and device.
        device: auto takes a GPU where there is one.
        precision: The type that the model computes in. auto keeps the model's own.
        endpoint: The URL of an OpenAI-style server that has the model. Its key comes from OPENAI_API_KEY.
        cache: A folder, local or on S3, that keeps the endpoint's answers, so that none is paid for twice.
        concurrency: The most calls at once, in the whole job.
        max_calls: Refuse a run that needs more answers than this.
        call_timeout: The seconds after which a call is tried again.
        learn: Learn a prediction from the gold labels and the features. A model then encodes them.
        score_tolerance: Score only enough unlabelled rows to keep the squared error within this share of scoring them
            all.
        metric: The mean, each class's share, or for 0/1 labels a score of the first prediction at threshold.
        seed: The seed of the random draws.
        output: A Parquet folder, a .csv file, table:name, or - for standard output.
        output_format: The format of the output, where its suffix does not tell.
        run_id: A name for this run. A rerun replaces just its rows of the output.
        overwrite: Replace earlier output of this job.
        input_format: The format of the input, where its suffix does not tell.
        encoding: The encoding of text files. Guessed for each file.
        delimiter: One character, tab, or blanks for any run of blanks and tabs. Guessed for each file.
        decimal: The decimal mark in text. Guessed for each column.
        header_row: The row that names the columns, from 1. Guessed.
        column_names: The names of all the columns, in order, of a text file or sheet that has no header.
        sheet: The sheet of a workbook. By default, the one with the columns.
        on_invalid: Whether a row that cannot be used stops the run or is left out.
        engine: Spark for a path, but the command reads small local files in process. Data in memory stays local.
        partitions: The number of Spark tasks. Chosen from the data.
        direct_read: Let Python workers open Parquet files themselves.

    Returns:
        A `Summary`, which can be added to others, saved, and given to `estimate` or `plan`.
    """
    return summarize_command.run(_job("summarize", locals()))


@_explains_unknown_keywords
def refresh(
    data: Data,
    *,
    by: Names | None = None,
    label: Names | None = None,
    prediction: Names | None = None,
    covariates: Names | None = None,
    label_map: LabelMap | None = None,
    missing_labels: Values | None = None,
    labels: Data = None,
    id: str | None = None,
    label_time: str | None = None,
    max_problems: int | None = 5000000,
    time: str | None = None,
    period: Literal["hour", "day", "week", "month", "quarter", "year"] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    model_version: str | None = None,
    row_weight: str | None = None,
    label_probability: str | None = None,
    strata: Names | None = None,
    bands: Numbers | None = None,
    threshold: float | None = None,
    cluster: str | None = None,
    ratings: Literal["mean", "majority"] | None = None,
    metric: Literal["mean", "precision", "recall", "accuracy", "f1", "shares"] | None = "mean",
    output: Location | None = None,
    output_format: Literal["parquet", "csv", "jsonl", "orc", "delta"] | None = None,
    overwrite: bool | None = False,
    input_format: Literal["parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    column_names: Names | None = None,
    sheet: str | None = None,
    on_invalid: Literal["error", "drop"] | None = "error",
    engine: Literal["spark", "local"] | None = None,
    partitions: int | None = None,
    direct_read: bool | None = True,
    since: RunId | None = None,
    until: RunId | None = None,
) -> dict[str, Summary]:
    """Summarise each run of saved scores again, with the labels as they are now.

    No model is run. The predictions are those in `prediction`, and then those that `score` saved.

    Args:
        data: Where `score` saved its runs, any table with a column `run_id`, or a path with `{day}` in it.
        by: The key columns whose values make the groups. With none, all rows are one group.
        label: Gold label columns, empty on unlabelled rows.
        prediction: Prediction columns, or a pattern: 'f_*', 'p_{class}', 'f_{label}'.
        covariates: A column that is constant in each group, to shrink along.
        label_map: Numbers for named classes: a mapping, or after the flag NAME=NUMBER.
        missing_labels: A label value that means no label, such as -1.
        labels: A sheet of gold labels, joined to the input by id.
        id: The column that identifies an item.
        label_time: A column of the sheets that says when each label was given. An item's latest label replaces the
            others.
        max_problems: Refuse more groups than this.
        time: A column of timestamps, dates or numbers, or run_id. Each group then has a series.
        period: What to cut time into. Without it, each value is a period.
        timezone: The zone whose clock cuts the periods, such as Europe/Paris. By default UTC, or a saved summary's own.
        date_format: How the dates are written, in strptime's codes. Guessed, unless day and month could be either way
            round.
        model_version: A column that says which model made the prediction. With model, its fingerprint does.
        row_weight: A column of how much each row counts in its group's mean.
        label_probability: A column of the chance that each labelled row had of being picked.
        strata: Columns, such as a queue, whose values were labelled at different rates.
        bands: Cuts of the first prediction, between which rows were labelled at different rates.
        threshold: The first prediction is positive from this value up. It is also a cut, as in bands.
        cluster: A column shared by rows that were picked together, such as a document.
        ratings: With id, how several ratings of one item become one label.
        metric: The mean, each class's share, or for 0/1 labels a score of the first prediction at threshold.
        output: A Parquet folder, a .csv file, table:name, or - for standard output.
        output_format: The format of the output, where its suffix does not tell.
        overwrite: Replace earlier output of this job.
        input_format: The format of the input, where its suffix does not tell.
        encoding: The encoding of text files. Guessed for each file.
        delimiter: One character, tab, or blanks for any run of blanks and tabs. Guessed for each file.
        decimal: The decimal mark in text. Guessed for each column.
        header_row: The row that names the columns, from 1. Guessed.
        column_names: The names of all the columns, in order, of a text file or sheet that has no header.
        sheet: The sheet of a workbook. By default, the one with the columns.
        on_invalid: Whether a row that cannot be used stops the run or is left out.
        engine: Spark for a path, but the command reads small local files in process. Data in memory stays local.
        partitions: The number of Spark tasks. Chosen from the data.
        direct_read: Let Python workers open Parquet files themselves.
        since: Use saved summaries whose run id is this or later.
        until: Use saved summaries whose run id is this or earlier.

    Returns:
        The `Summary` of each run, by run id. With `output`, each replaces the saved summary of its run.
    """
    return refresh_command.run(_job("refresh", locals()))


@_explains_unknown_keywords
def load_summary(
    data: Data,
    *,
    since: RunId | None = None,
    until: RunId | None = None,
    engine: Literal["spark", "local"] | None = None,
) -> Summary:
    """Open saved summaries as one. `since` and `until` select by run id, and include both ends.

    Args:
        data: The path or `table:name` at which they were saved, or a list of those.
        since: Use saved summaries whose run id is this or later.
        until: Use saved summaries whose run id is this or earlier.
        engine: Spark for a path, but the command reads small local files in process. Data in memory stays local.

    Returns:
        The `Summary` of all their rows.
    """
    return summarize_command.load_saved(_job("estimate", locals()))


@_explains_unknown_keywords
def score(
    data: Data,
    *,
    by: Names | None = None,
    label: Names | None = None,
    label_map: LabelMap | None = None,
    missing_labels: Values | None = None,
    labels: Data = None,
    id: str | None = None,
    label_time: str | None = None,
    time: str | None = None,
    period: Literal["hour", "day", "week", "month", "quarter", "year"] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    row_weight: str | None = None,
    label_probability: str | None = None,
    strata: Names | None = None,
    cluster: str | None = None,
    model: object = None,
    features: Names,
    prompt: Location | None = None,
    answers: LabelMap | None = None,
    feature_kind: Literal["auto", "numbers", "text", "image", "raw"] | None = "auto",
    output_mode: Literal["raw", "sigmoid", "expected", "top", "probability"] | None = None,
    output_count: int | None = None,
    class_values: Numbers | None = None,
    classes: Values | None = None,
    softmax: bool | None = True,
    max_length: int | None = None,
    image_size: int | None = 224,
    batch_size: int | None = None,
    device: Literal["auto", "cpu", "cuda"] | None = "auto",
    precision: Literal["auto", "fp32", "bf16", "fp16"] | None = "auto",
    endpoint: str | None = None,
    cache: Location | None = None,
    concurrency: int | None = 16,
    max_calls: int | None = 100000,
    call_timeout: float | None = 60,
    learn: bool | None = False,
    keep: Names | None = None,
    prediction_name: str | None = "prediction",
    output: Location | None = None,
    output_format: Literal["parquet", "csv", "jsonl", "orc", "delta"] | None = None,
    run_id: RunId | None = None,
    overwrite: bool | None = False,
    input_format: Literal["parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    column_names: Names | None = None,
    sheet: str | None = None,
    on_invalid: Literal["error", "drop"] | None = "error",
    engine: Literal["spark", "local"] | None = None,
    partitions: int | None = None,
    direct_read: bool | None = True,
) -> Scores:
    """Run a model, and keep each row's predictions beside the `keep` columns.

    With `output`, the model runs now and once. Without it, on Spark, it runs at every action on the result.

    Args:
        data: One Spark or pandas DataFrame, Arrow table, path or `table:name`.
        by: The key columns whose values make the groups. With none, all rows are one group.
        label: Gold label columns, empty on unlabelled rows.
        label_map: Numbers for named classes: a mapping, or after the flag NAME=NUMBER.
        missing_labels: A label value that means no label, such as -1.
        labels: A sheet of gold labels, joined to the input by id.
        id: The column that identifies an item.
        label_time: A column of the sheets that says when each label was given. An item's latest label replaces the
            others.
        time: A column of timestamps, dates or numbers, or run_id. Each group then has a series.
        period: What to cut time into. Without it, each value is a period.
        timezone: The zone whose clock cuts the periods, such as Europe/Paris. By default UTC, or a saved summary's own.
        date_format: How the dates are written, in strptime's codes. Guessed, unless day and month could be either way
            round.
        row_weight: A column of how much each row counts in its group's mean.
        label_probability: A column of the chance that each labelled row had of being picked.
        strata: Columns, such as a queue, whose values were labelled at different rates.
        cluster: A column shared by rows that were picked together, such as a document.
        model: A .pt2 or TorchScript file, package.module:function, or a Hugging Face folder or hub name.
        features: A column that the model reads.
        prompt: What to ask a language model, with each feature's name in braces, or a file that holds it.
        answers: The number for each answer to the prompt: a mapping, or after the flag ANSWER=NUMBER.
        feature_kind: What the features are. Pass image when the column holds paths and the model is a file.
        output_mode: How the model's outputs become a number. A single output is raw by default.
        output_count: How many predictions a raw or sigmoid model gives. Found from the first batch.
        class_values: Each class's value, for expected and top.
        classes: The classes whose probabilities add up, by position from 0 or by name.
        softmax: Treat class scores as logits. Turn it off if they are probabilities.
        max_length: Cut texts at this many tokens, if the model takes more.
        image_size: The side of an image, for a model with no preprocessing of its own.
        batch_size: The most rows in a model batch. Chosen by feature and device.
        device: auto takes a GPU where there is one.
        precision: The type that the model computes in. auto keeps the model's own.
        endpoint: The URL of an OpenAI-style server that has the model. Its key comes from OPENAI_API_KEY.
        cache: A folder, local or on S3, that keeps the endpoint's answers, so that none is paid for twice.
        concurrency: The most calls at once, in the whole job.
        max_calls: Refuse a run that needs more answers than this.
        call_timeout: The seconds after which a call is tried again.
        learn: Learn a prediction from the gold labels and the features. A model then encodes them.
        keep: A column to copy beside the predictions. By default all but the features.
        prediction_name: The name of the new column.
        output: A Parquet folder, a .csv file, table:name, or - for standard output.
        output_format: The format of the output, where its suffix does not tell.
        run_id: A name for this run. A rerun replaces just its rows of the output.
        overwrite: Replace earlier output of this job.
        input_format: The format of the input, where its suffix does not tell.
        encoding: The encoding of text files. Guessed for each file.
        delimiter: One character, tab, or blanks for any run of blanks and tabs. Guessed for each file.
        decimal: The decimal mark in text. Guessed for each column.
        header_row: The row that names the columns, from 1. Guessed.
        column_names: The names of all the columns, in order, of a text file or sheet that has no header.
        sheet: The sheet of a workbook. By default, the one with the columns.
        on_invalid: Whether a row that cannot be used stops the run or is left out.
        engine: Spark for a path, but the command reads small local files in process. Data in memory stays local.
        partitions: The number of Spark tasks. Chosen from the data.
        direct_read: Let Python workers open Parquet files themselves.

    Returns:
        `Scores`, which `estimate` takes as data.
    """
    return score_command.run(_job("score", locals()))


@_explains_unknown_keywords
def backtest(
    data: Data,
    *,
    by: Names | None = None,
    label: Names | None = None,
    prediction: Names | None = None,
    covariates: Names | None = None,
    label_map: LabelMap | None = None,
    missing_labels: Values | None = None,
    unlabeled: Data = None,
    labels: Data = None,
    id: str | None = None,
    label_time: str | None = None,
    max_problems: int | None = 5000000,
    time: str | None = None,
    period: Literal["hour", "day", "week", "month", "quarter", "year"] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    model_version: str | None = None,
    row_weight: str | None = None,
    label_probability: str | None = None,
    strata: Names | None = None,
    bands: Numbers | None = None,
    threshold: float | None = None,
    cluster: str | None = None,
    ratings: Literal["mean", "majority"] | None = None,
    model: object = None,
    features: Names | None = None,
    prompt: Location | None = None,
    answers: LabelMap | None = None,
    feature_kind: Literal["auto", "numbers", "text", "image", "raw"] | None = "auto",
    output_mode: Literal["raw", "sigmoid", "expected", "top", "probability"] | None = None,
    output_count: int | None = None,
    class_values: Numbers | None = None,
    classes: Values | None = None,
    softmax: bool | None = True,
    max_length: int | None = None,
    image_size: int | None = 224,
    batch_size: int | None = None,
    device: Literal["auto", "cpu", "cuda"] | None = "auto",
    precision: Literal["auto", "fp32", "bf16", "fp16"] | None = "auto",
    endpoint: str | None = None,
    cache: Location | None = None,
    concurrency: int | None = 16,
    max_calls: int | None = 100000,
    call_timeout: float | None = 60,
    learn: bool | None = False,
    method: Methods | None = None,
    estimand: Literal["process", "unlabeled", "table"] | None = "process",
    alpha: float | None = 0.1,
    bounds: Iterable[float] | None = None,
    moments: Literal["pooled", "per_problem", "known"] | Frame | None = "pooled",
    known_moments: Data = None,
    metric: Literal["mean", "precision", "recall", "accuracy", "f1", "shares"] | None = "mean",
    seed: int | None = 0,
    fraction: Numbers | None = 0.2,
    splits: int | None = 200,
    output: Location | None = None,
    output_format: Literal["parquet", "csv", "jsonl", "orc", "delta"] | None = None,
    run_id: RunId | None = None,
    overwrite: bool | None = False,
    report: Location | None = None,
    title: str | None = None,
    input_format: Literal["parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    column_names: Names | None = None,
    sheet: str | None = None,
    on_invalid: Literal["error", "drop"] | None = "error",
    engine: Literal["spark", "local"] | None = None,
    partitions: int | None = None,
    direct_read: bool | None = True,
) -> Backtest:
    """Hide labels of fully labelled rows over seeded splits, and measure each method's error and coverage.

    Args:
        data: Labelled rows: a Spark or pandas DataFrame, an Arrow table, a path, `table:name`, or a list of those.
        by: The key columns whose values make the groups. With none, all rows are one group.
        label: Gold label columns, empty on unlabelled rows.
        prediction: Prediction columns, or a pattern: 'f_*', 'p_{class}', 'f_{label}'.
        covariates: A column that is constant in each group, to shrink along.
        label_map: Numbers for named classes: a mapping, or after the flag NAME=NUMBER.
        missing_labels: A label value that means no label, such as -1.
        unlabeled: A second table, of unlabelled rows.
        labels: A sheet of gold labels, joined to the input by id.
        id: The column that identifies an item.
        label_time: A column of the sheets that says when each label was given. An item's latest label replaces the
            others.
        max_problems: Refuse more groups than this.
        time: A column of timestamps, dates or numbers, or run_id. Each group then has a series.
        period: What to cut time into. Without it, each value is a period.
        timezone: The zone whose clock cuts the periods, such as Europe/Paris. By default UTC, or a saved summary's own.
        date_format: How the dates are written, in strptime's codes. Guessed, unless day and month could be either way
            round.
        model_version: A column that says which model made the prediction. With model, its fingerprint does.
        row_weight: A column of how much each row counts in its group's mean.
        label_probability: A column of the chance that each labelled row had of being picked.
        strata: Columns, such as a queue, whose values were labelled at different rates.
        bands: Cuts of the first prediction, between which rows were labelled at different rates.
        threshold: The first prediction is positive from this value up. It is also a cut, as in bands.
        cluster: A column shared by rows that were picked together, such as a document.
        ratings: With id, how several ratings of one item become one label.
        model: A .pt2 or TorchScript file, package.module:function, or a Hugging Face folder or hub name.
        features: A column that the model reads.
        prompt: What to ask a language model, with each feature's name in braces, or a file that holds it.
        answers: The number for each answer to the prompt: a mapping, or after the flag ANSWER=NUMBER.
        feature_kind: What the features are. Pass image when the column holds paths and the model is a file.
        output_mode: How the model's outputs become a number. A single output is raw by default.
        output_count: How many predictions a raw or sigmoid model gives. Found from the first batch.
        class_values: Each class's value, for expected and top.
        classes: The classes whose probabilities add up, by position from 0 or by name.
        softmax: Treat class scores as logits. Turn it off if they are probabilities.
        max_length: Cut texts at this many tokens, if the model takes more.
        image_size: The side of an image, for a model with no preprocessing of its own.
        batch_size: The most rows in a model batch. Chosen by feature and device.
        device: auto takes a GPU where there is one.
        precision: The type that the model computes in. auto keeps the model's own.
        endpoint: The URL of an OpenAI-style server that has the model. Its key comes from OPENAI_API_KEY.
        cache: A folder, local or on S3, that keeps the endpoint's answers, so that none is paid for twice.
        concurrency: The most calls at once, in the whole job.
        max_calls: Refuse a run that needs more answers than this.
        call_timeout: The seconds after which a call is tried again.
        learn: Learn a prediction from the gold labels and the features. A model then encodes them.
        method: Estimators, or all. By default calibrated_pas, but a backtest tries all.
        estimand: Which mean to estimate: of all such rows, seen or not; of the unlabelled rows; or of the input's rows.
        alpha: The share of intervals that may miss. 0.05 gives 95% intervals.
        bounds: The lowest and highest possible label.
        moments: Where the paper's shrinkage methods get their variances.
        known_moments: A table of the keys with sigma2, tau2 and gamma, for moments known.
        metric: The mean, each class's share, or for 0/1 labels a score of the first prediction at threshold.
        seed: The seed of the random draws.
        fraction: The share of labels left visible.
        splits: Random splits for each fraction.
        output: A Parquet folder, a .csv file, table:name, or - for standard output.
        output_format: The format of the output, where its suffix does not tell.
        run_id: A name for this run. A rerun replaces just its rows of the output.
        overwrite: Replace earlier output of this job.
        report: Write a self-contained HTML page here.
        title: The report's title. By default it says what was estimated.
        input_format: The format of the input, where its suffix does not tell.
        encoding: The encoding of text files. Guessed for each file.
        delimiter: One character, tab, or blanks for any run of blanks and tabs. Guessed for each file.
        decimal: The decimal mark in text. Guessed for each column.
        header_row: The row that names the columns, from 1. Guessed.
        column_names: The names of all the columns, in order, of a text file or sheet that has no header.
        sheet: The sheet of a workbook. By default, the one with the columns.
        on_invalid: Whether a row that cannot be used stops the run or is left out.
        engine: Spark for a path, but the command reads small local files in process. Data in memory stays local.
        partitions: The number of Spark tasks. Chosen from the data.
        direct_read: Let Python workers open Parquet files themselves.

    Returns:
        A `Backtest`, with one row for each method and fraction.
    """
    return backtest_command.run(_job("backtest", locals()))


@_explains_unknown_keywords
def plan(
    data: Data,
    *,
    by: Names | None = None,
    label: Names | None = None,
    prediction: Names | None = None,
    covariates: Names | None = None,
    label_map: LabelMap | None = None,
    missing_labels: Values | None = None,
    unlabeled: Data = None,
    labels: Data = None,
    id: str | None = None,
    label_time: str | None = None,
    max_problems: int | None = 5000000,
    time: str | None = None,
    period: Literal["hour", "day", "week", "month", "quarter", "year"] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    model_version: str | None = None,
    row_weight: str | None = None,
    label_probability: str | None = None,
    strata: Names | None = None,
    bands: Numbers | None = None,
    threshold: float | None = None,
    cluster: str | None = None,
    ratings: Literal["mean", "majority"] | None = None,
    model: object = None,
    features: Names | None = None,
    prompt: Location | None = None,
    answers: LabelMap | None = None,
    feature_kind: Literal["auto", "numbers", "text", "image", "raw"] | None = "auto",
    output_mode: Literal["raw", "sigmoid", "expected", "top", "probability"] | None = None,
    output_count: int | None = None,
    class_values: Numbers | None = None,
    classes: Values | None = None,
    softmax: bool | None = True,
    max_length: int | None = None,
    image_size: int | None = 224,
    batch_size: int | None = None,
    device: Literal["auto", "cpu", "cuda"] | None = "auto",
    precision: Literal["auto", "fp32", "bf16", "fp16"] | None = "auto",
    endpoint: str | None = None,
    cache: Location | None = None,
    concurrency: int | None = 16,
    max_calls: int | None = 100000,
    call_timeout: float | None = 60,
    learn: bool | None = False,
    score_tolerance: float | None = None,
    method: Methods | None = None,
    estimand: Literal["process", "unlabeled", "table"] | None = "process",
    alpha: float | None = 0.1,
    bounds: Iterable[float] | None = None,
    moments: Literal["pooled", "per_problem", "known"] | Frame | None = "pooled",
    known_moments: Data = None,
    metric: Literal["mean", "precision", "recall", "accuracy", "f1", "shares"] | None = "mean",
    seed: int | None = 0,
    budget: int | None = None,
    width: float | None = None,
    to_label: Location | None = None,
    output: Location | None = None,
    output_format: Literal["parquet", "csv", "jsonl", "orc", "delta"] | None = None,
    run_id: RunId | None = None,
    overwrite: bool | None = False,
    input_format: Literal["parquet", "csv", "jsonl", "orc", "xlsx", "delta", "feather"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | None = None,
    column_names: Names | None = None,
    sheet: str | None = None,
    on_invalid: Literal["error", "drop"] | None = "error",
    engine: Literal["spark", "local"] | None = None,
    partitions: int | None = None,
    direct_read: bool | None = True,
    since: RunId | None = None,
    until: RunId | None = None,
) -> Plan:
    """Share `budget` further labels among the groups, or find how many reach an interval `width`.

    With `id`, it also draws the rows to label.

    Args:
        data: Whatever `estimate` takes, or its `Result`. Drawing the rows to label needs the rows themselves.
        by: The key columns whose values make the groups. With none, all rows are one group.
        label: Gold label columns, empty on unlabelled rows.
        prediction: Prediction columns, or a pattern: 'f_*', 'p_{class}', 'f_{label}'.
        covariates: A column that is constant in each group, to shrink along.
        label_map: Numbers for named classes: a mapping, or after the flag NAME=NUMBER.
        missing_labels: A label value that means no label, such as -1.
        unlabeled: A second table, of unlabelled rows.
        labels: A sheet of gold labels, joined to the input by id.
        id: The column that identifies an item.
        label_time: A column of the sheets that says when each label was given. An item's latest label replaces the
            others.
        max_problems: Refuse more groups than this.
        time: A column of timestamps, dates or numbers, or run_id. Each group then has a series.
        period: What to cut time into. Without it, each value is a period.
        timezone: The zone whose clock cuts the periods, such as Europe/Paris. By default UTC, or a saved summary's own.
        date_format: How the dates are written, in strptime's codes. Guessed, unless day and month could be either way
            round.
        model_version: A column that says which model made the prediction. With model, its fingerprint does.
        row_weight: A column of how much each row counts in its group's mean.
        label_probability: A column of the chance that each labelled row had of being picked.
        strata: Columns, such as a queue, whose values were labelled at different rates.
        bands: Cuts of the first prediction, between which rows were labelled at different rates.
        threshold: The first prediction is positive from this value up. It is also a cut, as in bands.
        cluster: A column shared by rows that were picked together, such as a document.
        ratings: With id, how several ratings of one item become one label.
        model: A .pt2 or TorchScript file, package.module:function, or a Hugging Face folder or hub name.
        features: A column that the model reads.
        prompt: What to ask a language model, with each feature's name in braces, or a file that holds it.
        answers: The number for each answer to the prompt: a mapping, or after the flag ANSWER=NUMBER.
        feature_kind: What the features are. Pass image when the column holds paths and the model is a file.
        output_mode: How the model's outputs become a number. A single output is raw by default.
        output_count: How many predictions a raw or sigmoid model gives. Found from the first batch.
        class_values: Each class's value, for expected and top.
        classes: The classes whose probabilities add up, by position from 0 or by name.
        softmax: Treat class scores as logits. Turn it off if they are probabilities.
        max_length: Cut texts at this many tokens, if the model takes more.
        image_size: The side of an image, for a model with no preprocessing of its own.
        batch_size: The most rows in a model batch. Chosen by feature and device.
        device: auto takes a GPU where there is one.
        precision: The type that the model computes in. auto keeps the model's own.
        endpoint: The URL of an OpenAI-style server that has the model. Its key comes from OPENAI_API_KEY.
        cache: A folder, local or on S3, that keeps the endpoint's answers, so that none is paid for twice.
        concurrency: The most calls at once, in the whole job.
        max_calls: Refuse a run that needs more answers than this.
        call_timeout: The seconds after which a call is tried again.
        learn: Learn a prediction from the gold labels and the features. A model then encodes them.
        score_tolerance: Score only enough unlabelled rows to keep the squared error within this share of scoring them
            all.
        method: Estimators, or all. By default calibrated_pas, but a backtest tries all.
        estimand: Which mean to estimate: of all such rows, seen or not; of the unlabelled rows; or of the input's rows.
        alpha: The share of intervals that may miss. 0.05 gives 95% intervals.
        bounds: The lowest and highest possible label.
        moments: Where the paper's shrinkage methods get their variances.
        known_moments: A table of the keys with sigma2, tau2 and gamma, for moments known.
        metric: The mean, each class's share, or for 0/1 labels a score of the first prediction at threshold.
        seed: The seed of the random draws.
        budget: How many more labels can be bought.
        width: In place of a budget: the interval width to reach in each group.
        to_label: With id or cluster, the file of rows to label. By default beside the output.
        output: A Parquet folder, a .csv file, table:name, or - for standard output.
        output_format: The format of the output, where its suffix does not tell.
        run_id: A name for this run. A rerun replaces just its rows of the output.
        overwrite: Replace earlier output of this job.
        input_format: The format of the input, where its suffix does not tell.
        encoding: The encoding of text files. Guessed for each file.
        delimiter: One character, tab, or blanks for any run of blanks and tabs. Guessed for each file.
        decimal: The decimal mark in text. Guessed for each column.
        header_row: The row that names the columns, from 1. Guessed.
        column_names: The names of all the columns, in order, of a text file or sheet that has no header.
        sheet: The sheet of a workbook. By default, the one with the columns.
        on_invalid: Whether a row that cannot be used stops the run or is left out.
        engine: Spark for a path, but the command reads small local files in process. Data in memory stays local.
        partitions: The number of Spark tasks. Chosen from the data.
        direct_read: Let Python workers open Parquet files themselves.
        since: Use saved summaries whose run id is this or later.
        until: Use saved summaries whose run id is this or earlier.

    Returns:
        A `Plan`, with the number of further labels for each group.
    """
    data = data.summary if isinstance(data, Result) else data
    return plan_command.run(_job("plan", locals()))
