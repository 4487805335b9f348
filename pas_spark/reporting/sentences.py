"""What a run found, in plain words."""

from datetime import datetime, timezone
from typing import Any

import numpy as np
from scipy.special import expit

from pas_spark.reporting.cells import number_text, resolution_of
from pas_spark.reporting.names import visible
from pas_spark.reporting.view import EstimatesView, Levels
from pas_spark.stats.methods import DEFAULT, METHODS

STATUS_WORDS = {
    "no_rows": "no valid rows",
    "no_labels": "no labels",
    "one_label": "one label",
    "no_unlabeled": "no unlabelled rows",
    "constant_predictions": "constant predictions",
    "constant_labels": "equal labels",
    "no_predicted_positives": "no predicted positives",
    "no_positives": "no positives",
}
BACKTEST_RESOLUTIONS = dict.fromkeys(("mse_ratio", "improved", "coverage"), 0.01)
_NO_GAIN = 0.995  # a ratio of risks from here up is printed as 100%
_VISIBLE_SHARE = 1 / 20  # of the resolution. A smaller difference is lost in rounding
_FEWEST_GROUPS_TO_SHARE = 3
_MOST_SOURCES = 3
_WORDS_FOR_YES = {"yes", "y", "true", "t", "1"}
_WORDS_FOR_NO = {"no", "n", "false", "f"}


def level_text(diagnostics: dict[str, Any]) -> str:
    """The intervals' level, such as 90%."""
    return f"{100 * (1 - diagnostics['alpha']):g}%"


def rounded_count(count: float) -> str:
    """A count to two significant digits."""
    rounded = float(format(count, ".2g"))
    return f"{rounded:,.0f}"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 group" or "1,200 groups"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def subject(result: EstimatesView) -> str:
    """What was estimated, such as "mean stars", "share of negative" or "recall for spam"."""
    metric = result.diagnostics["metric"]
    schema = result.summary.schema
    if metric != "mean":
        return visible(f"{metric} for {schema.label}")
    is_share = {number for _, number in schema.label_map} == {0, 1}
    if not is_share:
        return visible(f"mean {schema.label}")
    classes = [name for name, number in schema.label_map if number == 1]
    if set(classes) <= _WORDS_FOR_YES:
        return visible(f"share of {schema.label}")
    # A class such as "5" or "no" means nothing without its column.
    speak_for_themselves = all(name[:1].isalpha() and name not in _WORDS_FOR_NO for name in classes)
    return visible(f"share of {'' if speak_for_themselves else schema.label + ' = '}{' or '.join(classes)}")


def provenance(diagnostics: dict[str, Any]) -> str:
    """When the page was made, and from what."""
    sources = [_source_name(source) for source in diagnostics["settings"]["input"]]
    more = f" and {len(sources) - _MOST_SOURCES:,} more" if len(sources) > _MOST_SOURCES else ""
    line = f"Made on {datetime.now(timezone.utc):%Y-%m-%d} (UTC) from {', '.join(sources[:_MOST_SOURCES])}{more}"
    runs = sorted(diagnostics.get("summaries", ()))
    if runs:
        line += f", with the saved run {runs[0]}" if len(runs) == 1 else f", with saved runs {runs[0]} to {runs[-1]}"
    if diagnostics["run_id"]:
        line += f". Its run id is {diagnostics['run_id']}"
    return visible(line + ".")


def _source_name(source: Any) -> str:
    """The settings record a table in memory by its type, in angle brackets."""
    if not isinstance(source, str):
        return "a table in memory"
    return f"a {source[1:-1]} in memory" if source.startswith("<") else source


def overall_texts(overall: Levels) -> tuple[str, ...]:
    """The overall estimate and the two ends of its interval, with the same decimals."""
    figures = (overall.estimate, overall.lower, overall.upper)
    resolution = resolution_of(*figures)
    return tuple(number_text(figure[0], resolution) for figure in figures)


def describe_overall(result: EstimatesView, overall: Levels | None) -> list[str]:
    """The overall figure with its interval. If there is none, the level of the table's intervals."""
    level = level_text(result.diagnostics)
    if overall is None:
        return [f"The table has {level} intervals."] if np.isfinite(result.lead.lower).any() else []
    estimate, lower, upper = overall_texts(overall)
    line = f"Overall {subject(result)}: {estimate} ({level} interval {lower} to {upper})."
    return [line, *overall_caveats(result, overall)]


