"""What a run found, in plain words."""

from typing import Any

_STATUS_WORDS = {
    "no_rows": "no valid rows",
    "no_labels": "no labels",
    "one_label": "one label",
    "no_unlabeled": "no unlabelled rows",
    "constant_predictions": "constant predictions",
    "constant_labels": "equal labels",
    "no_predicted_positives": "no predicted positives",
    "no_positives": "no positives",
}


def describe_result(diagnostics: dict[str, Any]) -> list[str]:
    counts, share = diagnostics["counts"], diagnostics["risk_ratio"]
    has_model, metric = bool(diagnostics["predictions"]), diagnostics["metric"]
    problems = f"{counts['problems']:,} {'mean' if counts['problems'] == 1 else 'means'}"
    if metric != "mean":
        problems = f"the {metric} of {counts['problems']:,} {'problem' if counts['problems'] == 1 else 'problems'}"
    lines = [
        f"{diagnostics['method']} estimated {problems} from {counts['labeled']:,} labels and {counts['unlabeled']:,} "
        "unlabelled rows."
    ]
    if share is not None:
        lines.append(
            f"Its estimated mean squared error is {share:.0%} of that of the labels alone "
            f"(a typical error of {diagnostics['risk'] ** 0.5:.3g} against {diagnostics['classical_risk'] ** 0.5:.3g})."
        )
        if diagnostics["labels_worth"] > 0 and share < 0.995:
            helpers = "The model was"
            if diagnostics["omega"] is not None:
                helpers = (
                    "The model and the pooling across problems were" if has_model else "Pooling across problems was"
                )
            lines.append(f"{helpers} worth about {float(format(diagnostics['labels_worth'], '.2g')):,.0f} more labels.")
        elif diagnostics["method"] != "classical" and has_model:
            lines.append("The model was worth no extra labels here.")
    if "fallback" in diagnostics:
        lines.append(diagnostics["fallback"])
    if unusual := [f"{count:,} with {_STATUS_WORDS[name]}" for name, count in counts["status"].items() if name != "ok"]:
        lines.append(f"Problems to note: {', '.join(unusual)}.")
    return lines


def describe_backtest(diagnostics: dict[str, Any], records: list[dict[str, Any]]) -> list[str]:
    counts = diagnostics["counts"]
    lines = [
        f"Labels were hidden in {diagnostics['splits']:,} random splits of {counts['labeled']:,} rows in "
        f"{counts['problems']:,} problems, for the estimand {diagnostics['estimand']}."
    ]
    for fraction in dict.fromkeys(record["fraction"] for record in records):
        best = min((record for record in records if record["fraction"] == fraction), key=lambda record: record["mse"])
        share = "" if best["mse_ratio"] is None else f", {best['mse_ratio']:.0%} of that of the labels alone"
        covered = (
            ""
            if best["coverage"] is None
            else f" Its {100 * (1 - diagnostics['alpha']):g}% intervals covered {best['coverage']:.1%}."
        )
        lines.append(
            f"With {100 * fraction:g}% labelled, {best['method']} had the least squared error{share}.{covered}"
        )
    return lines


def describe_plan(diagnostics: dict[str, Any]) -> list[str]:
    return [
        f"Label {diagnostics['extra_labels']:,} more rows, in {diagnostics['problems_with_extra_labels']:,} "
        f"of {diagnostics['counts']['problems']:,} problems.",
        f"The expected mean squared error goes from {diagnostics['mse_before']:.3g} to {diagnostics['mse_after']:.3g}, "
        f"and the mean interval width from {diagnostics['width_before']:.3g} to {diagnostics['width_after']:.3g}.",
    ]


def describe_answer(diagnostics: dict[str, Any], rows: int, most_shown: int) -> str:
    cut = f" The first {most_shown:,} of {rows:,} rows are shown." if 0 < most_shown < rows else ""
    return f"The method is {diagnostics['method']}, and the level {100 * (1 - diagnostics['alpha']):g}%.{cut}"
