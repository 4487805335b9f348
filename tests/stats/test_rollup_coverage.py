"""An error that all the problems share is small in each, but is most of a roll-up's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pas_spark
from tests.helpers import COLUMNS, make_rows

GROUP = np.repeat(np.arange(400), 100)
PLACE = np.arange(len(GROUP)) % 100


def width(answer):
    table = answer.to_pandas()
    return (table.ci_upper - table.ci_lower).to_numpy()


def weights_that_go_with_the_label(design, rng):
    """About eight rows or clusters are labelled in each problem. It gives the rows and their true mean."""
    size, weight, luck = rng.normal(size=len(GROUP)), None, rng.random(len(GROUP))
    if design == "row_weight":
        column, chance = (weight := np.exp(size)), 0.08
    elif design == "label_probability":
        column = chance = np.where(size > 1, 0.4, 0.02)
    else:
        column = np.cumsum((rng.random(len(GROUP)) < np.where(PLACE < 50, 0.15, 0.8)) | (PLACE == 0)) - 1
        size, luck, chance = np.log(np.bincount(column))[column] - 1, luck[column], 0.17
    full = size + rng.normal(0, 0.3, 400)[GROUP] + rng.normal(0, 0.5, len(GROUP))
    rows = {"g": GROUP, "y": np.where(luck < chance, full, np.nan), "f": full + rng.normal(0, 2, len(GROUP))}
    return pd.DataFrame(rows | {design: column}), np.average(full, weights=weight)


@pytest.mark.parametrize("design", ["row_weight", "label_probability", "cluster"])
def test_weights_that_go_with_the_label_do_not_bias_the_overall_figure(design):
    rng, errors = np.random.default_rng(0), []
    for _ in range(5):
        rows, truth = weights_that_go_with_the_label(design, rng)
        summary = pas_spark.summarize(rows, **COLUMNS, **{design: design})
        for method in ("calibrated_pas", "classical", "unipt"):
            overall = pas_spark.estimate(summary, method=method).rollup().to_pandas().iloc[0]
            errors.append((method, overall.estimate - truth, overall.ci_lower < truth < overall.ci_upper))
    found = pd.DataFrame(errors, columns=["method", "error", "covered"]).groupby("method").mean()
    assert abs(found.error.classical) > 0.1, "the weighted means themselves must be biased"
    assert abs(found.error.calibrated_pas) < 0.3 * abs(found.error.classical) and (found.covered >= 0.8).all()


def test_the_usual_weighted_means_are_kept_by_classical():
    rows, _ = weights_that_go_with_the_label("row_weight", np.random.default_rng(0))
    found = pas_spark.estimate(rows, **COLUMNS, row_weight="row_weight", method="classical").to_pandas()
    sums = rows.dropna().assign(total=lambda own: own.y * own.row_weight).groupby("g").sum()
    np.testing.assert_allclose(found.estimate[sums.index], sums.total / sums.row_weight)


@pytest.mark.parametrize("prediction", [None, "f"])
def test_no_group_is_surer_than_the_documents_that_they_share_allow(prediction):
    rng, (document, system) = np.random.default_rng(0), np.indices((300, 6)).reshape(2, -1)
    full = 50 + rng.normal(0, 3, 300)[document] + rng.normal(0, 0.3, len(document))
    rows = pd.DataFrame({"g": system, "document": document, "y": np.where(document < 12, full, np.nan)})
    result = pas_spark.estimate(
        rows.assign(f=rng.normal(50, 1, len(rows))), by="g", label="y", prediction=prediction, cluster="document"
    )
    means = rows.dropna().groupby("document").y.mean()
    assert (width(result) > 0.9 * np.ptp(stats.t.interval(0.9, 11, 0, stats.sem(means)))).all()
    assert result.diagnostics["risk"] > 0.8 * stats.sem(means) ** 2


def test_sharing_among_four_groups_is_worth_at_most_the_labels_of_three():
    rows = make_rows(4, 100, 100).assign(y=lambda own: own.y - own.groupby("g").y.transform("mean"))
    assert 0 < pas_spark.estimate(rows, by="g", label="y").diagnostics["labels_worth"] <= 1.05 * 3 * 400


def test_rollups_cover_when_the_model_is_only_a_little_off():
    """The bias is twice the standard error of the overall figure, which is too little for the labels to be sure of."""
    rng, covered, group = np.random.default_rng(0), [], np.repeat(np.arange(100), 50)
    for _ in range(30):
        f = rng.normal(size=100)[group] + rng.normal(size=5000)
        full = f + 2 / np.sqrt(500) + rng.normal(size=5000)
        rows = pd.DataFrame(
            {"half": group % 2, "g": group, "f": f, "y": np.where(np.arange(5000) % 50 < 5, full, None)}
        )
        found = pas_spark.estimate(rows, **COLUMNS | {"by": ["half", "g"]}, estimand="table").rollup("half").to_pandas()
        truth = np.bincount(group % 2, full) / 2500
        covered += list((found.ci_lower < truth) & (truth < found.ci_upper))
    assert np.mean(covered) >= 0.88


@pytest.mark.parametrize("method", ["calibrated_pas", "classical"])
def test_no_event_in_shared_documents_is_not_ten_times_the_evidence(method):
    document, group = np.indices((200, 10)).reshape(2, -1)
    rows = pd.DataFrame({"g": group, "document": document, "y": np.where(document < 30, 0.0, np.nan)})
    overall = pas_spark.estimate(rows, by="g", label="y", cluster="document", method=method).rollup().to_pandas()
    exact = stats.binomtest(0, 30).proportion_ci(0.9).high
    assert 0.45 * exact < overall.ci_upper[0] < 1.2 * exact


@pytest.mark.parametrize("column", ["y", "f"])
def test_a_wild_value_is_not_spread_over_the_others_as_a_bias(column):
    rows, _ = weights_that_go_with_the_label("label_probability", np.random.default_rng(0))
    spoiled = rows.assign(**{column: rows[column].mask(rows.index == rows.y.first_valid_index(), 1e9)})
    found = [pas_spark.estimate(own, **COLUMNS, label_probability="label_probability") for own in (rows, spoiled)]
    assert abs(np.mean(found[1].lead.estimate[1:] - found[0].lead.estimate[1:])) < 0.03


def test_a_sample_alone_keeps_its_overall_weighted_mean_and_mends_its_groups():
    rows, truth = weights_that_go_with_the_label("label_probability", np.random.default_rng(0))
    sample = rows.dropna()
    result = pas_spark.estimate(sample, **COLUMNS, label_probability="label_probability")
    overall, table = result.rollup().to_pandas().estimate[0], result.to_pandas()
    assert overall == pytest.approx(np.average(sample.y, weights=1 / sample.label_probability))
    assert abs(table.estimate.mean() - truth) < 0.5 * abs(table.label_mean.mean() - truth)


def test_more_labels_in_the_high_groups_do_not_raise_the_others():
    rng, errors = np.random.default_rng(0), []
    for _ in range(5):
        truth = rng.normal(0, 0.3, 400)
        label = np.where(10 * np.exp(2.5 * truth[GROUP]) > PLACE, truth[GROUP] + rng.normal(size=len(GROUP)), np.nan)
        result = pas_spark.estimate(pd.DataFrame({"g": GROUP, "y": label}), by="g", label="y")
        errors.append(np.mean(result.lead.estimate - truth))
    assert abs(np.mean(errors)) < 0.03
