"""`calibrated_pas`: debias with a slope shared by all problems, then shrink toward what the other problems say.

It extends the covariate-powered shrinkage of Fay and Herriot (1979) and Ignatiadis and Wager (2019) with crossed random
effects and heavy tails. docs/methods.md gives the formulas.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.combination import combine_predictions
from pas_spark.stats.calibrated.estimands import read_estimand
from pas_spark.stats.calibrated.label_means import (
    LabelMeans,
    debiased_sources,
    shrink_label_means,
    unshrunk_label_means,
)
from pas_spark.stats.calibrated.prediction_means import fit_prediction_means, unshrunk_prediction_means
from pas_spark.stats.calibrated.within import fit_within
from pas_spark.stats.fit import ErrorModel, Fit, Oddity, Question
from pas_spark.stats.interval_ends import interval, t_quantile
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.sample import Sample

_FEWEST_FOR_EVERY_COLUMN = 8


def calibrated_pas(given: Sample, question: Question) -> Fit:
    combination = combine_predictions(given)
    sample, labeled = given.combined(combination.weights), given.labeled_size > 0
    within = fit_within(sample, question, combination.parameters)
    predictions = fit_prediction_means(sample, question, within.prediction)
    sources = debiased_sources(sample, within, predictions.estimate)
    labeled_problems = len(np.unique(question.cells.problem[labeled])) if question.cells else int(labeled.sum())
    if labeled_problems >= constants.FEWEST_PROBLEMS:
        others = {f"prediction {index + 1}": given.predictions.mean[:, index] for index in combination.used[1:]}
        others = others if len(others) * constants.PROBLEMS_FOR_EACH_PREDICTION <= labeled.sum() else {}
        labels = shrink_label_means(sample, question, within, sources, predictions.estimate, others)
    else:
        labels = unshrunk_label_means(sample, within, sources, predictions.estimate)
    answer = read_estimand(sample, question, within, predictions, labels)

    half_width = t_quantile(min(within.residual.freedom, sample.most_freedom), question.alpha) * np.sqrt(
        answer.variance
    )
    centre = answer.estimate + _tilt(labels) * np.sqrt(answer.variance)
    lower, upper = interval(centre, half_width, question.bounds, answer.step, question.alpha)
    odd = {
        Oddity.WILD_LABEL: within.wildness.label > constants.WILD_SCATTER,
        Oddity.WILD_PREDICTION: np.maximum(within.wildness.prediction, within.wildness.labeled_prediction)
        > constants.WILD_SCATTER,
        Oddity.FAR_PREDICTION: labels.unsupported,
    }

    def unshrunk() -> Posterior:
        means = unshrunk_prediction_means(sample, within.prediction)
        alone = unshrunk_label_means(sample, within, debiased_sources(sample, within, means.estimate), means.estimate)
        # Clipping each of many means to the bounds would bias their sum.
        return read_estimand(sample, question, within, means, alone, clip=False).posterior()

    fit = labels.fit
    details = {
        "slope": (within.shared.value * combination.weights).tolist(),
        "predictions_used": combination.used,
        **_describe(labels, labeled_problems),
    }
    return Fit(
        answer.estimate,
        np.minimum(lower, answer.estimate),
        np.maximum(upper, answer.estimate),
        power=within.slope
        * combination.weights.sum()
        * ratio(sample.unlabeled_size, sample.predictions.weight)
        * labeled,
        weight=1 - labels.share,
        risk=float(np.mean(answer.squared_error[labeled])),
        omega=fit.learned.omega if fit else None,
        risk_at=fit.risk_at if fit else None,
        target=labels.target,
        details=details,
        error_model=ErrorModel(
            within.residual.expected,
            labels.prior_variance,
            answer.beyond_labels,
            # Where problems hardly differ, the first often falls far too low by chance, and the second runs high.
            (labels.squared_error + labels.variance) / 2,
            np.maximum(within.slope**2, (within.slope + labels.drift) ** 2) * within.prediction.blended,
            _shared(labels),
        ),
        posterior=cache(answer.posterior),
        unshrunk=cache(unshrunk) if fit else None,
        odd=odd | ({Oddity.FAR_FROM_TARGET: fit.far} if fit else {}),
    )


def _shared(labels: LabelMeans) -> Array | float:
    if labels.fit is None:
        return 0.0
    of_target = labels.fit.solution.held_out_variance
    return np.asarray(labels.prior_variance * ratio(of_target, of_target + labels.fit.prior_variance))


def _tilt(labels: LabelMeans) -> Array | float:
    """In standard deviations, toward the problem's own labels, as far as they were set aside."""
    if labels.fit is None:
        return 0.0
    return np.asarray(
        constants.TILT * np.clip(labels.fit.surprise, -3, 3) * 2 * np.sqrt(labels.share * (1 - labels.share))
    )


def _describe(labels: LabelMeans, count: int) -> dict[str, Any]:
    if labels.fit is None:
        return {
            "form": "debiased, not shrunk",
            "fallback": f"Fewer than {constants.FEWEST_PROBLEMS} groups have labels, so each is estimated by itself.",
        }
    variances = labels.fit.term_variances()
    total = sum(variances.values()) + labels.fit.learned.omega
    leading = {
        name: round(variances[name] / total, 4) for name in sorted(variances, key=variances.__getitem__)[::-1][:6]
    }
    notable = [name for name, share in leading.items() if share >= 0.05]
    details: dict[str, Any] = {
        "form": "shrunk toward what the slope expects" + (f", corrected by {', '.join(notable)}" if notable else ""),
        "target_weights": leading,
    }
    if count < _FEWEST_FOR_EVERY_COLUMN:
        details["fallback"] = f"With {count} labelled groups, only the simpler targets were tried."
    return details
