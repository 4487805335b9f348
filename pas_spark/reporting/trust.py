"""What a run assumed, and what its predictions were worth, in plain words."""

from dataclasses import dataclass
from typing import Any

from pas_spark.reporting.names import PAGE_LENGTH, distinct_names, visible
from pas_spark.reporting.sentences import level_text, rounded_count
from pas_spark.summary.schema import SummarySchema

_ESTIMANDS = {
    "process": "Each figure is for all rows of its kind, including those still to come.",
    "table": "Each figure is what labelling every row of this input would give.",
    "unlabeled": "Each figure is for the rows that have no label.",
}


@dataclass(frozen=True)
class Worth:
    """What one prediction was worth by itself, as the page shows it."""

    name: str
    labels: str
    explained: str
    percent: float  # of the best one's worth


def assumptions(schema: SummarySchema) -> list[str]:
    """A sentence for each thing that must be true of the rows for the figures to hold."""
    design = schema.design
    lines = [_how_rows_were_picked(schema)]
    if design.cluster:
        lines.append(f"Rows with the same {design.cluster} were picked together, or may be alike.")
    else:
        lines.append("Rows were picked one by one, not a document, user or conversation at a time.")
    if schema.time:
        lines.append("A period's labels so far are a random sample of it, not just the quickest to give.")
    if design.row_weight:
        lines.append(f"Each row counts by its {design.row_weight}.")
    if design.ratings:
        lines.append(f"An item's ratings make one label, by their {design.ratings}.")
    if schema.predictions:
        lines.append("The model was not trained on the labelled rows. It need not be accurate.")
    return [visible(line) for line in lines]


def _how_rows_were_picked(schema: SummarySchema) -> str:
    design = schema.design
    if design.label_probability:
        return f"Each labelled row was picked with the chance in {design.label_probability}."
    within = ["each group"] if len(schema.by) > bool(schema.time) else []
    within += ["each period"] if schema.time else []
    within += [f"each value of {name}" for name in design.strata]
    if design.cuts:
        cuts = ", ".join(f"{cut:g}" for cut in design.cuts)
        within.append(f"each band of {schema.predictions[0]}, cut at {cuts}")
    if not within:
        return "Rows were picked for labelling at random."
    return f"Rows were picked for labelling at random within {' and '.join(within)}."


def how_to_read(diagnostics: dict[str, Any]) -> str:
    """Which mean the figures are for, and what their intervals promise."""
    level = level_text(diagnostics)
    promise = f"About {level} of the intervals should hold the true value."
    if diagnostics["method"] == "prediction":
        promise = "These are the model's own means, with no correction and no interval."
    elif diagnostics["omega"] is not None:
        promise += " That is an average over groups: one that is unlike the others is missed more often."
    return f"{_ESTIMANDS[diagnostics['estimand']]} {promise}"


def prediction_worth(diagnostics: dict[str, Any], longest: int = PAGE_LENGTH) -> list[Worth]:
    """Each prediction's worth, from the best down."""
    figures_of = diagnostics["prediction_worth"]
    predictions = sorted(figures_of, key=lambda prediction: -figures_of[prediction]["explained"])
    names = distinct_names([visible(prediction) for prediction in predictions], longest)
    best = max((figures["labels_worth"] for figures in figures_of.values()), default=0) or 1
    worths = []
    for prediction, name in zip(predictions, names, strict=True):
        figures = figures_of[prediction]
        worth = Worth(
            name=name,
            labels=rounded_count(figures["labels_worth"]),
            explained=f"{figures['explained']:.0%}",
            percent=100 * figures["labels_worth"] / best,
        )
        worths.append(worth)
    return worths
