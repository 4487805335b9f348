"""The estimators by name."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pas_spark.base.errors import PasError
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats.calibrated.estimator import calibrated_pas
from pas_spark.stats.fit import Fit, Question
from pas_spark.stats.paper import estimators as paper
from pas_spark.stats.sample import Sample

DEFAULT = "calibrated_pas"
METHODS: dict[str, Callable[[Sample, Question], Fit]] = {
    "classical": paper.classical,
    "prediction": paper.prediction,
    "ppi": paper.ppi,
    "pt": paper.pt,
    "shrink_classical": paper.shrink_classical,
    "shrink_average": paper.shrink_average,
    "pas": paper.pas,
    "unipt": paper.unipt,
    "unipas": paper.unipas,
    DEFAULT: calibrated_pas,
}
FOR_SEVERAL_PREDICTIONS = ("classical", DEFAULT)


def check_predictions(methods: Sequence[str], k: int) -> None:
    if k > 1 and (single := [name for name in methods if name not in FOR_SEVERAL_PREDICTIONS]):
        raise PasError(f"Method {single[0]} takes one prediction, but there are {k}. Give one, or use {DEFAULT}.")


def with_bounds(sample: Sample, question: Question) -> Question:
    """Check the labels against the bounds, and take 0/1 labels as bounded."""
    if question.bounds is None:
        return replace(question, bounds=(0.0, 1.0)) if sample.binary else question
    low, high = question.bounds
    for label in (sample.label_min.min(initial=np.inf), sample.label_max.max(initial=-np.inf)):
        slack = 1e-7 * min(abs(label), high - low)  # 0.1 in single precision is a little over 0.1
        if np.isfinite(label) and not low - slack <= label <= high + slack:
            raise PasError(f"The label {label:g} is outside the bounds {low:g} to {high:g}. Correct one or the other.")
    return question


def fit(method: str, sample: Sample, question: Question) -> Fit:
    """Every problem must have at least one row."""
    if method != "prediction" and not sample.labeled_size.any():
        raise PasError(
            "No row has a label, so the predictions cannot be corrected. Check the label column, "
            "or use method prediction for the model's own means."
        )
    return METHODS[method](sample if method == DEFAULT else sample.select([FIRST_PREDICTION]), question)
