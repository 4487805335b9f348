"""A prediction learned from the gold labels."""

import io

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from pas_spark.scoring.learned.learners import ridge_path
from tests.helpers import assert_same

pytest.importorskip("sklearn")

LEARN = {"by": "g", "label": "y", "learn": True}
JOBS = {"cook": -1.0, "nurse": 0.0, "pilot": 2.0}


def make_rows(groups=8, labeled=10, size=30, seed=0):
    """`mean` is what the features say of the label, and `full` holds every label."""
    rng = np.random.default_rng(seed)
    count = groups * size
    age = rng.normal(40, 10, count)
    job = rng.choice(list(JOBS), count)
    vector = rng.normal(size=(count, 3))
    mean = (age - 40) / 10 + np.array([JOBS[name] for name in job]) + vector[:, 1]
    full = mean + rng.normal(0, 0.3, count)
    rows = pd.DataFrame({"id": range(count), "g": np.arange(count) // size, "age": age, "job": job})
    labels = np.where(rows.id % size < labeled, full, np.nan)
    return rows.assign(vector=vector.tolist(), mean=mean, full=full, y=labels)


ROWS = make_rows()
FEATURES = ["age", "job", "vector"]


def predictions(rows=ROWS, **options):
    scores = pas_spark.score(rows, **{**LEARN, "features": FEATURES, "keep": "id"} | options)
    return scores.to_pandas().sort_values("id").prediction.to_numpy()


def unexplained(found, wanted):
    return np.var(found - wanted) / np.var(wanted)


def moved_rows(rows, changed, **options):
    """Which predictions move when some labels are swapped. A swap keeps the level and bounds that all heads share."""
    swapped = rows.copy()
    swapped.loc[changed, "y"] = rows.y[changed[::-1]].to_numpy()
    return ~np.isclose(predictions(swapped, **options), predictions(rows, **options), rtol=0, atol=1e-6)


def nearest_labels(rows):
    """Two rows whose swap is too slight to change the choice of penalty."""
    ordered = rows.y.dropna().sort_values()
    place = np.diff(ordered).argmin()
    return list(ordered.index[place : place + 2])


def test_numbers_categories_and_arrays_are_learned_from(engine, tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    found = predictions(tmp_path / "rows.parquet", engine=engine)
    assert unexplained(found, ROWS["mean"]) < 0.03
    np.testing.assert_allclose(predictions(ROWS.sample(frac=1, random_state=0)), found, atol=1e-5)
    result = pas_spark.estimate(tmp_path / "rows.parquet", **LEARN, features=FEATURES, engine=engine)
    given = pas_spark.estimate(ROWS.assign(f=found), by="g", label="y", prediction="f")
    assert_same(result.to_pandas(), given.to_pandas(), 1e-5)
    assert result.diagnostics["counts"]["scored"] == len(ROWS)


def test_no_group_is_scored_by_a_head_that_saw_it():
    moved = moved_rows(ROWS, nearest_labels(ROWS[ROWS.g == 3]))
    assert not moved[ROWS.g == 3].any() and moved.mean() > 0.6


def test_groups_that_share_a_cluster_share_a_fold():
    rows = ROWS.assign(document=(ROWS.g // 2) * 100 + ROWS.id % 30)
    for group in range(0, 8, 2):
        moved = moved_rows(rows, nearest_labels(rows[rows.g == group]), cluster="document")
        assert not moved[rows.g // 2 == group // 2].any() and moved[rows.g // 2 != group // 2].mean() > 0.9


def test_with_one_group_no_cluster_is_scored_by_a_head_that_saw_it():
    rows = ROWS.assign(document=ROWS.id // 5)
    moved = moved_rows(rows, nearest_labels(rows[rows.document == 6]), by=None, cluster="document")
    assert not moved[rows.document == 6].any() and moved.mean() > 0.6


def test_with_one_group_a_labelled_row_is_predicted_no_better_than_another():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 250))
    x[:, :50] += rng.normal(size=(900, 1))
    full = x[:, :50].mean(axis=1) + rng.normal(size=900)
    rows = pd.DataFrame({"id": range(900), "x": x.tolist(), "y": np.where(np.arange(900) < 300, full, np.nan)})
    errors = (predictions(rows, by=None, features="x") - full) ** 2
    assert errors[300:].mean() < 0.7 * full.var()
    assert errors[:300].mean() > 0.9 * errors[300:].mean()


@pytest.mark.parametrize("groups", [2, 6, 30])
def test_noise_and_the_groups_name_give_a_constant_and_the_estimates_of_no_prediction(groups):
    rows = make_rows(groups, labeled=90 // groups, size=180 // groups)
    noise = np.random.default_rng(1).normal(size=(len(rows), 20)).tolist()
    rows = rows.assign(y=rows.y + rows.g % 3, noise=noise, name="group " + rows.g.astype(str))
    result = pas_spark.estimate(rows, **LEARN, features=["noise", "name"])
    assert any("better than a constant" in warning for warning in result.diagnostics["warnings"])
    alone = pas_spark.estimate(rows, by="g", label="y").to_pandas()
    np.testing.assert_allclose(result.to_pandas().estimate, alone.estimate, atol=0.02)


def test_a_feature_that_is_constant_in_each_group_is_sent_to_the_covariates():
    rows = make_rows(groups=20, labeled=3, size=6)
    scores = pas_spark.score(rows.assign(y=rows.y + rows.g, x=rows.g), **LEARN, features="x")
    assert scores.to_pandas().prediction.nunique() == 1 and "belongs in covariates" in scores.diagnostics["warnings"][0]


def test_trees_are_chosen_where_a_line_will_not_do(caplog):
    rows = make_rows(labeled=40, size=50)
    wanted = 1.0 * (np.abs(rows.age - 40) < 7)
    with caplog.at_level("INFO", "pas_spark"):
        found = predictions(rows.assign(y=wanted.where(rows.y.notna())), features="age")
    assert "gradient boosting" in caplog.text
    assert unexplained(found, wanted) < 0.15 and found.min() >= 0 and found.max() <= 1


def test_a_column_of_numbers_stays_one_however_many_are_infinite():
    rows = ROWS.assign(x=ROWS["mean"].mask(ROWS.id % 5 == 0, np.inf))
    is_finite = np.isfinite(rows.x)
    assert unexplained(predictions(rows, features="x")[is_finite], rows.x[is_finite]) < 0.05


def test_a_missing_value_is_no_fault_and_can_be_a_sign(engine):
    is_missing = ROWS.id % 3 == 0
    rows = ROWS.assign(age=ROWS.age.mask(is_missing), job=ROWS.job.mask(ROWS.id % 7 == 0, None))
    rows["vector"] = [None if row == 1 else [1.0] if row == 2 else each for row, each in enumerate(ROWS.vector)]
    rows["y"] = (5.0 * is_missing).where(ROWS.y.notna())
    scores = pas_spark.score(rows, **LEARN, features=FEATURES, keep="id", engine=engine)
    assert unexplained(scores.to_pandas().sort_values("id").prediction.to_numpy(), 5.0 * is_missing) < 0.01
    assert "'vector' do not have 3 values" in scores.diagnostics["warnings"][0]


@pytest.mark.parametrize("design", ["label_probability", "row_weight", "strata"])
def test_the_fit_follows_the_designs_weights(design):
    """Half of the labels are from a queue with the opposite slope, which has a twentieth of the weight."""
    rng = np.random.default_rng(0)
    queue = np.arange(800) < 40
    x = np.tile(rng.normal(size=40), 20)
    y = np.where(np.arange(800) < 80, np.where(queue, -x, x), np.nan)
    rows = pd.DataFrame({"id": range(800), "g": np.arange(800) % 5, "x": x, "y": y, "strata": queue})
    rows = rows.assign(label_probability=np.where(queue, 1, 1 / 19), row_weight=np.where(queue, 1, 19))
    slope = np.polyfit(x, predictions(rows, features="x", **{design: design}), 1)[0]
    assert 0.7 < slope < 1
    assert np.ptp(predictions(rows, features="x")) == 0


def test_it_joins_a_prediction_a_sheet_and_ratings(engine):
    sheet = ROWS[["id", "y"]].dropna()
    rows = pd.concat([ROWS, ROWS[:40]]).drop(columns="y")
    options = {"by": "g", "label": "y", "labels": sheet, "id": "id", "ratings": "mean", "engine": engine}
    found = pas_spark.estimate(rows, **options, prediction="age", features=FEATURES, learn=True)
    given = pas_spark.estimate(ROWS.assign(f=predictions()), by="g", label="y", prediction=["age", "f"])
    assert found.diagnostics["predictions"] == ["age", "model"]
    assert_same(found.to_pandas(), given.to_pandas(), 1e-5)


def test_it_takes_a_second_table_of_unlabelled_rows():
    two = {"unlabeled": ROWS[ROWS.y.isna()].drop(columns="y")}
    found = pas_spark.estimate(ROWS.dropna(), **LEARN, features=FEATURES, **two)
    assert_same(found.to_pandas(), pas_spark.estimate(ROWS, **LEARN, features=FEATURES).to_pandas(), 1e-6)


def test_each_row_is_encoded_once(engine, tmp_path):
    def encode(texts):
        with open(tmp_path / "seen", "a") as seen:
            seen.write("".join(f"{text}\n" for text in texts))
        return [[float(word) for word in text.split()] for text in texts]

    rows = ROWS.assign(text=[" ".join(map(str, vector)) for vector in ROWS.vector])
    # Batches of four are too small for the check that a function repeats itself.
    found = predictions(rows, features=["age", "text", "job"], model=encode, batch_size=4, engine=engine)
    np.testing.assert_allclose(found, predictions(), atol=1e-5)
    seen = pd.Series((tmp_path / "seen").read_text().splitlines()).value_counts()
    assert (seen[rows.text[rows.y.notna()]] == 1).all() and len(seen) == len(rows)
    if engine == "local":  # on Spark, `score` first tries a few rows
        assert seen.max() == 1


def test_a_row_that_the_encoder_cannot_read_is_invalid():
    rows = ROWS.assign(text=ROWS.age.astype(str).mask(ROWS.id.isin([0, 29]), None))
    options = {"features": "text", "model": lambda texts: [[float(text), 1] for text in texts]}
    with pytest.raises(PasError, match="feature 'text' is empty"):
        predictions(rows, **options)
    assert np.flatnonzero(np.isnan(predictions(rows, **options, on_invalid="drop"))).tolist() == [0, 29]


@pytest.mark.parametrize("kind", ["text", "image"])
def test_a_hugging_face_encoder_gives_the_mean_of_its_states(kind, tmp_path):
    transformers = pytest.importorskip("transformers")
    import torch
    from PIL import Image

    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    rows = make_rows(size=12)
    if kind == "text":
        words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "good", "bad"]
        prepare = transformers.BertTokenizer(vocab={word: index for index, word in enumerate(words)})
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
        model = transformers.BertForMaskedLM(transformers.BertConfig(vocab_size=7, **sizes)).eval()
        items = cells = [" ".join(rng.choice(words[5:], rng.integers(8, 12))) for _ in rows.id]
        states = [model.bert(**prepare(item, return_tensors="pt"))[0][0].mean(dim=0) for item in items]
    else:
        prepare = transformers.ConvNextImageProcessor(size={"shortest_edge": 16})
        config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], layer_type="basic")
        model = transformers.ResNetForImageClassification(config).eval()
        items = [Image.new("RGB", (16, 16), tuple(rng.integers(256, size=3))) for _ in rows.id]
        files = [io.BytesIO() for _ in items]
        for item, file in zip(items, files, strict=True):
            item.save(file, "png")
        cells = [file.getvalue() for file in files]
        states = [model.resnet(**prepare(item, return_tensors="pt"))[0][0].mean(dim=(1, 2)) for item in items]
    model.save_pretrained(tmp_path)
    prepare.save_pretrained(tmp_path)
    vectors = torch.nn.functional.normalize(torch.stack(states)).detach().numpy()
    signal = vectors[:, vectors.std(axis=0).argmax()]
    rows = rows.assign(item=cells, vector=vectors.tolist(), y=np.where(rows.y.notna(), signal / signal.std(), np.nan))
    found = predictions(rows, features="item", model=tmp_path)
    np.testing.assert_allclose(found, predictions(rows, features="vector"), atol=1e-3)
    assert found.std() > 0.8


def test_an_embedding_model_without_learn_is_pointed_to_it(tmp_path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    transformers.BertModel(transformers.BertConfig(vocab_size=7, **sizes)).save_pretrained(tmp_path)
    with pytest.raises(PasError, match=r"pass --learn.*Do not fine-tune"):
        pas_spark.score(ROWS, model=tmp_path, features="job")


def test_score_tolerance_spares_unlabelled_rows(engine):
    rows = make_rows(groups=3, labeled=8, size=1500)
    options = {**LEARN, "features": FEATURES}
    sampled = pas_spark.estimate(rows, **options, score_tolerance=0.5, engine=engine)
    assert sampled.diagnostics["counts"]["unscored"] > 1000
    whole = pas_spark.estimate(rows, **options).to_pandas()
    np.testing.assert_allclose(sampled.to_pandas().estimate, whole.estimate, atol=0.3)


def test_a_saved_summary_has_its_heads_as_its_model(tmp_path):
    options = {**LEARN, "features": FEATURES}
    summary = pas_spark.summarize(ROWS, **options, output=tmp_path / "saved")
    result = pas_spark.estimate(tmp_path / "saved", **options, engine="local")
    assert_same(result.to_pandas(), pas_spark.estimate(ROWS, **options).to_pandas())
    assert not any("model" in warning or "effect" in warning for warning in result.diagnostics["warnings"])
    assert pas_spark.summarize(ROWS[::-1], **options).schema.model == summary.schema.model
    with pytest.raises(PasError, match="With learn, each run fits a new model"):
        summary + pas_spark.summarize(make_rows(seed=1), **options)


@pytest.mark.parametrize("design", [{}, {"cluster": "document"}, {"by": None}], ids=["plain", "clusters", "one group"])
def test_a_backtest_fits_its_heads_to_the_shown_labels_alone(design, monkeypatch, engine):
    from pas_spark.commands import learning

    fitted = []
    fit = learning.cross_fit
    monkeypatch.setattr(learning, "cross_fit", lambda examples: fitted.append(len(examples.label)) or fit(examples))
    rows = make_rows(groups=4, size=24).assign(y=lambda rows: rows.full, document=lambda rows: rows.id // 2)
    options = {**LEARN, "features": FEATURES, "fraction": 0.5, "splits": 6, "estimand": "unlabeled"} | design
    table = pas_spark.backtest(rows, **options, method=pas_spark.stats.methods.DEFAULT, engine=engine).to_pandas()
    assert fitted == [96] + [48] * 6
    assert table.mse_ratio[0] < 0.3


def test_a_plan_takes_a_learned_prediction():
    plan = pas_spark.plan(ROWS, **LEARN, features=FEATURES, id="id", budget=16)
    assert len(plan.rows) == 16


def test_the_commands_share_a_config_and_read_text_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.drop(columns=["vector", "y"]).to_csv("rows.csv", index=False, sep=";", decimal=",")
    ROWS[["id", "y"]].dropna().to_csv("labels.csv", index=False)
    config = "{input: rows.csv, engine: local, by: g, label: y, labels: labels.csv, id: id, features: [age, job]}"
    (tmp_path / "job.yaml").write_text(config)
    assert main(["score", "--config", "job.yaml", "--learn", "--output", "scores.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("scores.csv").prediction, predictions(features=["age", "job"]), atol=1e-9)
    assert main(["estimate", "--config", "job.yaml", "--learn"]) == 0
    negated = ["--model", "operator:neg", "--features", "age", "--output", "negated.csv"]
    assert main(["score", "--config", "job.yaml", *negated]) == 0
    np.testing.assert_allclose(pd.read_csv("negated.csv").prediction, -ROWS.age)


PROSE = ROWS.assign(text=[f"this is review number {number}" for number in ROWS.id], blob=b"x", pair=[{"a": 1}] * 240)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": None}, "learn needs features"),
        ({"features": ["age", "y"]}, "'y' describes the labels"),
        ({"features": "text"}, "free text, which learn reads only through an encoder"),
        ({"features": "blob"}, "give an encoder as model"),
        ({"features": "pair"}, "learn takes numbers, arrays of numbers and categories"),
        ({"threshold": 0.5}, "cannot cut a learned prediction"),
        ({"model": "a/b", "prompt": "{age}", "answers": {"a": 1, "b": 0}}, "learn takes no prompt"),
        ({"model": len, "output_mode": "sigmoid"}, "leave out output_mode"),
        ({"data": ROWS.assign(y=np.nan)}, "nothing to learn from"),
        ({"data": ROWS.assign(y=ROWS.job)}, "rows are invalid"),
    ],
)
def test_mistakes_get_a_clear_error(options, message):
    with pytest.raises(PasError, match=message):
        pas_spark.estimate(**{"data": PROSE, **LEARN, "features": "age"} | options)


def test_too_many_labelled_rows_for_the_driver_are_refused(monkeypatch):
    monkeypatch.setattr("pas_spark.engines.examples.MOST_BYTES", 1000)
    with pytest.raises(PasError, match="holds the labelled rows' features on the driver"):
        predictions()


def test_score_takes_a_label_only_to_learn():
    with pytest.raises(PasError, match="no setting 'label', except with learn"):
        pas_spark.score(ROWS, model=abs, features="age", label="y")


def series_rows(series):
    """Each series has a level of its own, which its feature `name` gives away and no other series shares."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.integers(series, size=3000), "day": rng.integers(8, size=3000)})
    rows = rows.assign(x=rng.normal(size=3000), name=[f"s{number}" for number in rows.g])
    is_shown = (rng.random(3000) < 0.1) & (rows.day < 7)
    return rows.assign(y=(3 * rows.x + 2 * (rows.g % 2) + rng.normal(0, 0.3, 3000)).where(is_shown))


@pytest.mark.parametrize("series, folds", [(10, "series"), (2, "groups")])
def test_with_a_time_the_folds_hold_whole_series_if_there_are_enough(series, folds, caplog):
    rows = series_rows(series)
    with caplog.at_level("INFO", "pas_spark"):
        scores = pas_spark.score(rows, by="g", time="day", label="y", features=["x", "name"], learn=True).to_pandas()
    assert f"in folds of {folds}" in caplog.text
    scores["x"] = rows.x
    # Only a head that saw a series' other days could know its level. The last day has no labels of its own.
    for days in (scores[scores.day < 7], scores[scores.day == 7]):
        level = (days.prediction - 3 * days.x).groupby(days.g % 2).mean()
        assert (level[1] - level[0] > 1) == (folds == "groups")


def test_runs_that_each_learned_their_heads_join_as_versions():
    rows = series_rows(10)
    settings = {"by": "g", "label": "y", "features": "x", "learn": True}
    runs = [pas_spark.summarize(rows[rows.day // 4 == half], **settings, run_id=f"run{half}") for half in (0, 1)]
    series = pas_spark.estimate(runs, time="run_id").summary
    assert series.stratum_version[series.units.stratum].tolist() == [0, 1] * 10


@pytest.mark.parametrize("shape", [(60, 8), (8, 60)])
def test_the_ridge_path_is_that_of_scikit_learn(shape):
    from sklearn.linear_model import Ridge

    rng = np.random.default_rng(0)
    design = rng.normal(3, 1, shape)
    target = rng.normal(size=shape[0])
    weight = rng.uniform(0.1, 2, shape[0])
    penalties = np.array([1e-3, 10])
    for penalty, (coefficients, intercept) in zip(
        penalties, ridge_path(design, target, weight, penalties), strict=True
    ):
        expected = Ridge(alpha=penalty).fit(design, target, sample_weight=weight)
        np.testing.assert_allclose([*coefficients, intercept], [*expected.coef_, expected.intercept_], atol=1e-8)
