"""How the ablation turns off each mechanism: what it puts in the place of which name under pas_spark.stats."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pas_spark.stats.calibrated import means, mixed_fit, mixed_model, wild

_FIT = "calibrated.mixed_fit.MixedFit"


def _giving(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


def _first_argument(first: Any, *_: Any) -> Any:
    return first


def _without_columns(*names: str) -> dict[str, Any]:
    target_columns = means._target_columns

    def fewer(*arguments: Any) -> dict[str, Any]:
        return {name: column for name, column in target_columns(*arguments).items() if name not in names}

    return {"calibrated.means._target_columns": fewer}


def _nothing_wild(sample: Any) -> wild.Wildness:
    none = np.zeros(len(sample))
    return replace(wild.measure_wildness(sample), label=none, labeled_prediction=none, prediction=none)


def _plain_prediction_means(sample: Any, _: Any, variance: Any) -> means.PredictionMeans:
    return means.plain_prediction_means(sample, variance)


def _shared_slope_alone(sample: Any, shared: Any, _: Any, wildness: wild.Wildness) -> tuple[Any, Any]:
    return shared.value * wildness.prediction_trust, np.zeros(len(sample))


def _no_doubt(
    noisy: mixed_model.NoisyMeans, fit: mixed_fit.MixedFit, is_first: bool, learn: Any = mixed_model._learn_variances
) -> mixed_fit.Variances:
    learned = learn(noisy, fit, is_first)
    return replace(learned, own_doubt=0 * learned.own_doubt, coefficient_doubt=0 * learned.coefficient_doubt)


WITHOUT: dict[str, dict[str, Any]] = {
    "effects of keys": {"calibrated.means.key_terms": _giving([])},
    "a curve in the target": _without_columns("prediction squared", "prediction cubed"),
    "a group's size in the target": _without_columns("log rows"),
    "its labelled share in the target": _without_columns("labelled share"),
    "its mean prediction in a band's target": _without_columns("group's prediction"),
    "shrinking the mean predictions": {"calibrated.estimator.shrunk_prediction_means": _plain_prediction_means},
    "far effects": {"constants.FAR_EFFECT_CHANCE": 1e-300, "constants.FAR_PRIOR_CELLS": 1e300},
    "Poisson tails for a few lucky labels": {"calibrated.mixed_model.tail_noise": _first_argument},
    "the kurtosis of rare events": {"calibrated.mixed_model.evidence_of_squares": _giving(1.0)},
    "smaller effects for rare events": {"calibrated.means.rarity": _giving(1.0)},
    "leaning to a calibrated model": {"calibrated.means.lean_to_the_model": _giving(0.0)},
    "effects that grow with the noise": {"calibrated.mixed_model.effect_sizes": lambda noisy: 1 + 0 * noisy.noise},
    "the sandwich for a slope of 0/1 labels": {"calibrated.within.with_sandwich": _first_argument},
    "a slope for each group": {"calibrated.within.own_slopes": _shared_slope_alone},
    "a variance that follows the mean": {"calibrated.within._variance_by_mean": _giving(1.0)},
    "a variance that follows the prediction's": {"calibrated.within._trend": _giving(1.0)},
    "room for one missed event": {"calibrated.within._variance_of_a_missed_event": _giving(0.0)},
    "a level near labels that are all equal": {"calibrated.means.held_near_equal_labels": _first_argument},
    "setting wild values aside": {"calibrated.within.measure_wildness": _nothing_wild},
    "a fence on mean predictions": {"constants.FENCE": 1e300},
    "skewed intervals": {"calibrated.estimator.label_skew": _giving(0.0)},
    "doubt about the variances": {"calibrated.mixed_model._learn_variances": _no_doubt},
    "the root mean square of ω": {f"{_FIT}._omega_check": (0.0, 0.0)},
    "doubt about the level": {f"{_FIT}._error_of_level": lambda fit, _: np.zeros(len(fit.value))},
    "noise that clusters share": {"calibrated.mixed_model.shared_noise_terms": _giving(([], 1.0))},
    "the jackknife's factor for clusters": {"calibrated.means.jackknife_factor": _giving(1.0)},
    "the bias of weighted means": {"survey.estimate_ratio_bias": _giving(None)},
}

# For series.py --without.
WITHOUT_IN_SERIES: dict[str, dict[str, Any]] = {
    "own_labels": {"constants.ENOUGH_LABELS": np.inf},
    "free_periods": {"calibrated.drift_fit.DriftFit.with_free_periods": _first_argument},
    "each_periods_scatter": {"calibrated.estimator.with_each_periods_scatter": _first_argument},
    "test_of_labels": {"constants.LABELS_SHARE_OF_ALARMS": 0.0},
    "uneven_share_of_alarms": {"constants.LABELS_SHARE_OF_ALARMS": 0.5},
}
