"""A daily job that began on the release goes on."""

import hashlib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import pas_spark
from tests.promises.made_up import COLUMNS, FROZEN, PAPER_METHODS, RUN_IDS, SUMMARIES, day, days, expected, types

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def models():
    pytest.importorskip("torch")
    from tests.promises import models

    return models


@pytest.fixture(params=SUMMARIES)
def stored(request):
    """A stored summary's folder and settings."""
    if "model" in SUMMARIES[request.param]:
        pytest.importorskip("torch")
    return f"stored/summaries/{request.param}", SUMMARIES[request.param]


def assert_same_moments(found, wanted):
    found, wanted = (each.to_pandas().drop(columns=["summary_id", "summary_info"]) for each in (found, wanted))
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-6)


def test_summaries_open_whole_or_by_run(stored):
    folder, settings = stored
    for window, numbers in (({}, [0, 1]), ({"since": RUN_IDS[1]}, [1]), ({"until": RUN_IDS[0]}, [0])):
        summary = pas_spark.load_summary(folder, engine="local", **window)
        assert_same_moments(summary, pas_spark.summarize(days(*numbers), **settings))


def test_a_new_summary_adds_to_the_old_ones(stored):
    folder, settings = stored
    old, new = pas_spark.load_summary(folder, engine="local"), pas_spark.summarize(day(2), **settings)
    assert_same_moments(old + new, pas_spark.summarize(days(0, 1, 2), **settings))


def test_a_new_run_joins_a_folder_of_summaries_in_format_1(stored):
    folder, settings = stored
    pas_spark.summarize(day(2), **settings, output=folder, run_id=RUN_IDS[2])
    first, _, last = (pq.read_table(file) for file in sorted(Path(folder).glob("*.parquet")))
    assert types(last) == types(first) and set(last["summary_format"].to_pylist()) == {1}
    found = pas_spark.estimate(folder, engine="local").to_pandas()
    wanted = pas_spark.estimate(days(0, 1, 2), **settings).to_pandas()
    assert found.n_labeled.tolist() == [24] * 8
    np.testing.assert_allclose(found.estimate, wanted.estimate, atol=1e-4)


def test_the_papers_methods_give_the_released_estimates(engine):
    for data, settings in (("stored/summaries/plain", {}), (days(0, 1), COLUMNS)):
        found = pas_spark.estimate(data, **settings, method=PAPER_METHODS, engine=engine).to_pandas()
        for method in PAPER_METHODS:
            np.testing.assert_allclose(found.estimate[found.method == method], expected("estimates")[method], 1e-9)


@pytest.mark.parametrize("table", ["stored/estimates", "stored/estimates.csv"])
def test_a_run_is_added_to_a_table_of_estimates_and_a_rerun_replaces_only_itself(table):
    def read():
        rows = pd.read_csv(table, dtype={"shop": str}) if table.endswith(".csv") else pd.read_parquet(table)
        return rows.sort_values(["run_id", "shop"], ignore_index=True)

    before = read()
    for rows in (day(3), day(2)):
        result = pas_spark.estimate(rows, **COLUMNS, output=table, run_id=RUN_IDS[2])
    after = read()
    assert after.run_id.tolist() == np.repeat(RUN_IDS, 8).tolist()
    pd.testing.assert_frame_equal(after[:16], before)
    np.testing.assert_allclose(after.estimate[16:], result.to_pandas().estimate)
    assert [pas_spark.read_diagnostics(table, run_id)["run_id"] for run_id in RUN_IDS] == RUN_IDS


def test_a_new_run_of_estimates_has_the_stored_types():
    pas_spark.estimate(day(2), **COLUMNS, output="stored/estimates", run_id=RUN_IDS[2])
    first, _, last = (pq.read_table(file) for file in sorted(Path("stored/estimates").glob("*.parquet")))
    assert types(last) == types(first)


def test_a_stored_plans_sheet_is_filled_in_and_passed_back():
    plan, sheet = pd.read_csv("stored/plan.csv"), pd.read_csv("stored/plan_to_label.csv", dtype=str)
    sheet.assign(stars=3).to_csv("stored/plan_to_label.csv", index=False)
    result = pas_spark.estimate(day(0), **COLUMNS, labels="stored/plan_to_label.csv", id="item")
    assert result.to_pandas().n_labeled.tolist() == (plan.n_labeled + plan.extra_labels).tolist()
    with pytest.raises(pas_spark.PasError):
        pas_spark.plan(day(0), **COLUMNS, budget=12, id="item", output="stored/plan.csv", overwrite=True)
    assert pd.read_csv("stored/plan_to_label.csv").stars.tolist() == [3] * 12


def test_a_new_plan_replaces_a_stored_one_and_has_its_columns():
    pas_spark.plan(day(1), **COLUMNS, budget=5, id="item", output="stored/plan.csv", overwrite=True)
    for name in ("stored/plan.csv", "stored/plan_to_label.csv"):
        assert pd.read_csv(name).dtypes.to_dict() == pd.read_csv(FROZEN / name).dtypes.to_dict()
    assert len(pd.read_csv("stored/plan_to_label.csv")) == 5


@pytest.mark.parametrize("kind", expected("fingerprints"))
def test_a_model_keeps_its_fingerprint(kind, models):
    if library := kind.partition(" ")[2]:
        pytest.importorskip(library)
        if version(library).partition("+")[0] != expected("versions")[library]:
            pytest.skip(f"another version of {library} builds other modules")
    assert pas_spark.score(day(0), **models.KINDS[kind]()).diagnostics["model"] == expected("fingerprints")[kind]


@pytest.mark.parametrize("name", ["model.pt", "model.pt2"])
def test_a_model_file_keeps_its_fingerprint(name, models):
    """Such a file differs at each saving, so the release's formula is written out."""
    import torch

    if name.endswith(".pt2"):
        torch.export.save(models.exported(), name)
    else:
        torch.jit.script(models.line()).save(name)
    content = hashlib.sha256(Path(name).read_bytes()).hexdigest()
    described = f"(['{content}'], ['guess', 'second'], \"('raw', None, None, True, None, 224)\")"
    found = pas_spark.score(day(0), model=name, **models.NUMBERS).diagnostics["model"]
    assert found == hashlib.sha256(described.encode()).hexdigest()[:16]