def overall_caveats(result: EstimatesView, overall: Levels | None) -> list[str]:
    """The reason, if the overall figure is visibly above or below every group's estimate."""
    estimates = result.lead.estimate[np.isfinite(result.lead.estimate)]
    if overall is None or len(estimates) < 2:
        return []
    outside = max(estimates.min() - overall.estimate[0], overall.estimate[0] - estimates.max())
    if outside <= _VISIBLE_SHARE * resolution_of(overall.estimate, overall.lower, overall.upper):
        return []
    return ["It lies outside the range of the groups' estimates, because it relies more on the labels than they do."]


def describe_result(result: EstimatesView) -> list[str]:
    """How much data there was, what the model saved, and what the reader should watch for."""
    diagnostics = result.diagnostics
    counts = diagnostics["counts"]
    method = diagnostics["method"]
    lines = [
        f"{_extent(result)}, estimated from {counted(counts['labeled'], 'label')} and "
        f"{counted(counts['unlabeled'], 'unlabelled row')}.",
        *_labels_saved(result),
    ]
    unusual = [f"{count:,} with {STATUS_WORDS[name]}" for name, count in counts["status"].items() if name != "ok"]
    if unusual:
        lines.append(f"{'Figures' if result.trend else 'Groups'} to note: {', '.join(unusual)}.")
    if "no_labels" in counts["status"] and diagnostics["predictions"] and method != DEFAULT:
        lines.append(f"With method {method}, a group with no labels rests on the model's own mean.")
    lines += _beyond_the_scale(result)
    if not METHODS[method].has_posterior:
        task = "find changes" if result.trend else "compare groups"
        lines.append(f"Method {method} cannot give an overall figure or {task}. {DEFAULT} can.")
    return lines


def _extent(result: EstimatesView) -> str:
    count = result.diagnostics["counts"]["problems"]
    if result.trend is None:
        return counted(count, "group")
    periods = counted(len(result.trend.names), result.trend.unit)
    return f"{counted(count, 'figure')} over {periods}" if result.trend.groups else periods


def _beyond_the_scale(result: EstimatesView) -> list[str]:
    """Advice to give bounds, if an estimate lies beyond what looks like the end of the labels' scale."""
    sample = result.summary.sample
    estimate = result.lead.estimate
    low = sample.label_min.min()
    high = sample.label_max.max()
    # An extreme label that several groups share is probably the end of a scale.
    under = (estimate < low).any() and np.count_nonzero(sample.label_min == low) > 1
    over = (estimate > high).any() and np.count_nonzero(sample.label_max == high) > 1
    if result.diagnostics["bounds"] is None and low < high and (under or over):
        cure = f"If the scale is {low:g} to {high:g}, add --bounds {low:g} {high:g}."
        return [f"Some estimates lie beyond all the labels. {cure}"]
    return []


def _labels_saved(result: EstimatesView) -> list[str]:
    """How many more labels the labels alone would need, to do as well."""
    diagnostics = result.diagnostics
    sample = result.summary.sample
    if sample.label_min.min() == sample.label_max.max():
        return ["All the labels are equal, so they cannot show how the groups differ, or what a model is worth."]
    risk_ratio = diagnostics["risk_ratio"]
    if risk_ratio is None or diagnostics["method"] == "classical":
        return []
    # Bands come from the model, but the labels alone use them too, so their gain is not in this figure.
    has_bands = "bands" in diagnostics["design"] or "threshold" in diagnostics["design"]
    beyond = ", beyond what the bands give" if has_bands else ""
    if diagnostics["labels_worth"] <= 0 or risk_ratio >= _NO_GAIN:
        return [f"The model was worth no extra labels here{beyond}."] if diagnostics["predictions"] else []
    return [
        f"{_what_helped(diagnostics)} worth about {rounded_count(diagnostics['labels_worth'])} more labels{beyond}."
    ]


def _what_helped(diagnostics: dict[str, Any]) -> str:
    """The subject and verb of the sentence about the labels saved."""
    if diagnostics["omega"] is None or diagnostics["counts"]["problems"] < _FEWEST_GROUPS_TO_SHARE:
        return "The model was"
    if any(worth["explained"] > 0 for worth in diagnostics["prediction_worth"].values()):
        return "The model and the sharing between groups were"
    return "Sharing between groups was"


def describe_method(diagnostics: dict[str, Any]) -> list[str]:
    """The first method and its estimated error, and then the errors of any others."""
    lines = [f"The method is {diagnostics['method']}, for the estimand {diagnostics['estimand']}."]
    risk_ratio = diagnostics["risk_ratio"]
    if risk_ratio is not None:
        lines.append(
            f"Its estimated mean squared error is {risk_ratio:.0%} of that of the labels alone: "
            f"a typical error of {diagnostics['risk'] ** 0.5:.3g} against {diagnostics['classical_risk'] ** 0.5:.3g}."
        )
    others = list(diagnostics["methods"].items())[1:]
    ratios = [f"{name} {figures['risk_ratio']:.0%}" for name, figures in others if figures["risk_ratio"]]
    if ratios:
        lines.append(
            "The page shows only that method. The errors of the other methods, as a share of that of the labels "
            f"alone: {', '.join(ratios)}."
        )
    if "fallback" in diagnostics:
        lines.append(diagnostics["fallback"])
    return lines


def label_advice(diagnostics: dict[str, Any]) -> str:
    """The paragraph over the report's table of the least certain groups."""
    cluster = diagnostics["design"].get("cluster")
    if cluster:
        draw = f"It also picks which values of {visible(cluster)} to label whole."
    else:
        draw = "With --id and --to-label, it also picks the rows, and writes them as a sheet."
    return (
        "These groups have the widest intervals, and rows left to label. Do not choose rows by hand, as that biases "
        "the figures. Run pas-spark plan with the same input and settings, and a --budget of labels. It puts the "
        f"labels where they should help most, which may be in other groups. {draw}"
    )


def describe_first_advantages(diagnostics: dict[str, Any]) -> list[str]:
    """From the diagnostics of `strengths`: a sentence for each place where going first clearly matters."""
    lines = []
    for advantage in diagnostics["first_advantage"]:
        chance, lower, upper = (expit(advantage[name]) for name in ("estimate", "ci_lower", "ci_upper"))
        where = f" in {advantage['within']}" if "within" in advantage else ""
        lines.append(
            f"Going first matters{where}: between equals, {visible(diagnostics['sides'][0])} wins {chance:.0%} "
            f"({level_text(diagnostics)} interval {lower:.0%} to {upper:.0%}). The strengths are free of that."
        )
    return lines


def describe_backtest(diagnostics: dict[str, Any], records: list[dict[str, Any]]) -> list[str]:
    """What a backtest did, and the best method at each fraction. `records` are the rows of its table."""
    counts = diagnostics["counts"]
    metric = "" if diagnostics["metric"] == "mean" else f"the {diagnostics['metric']} and "
    extent = counted(counts["problems"], "group")
    if "periods" in counts:
        extent = f"{counts['series']:,} series over {counted(counts['periods'], 'period')}"
    lines = [
        f"Labels were hidden in {diagnostics['splits']:,} random splits of {counts['labeled']:,} rows in "
        f"{extent}, for {metric}the estimand {diagnostics['estimand']}."
    ]
    for fraction in dict.fromkeys(record["fraction"] for record in records):
        at_fraction = [record for record in records if record["fraction"] == fraction]
        lines += _describe_best_method(at_fraction, level_text(diagnostics))
    return lines


def _describe_best_method(records: list[dict[str, Any]], level: str) -> list[str]:
    """The method with the least error among the `records` of one fraction, and those close to it."""
    best, *others = sorted(records, key=lambda record: record["mse"])
    line = f"With {100 * best['fraction']:g}% labelled, {best['method']} had the least squared error"
    if best["mse_ratio"] is not None:
        line += f", {best['mse_ratio']:.0%} of that of the labels alone"
    line += "."
    if best["coverage"] is not None:
        line += f" Its {level} intervals covered {best['coverage']:.1%}."
    near = [record["method"] for record in others if record["mse"] <= best["mse"] + best["mse_se"]]
    if not near:
        return [line]
    return [line, f"Within a standard error of it: {', '.join(near)}. More --splits may tell them apart."]


def describe_plan(diagnostics: dict[str, Any]) -> list[str]:
    """How many rows to label, and what that should do to the intervals."""
    rows = counted(diagnostics["extra_labels"], "more row")
    period = diagnostics.get("period")
    groups = counted((period or diagnostics["counts"])["problems"], "group")
    rows += f" of the newest period, {period['name']}" if period else ""
    request = f"Label {rows}, in {diagnostics['problems_with_extra_labels']:,} of {groups}."
    if diagnostics["width_before"] is None or diagnostics["width_after"] is None:
        return [
            request,
            "This is a first sample. The widths of the intervals can be forecast once these labels are in.",
        ]
    before = number_text(diagnostics["width_before"], diagnostics["width_after"])
    after = number_text(diagnostics["width_after"], diagnostics["width_after"])
    lines = [request, f"The mean width of the intervals should go from {before} to {after}."]
    if period and period["width_after"] is not None:
        width = number_text(period["width_after"], period["width_after"])
        lines.append(f"The period's overall figure will rest on its own labels, with a width of about {width}.")
        if period["width_after"] > period["width_before"]:
            lines.append("It is narrower now only because it leans on the earlier periods, and so could miss a jump.")
    return lines
