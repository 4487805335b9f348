"""Labels that come late, in one sheet for all days. They must give the result of rows that had them from the start."""

import shutil

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from pas_spark.commands import large_sheets
from pas_spark.tables.sheet_join import LabelSheet
from tests.helpers import COLUMNS, assert_same, estimates, make_rows

DAYS = ["2026-03-01", "2026-03-02", "2026-03-03"]
SHEET = {"id": "id", **COLUMNS}


def rows_of_days():
    days = [make_rows(4, seed=seed).assign(run_id=day) for seed, day in enumerate(DAYS)]
    rows = pd.concat(days, ignore_index=True).drop(columns=["full", "truth"])
    rng = np.random.default_rng(0)
    return rows.assign(
        id="item-" + rows.index.astype(str),
        chance=rng.uniform(0.15, 0.3, len(rows)),
        thread=rows.index // 2,
        queue=rows.index % 2,
    )


ROWS = rows_of_days()
ITEMS = ROWS.drop(columns=["y", "chance", "thread"])
GOLD = ROWS.dropna()[["id", "y", "chance", "thread"]]


def gold_of(*days):
    return GOLD[ROWS.run_id.reindex(GOLD.index).isin(days)]


def items_of(day):
    return ITEMS[ITEMS.run_id == day].drop(columns="run_id")


@pytest.fixture
def scores(tmp_path):
    ITEMS.to_parquet(tmp_path / "scores", partition_cols=["run_id"])
    return tmp_path / "scores"


@pytest.fixture
def summaries(tmp_path):
    return tmp_path / "summaries"


def refresh(scores, labels, **options):
    return pas_spark.refresh(scores, **SHEET | {"labels": labels, "engine": "local"} | options)


def label_warnings(summaries, **window):
    warnings = pas_spark.estimate(summaries, engine="local", **window).diagnostics["warnings"]
    return [warning for warning in warnings if "refresh" in warning or "sheet" in warning or "no item" in warning]


def assert_as_from_the_start(summaries, rows=ROWS, **design):
    for day in DAYS:
        saved = pas_spark.load_summary(summaries, since=day, until=day, engine="local")
        assert_same(estimates(saved), estimates(rows[rows.run_id == day], **design))


@pytest.mark.parametrize(
    "design",
    [{}, {"label_probability": "chance"}, {"cluster": "thread"}, {"strata": "queue", "bands": 3.8}],
    ids=lambda design: "-".join(design) or "plain",
)
def test_late_labels_give_the_result_of_having_had_them(scores, summaries, tmp_path, engine, design):
    sheet = tmp_path / "gold.csv"
    for labelled_days, options in ((0, {}), (2, {}), (3, {"since": DAYS[2], "engine": engine})):
        gold_of(*DAYS[:labelled_days]).to_csv(sheet, index=False, float_format="%.17g")
        refresh(scores, sheet, output=summaries, **options, **design)
    assert_as_from_the_start(summaries, **design)
    assert not label_warnings(summaries)


def test_a_late_rating_joins_the_earlier_one(scores, summaries, engine):
    second = GOLD.assign(y=GOLD.y + 1)
    refresh(scores, pd.concat([GOLD, second[:48]]), output=summaries, ratings="mean")
    refresh(scores, pd.concat([GOLD, second]), output=summaries, ratings="mean", since=DAYS[2], engine=engine)
    assert_as_from_the_start(summaries, ROWS.assign(y=ROWS.y + 0.5))


@pytest.mark.parametrize("kind", ["xlsx", "folder", "delta"])
def test_the_sheet_may_be_of_any_kind(scores, summaries, tmp_path, kind):
    place = tmp_path / f"gold.{kind}"
    if kind == "xlsx":
        GOLD.to_excel(place)
    elif kind == "folder":
        GOLD.assign(batch=GOLD.index % 3).to_parquet(place, partition_cols=["batch"])
    else:
        pytest.importorskip("deltalake").write_deltalake(place, GOLD)
    refresh(scores, place, output=summaries)
    assert_as_from_the_start(summaries)


@pytest.mark.slow
def test_scores_labels_and_summaries_may_be_catalog_tables(spark, summaries):
    places = {"labels": "table:late_gold", "output": "table:late_summaries", "since": DAYS[2]}
    spark.createDataFrame(ITEMS).write.saveAsTable("late_scores")
    assert pas_spark.refresh("table:late_scores", **SHEET, **places)[DAYS[2]].counts()["labeled"] == 0
    spark.createDataFrame(GOLD).write.saveAsTable("late_gold")
    pas_spark.refresh("table:late_scores", **SHEET, **places)
    result = pas_spark.estimate("table:late_summaries", since=DAYS[2])
    assert_same(result.to_pandas(), estimates(ROWS[ROWS.run_id == DAYS[2]]))
    assert any("48 of 72 labels are in no run's summary" in warning for warning in result.diagnostics["warnings"])


@pytest.mark.parametrize("kind", ["memory", "csv", "delta", "days"])
def test_runs_are_found_by_a_column_or_by_the_day_in_a_path(summaries, tmp_path, kind):
    place = tmp_path / f"rows.{kind}"
    if kind == "csv":
        ITEMS.to_csv(place, float_format="%.17g")
    elif kind == "delta":
        pytest.importorskip("deltalake").write_deltalake(place, ITEMS)
    elif kind == "days":
        for day in DAYS:
            items_of(day).to_parquet(tmp_path / f"{day}.parquet")
    data = {"memory": ITEMS, "days": tmp_path / "{day}.parquet"}.get(kind, place)
    assert list(refresh(data, GOLD, output=summaries, since="2026-02-27", until="2026-03-05")) == DAYS
    assert_as_from_the_start(summaries)


def test_each_day_can_be_summarised_by_itself_from_the_sheet_for_all(summaries):
    for day in DAYS:
        summary = pas_spark.summarize(items_of(day), **SHEET, labels=GOLD, run_id=day, output=summaries)
        assert not summary.warnings
    assert_as_from_the_start(summaries)
    assert not label_warnings(summaries) and not label_warnings(summaries, since=DAYS[2])


def test_a_day_with_no_labels_yet_is_summarised_with_one_warning(engine):
    summary = pas_spark.summarize(items_of(DAYS[2]), **SHEET, labels=gold_of(DAYS[0]), run_id=DAYS[2], engine=engine)
    assert (summary.counts()["labeled"], summary.counts()["unlabeled"]) == (0, 104)
    assert len(summary.warnings) == 1 and "Its labels may be late" in summary.warnings[0]


@pytest.mark.parametrize("state", ["missing.csv", "empty.csv", "blank.csv", "header.csv", "empty.xlsx", "folder"])
def test_the_sheet_may_be_empty_or_missing_at_first(scores, summaries, tmp_path, state):
    (tmp_path / "empty.csv").touch()
    (tmp_path / "blank.csv").write_text("\n")
    (tmp_path / "header.csv").write_text("id,y\n")
    (tmp_path / "folder").mkdir()
    pd.DataFrame().to_excel(tmp_path / "empty.xlsx")
    one = pas_spark.summarize(items_of(DAYS[0]), **SHEET, labels=tmp_path / state, run_id=DAYS[0], output=summaries)
    for summary in (one, *refresh(scores, tmp_path / state, output=summaries).values()):
        assert summary.counts()["unlabeled"] == 104
        assert len(summary.warnings) == 1 and state in summary.warnings[0] and "has no label" in summary.warnings[0]


def test_a_missing_sheet_is_an_error_for_a_run_that_stands_alone(tmp_path):
    with pytest.raises(PasError, match="does not exist"):
        pas_spark.estimate(ITEMS, **SHEET, labels=tmp_path / "missing.csv")


def test_a_day_with_no_rows_is_summarised(summaries):
    summary = pas_spark.summarize(items_of("none"), **SHEET, labels=GOLD, run_id=DAYS[0], output=summaries)
    assert len(summary) == 0 and "had no rows" in " ".join(summary.warnings)


@pytest.mark.parametrize(
    ("of_items", "of_sheet"),
    [("item-{}", "{}"), ("item-{}", "ITEM-{}"), ("item-{}", "item_{}"), ("{}", "{}.0"), ("{:05}", "{}"), (int, "r{}")],
)
def test_ids_that_are_spelt_in_another_way_are_refused(of_items, of_sheet):
    items = ITEMS.assign(id=ITEMS.index.map(of_items if of_items is int else of_items.format))
    sheet = GOLD.assign(id=GOLD.index.map(of_sheet.format))
    with pytest.raises(PasError, match=r"72 of 72 labels .* matches no item.* The items have ids such as"):
        pas_spark.summarize(items[items.run_id == DAYS[0]], **SHEET, labels=sheet, run_id=DAYS[0])
    with pytest.raises(PasError, match="is written the same way in both"):
        refresh(items, sheet)


def test_ids_that_have_outgrown_their_zeros_are_not_taken_for_a_misspelling():
    items = ITEMS.assign(id=ITEMS.index.map("{:03}".format))[:100]
    sheet = pd.DataFrame({"id": ["100", "250"], "y": [1, 2]})
    assert pas_spark.summarize(items, **SHEET, labels=sheet, run_id=DAYS[0]).counts()["unlabeled"] == 100


def test_a_label_that_never_finds_its_row_is_named_and_stays_in_every_estimate(scores, summaries, caplog):
    refresh(scores, pd.concat([GOLD, pd.DataFrame({"id": ["item-9999"], "y": [1.0]})]), output=summaries)
    assert "1 of 73 labels have an id that matches no item, such as 'item-9999'" in caplog.text
    for window in ({}, {"since": DAYS[2]}):
        (warning,) = label_warnings(summaries, **window)
        assert "1 of 73 labels are in no run's summary" in warning


def test_labels_later_than_the_look_back_are_noticed_until_they_are_taken_in(scores, summaries, caplog):
    refresh(scores, GOLD[2:], output=summaries)
    refresh(scores, GOLD, output=summaries, since=DAYS[1])
    assert "2 of 72 labels are in no run's summary" in caplog.text
    assert "2 of 72 labels are in no run's summary" in label_warnings(summaries, since=DAYS[1])[0]
    refresh(scores, GOLD, output=summaries)
    assert not label_warnings(summaries)
    assert_as_from_the_start(summaries)


def test_a_correction_in_place_is_taken_in_or_else_noticed(scores, summaries):
    mistaken = GOLD.assign(y=GOLD.y.mask(GOLD.index == 0, 99))
    refresh(scores, mistaken, output=summaries)
    refresh(scores, GOLD.iloc[::-1], output=summaries, since=DAYS[1])
    assert "Labels were changed after their run" in label_warnings(summaries)[0]
    refresh(scores, GOLD, output=summaries)
    assert_as_from_the_start(summaries)


def test_old_scores_can_be_deleted_without_their_labels_seeming_lost(scores, summaries, caplog):
    refresh(scores, GOLD, output=summaries)
    shutil.rmtree(scores / f"run_id={DAYS[0]}")
    refresh(scores, GOLD, output=summaries)
    assert "labels" not in caplog.text and not label_warnings(summaries)


def test_a_sheet_for_each_day_raises_no_alarm(summaries):
    for day in DAYS:
        pas_spark.summarize(items_of(day), **SHEET, labels=gold_of(day), run_id=day, output=summaries)
    assert not label_warnings(summaries)


@pytest.mark.parametrize("now", ["missing.csv", "recent.csv"])
def test_a_sheet_that_has_lost_its_labels_replaces_no_summary(scores, summaries, tmp_path, now):
    refresh(scores, GOLD, output=summaries)
    gold_of(DAYS[2]).to_csv(tmp_path / "recent.csv")
    with pytest.raises(PasError, match=r"'2026-03-01'.* hold labels, and the sheets now have none"):
        refresh(scores, tmp_path / now, output=summaries)
    with pytest.raises(PasError, match="hold labels"):
        pas_spark.summarize(items_of(DAYS[0]), **SHEET, labels=tmp_path / now, run_id=DAYS[0], output=summaries)
    assert_as_from_the_start(summaries)
    assert refresh(scores, tmp_path / now, output=summaries, overwrite=True)[DAYS[0]].counts()["labeled"] == 0


def test_a_sheet_that_has_lost_some_labels_is_used_with_a_warning(scores, summaries, caplog):
    refresh(scores, GOLD, output=summaries)
    assert refresh(scores, GOLD[:-1], output=summaries)[DAYS[2]].counts()["labeled"] == 23
    assert "The runs '2026-03-03' have fewer labels" in caplog.text


def test_ids_that_come_again_each_day_need_the_run_in_the_sheet(summaries, engine):
    rows = ROWS.assign(id=ROWS.index % 104)
    items = rows.drop(columns="y")
    first_day = rows[:104].dropna()[["id", "y"]]
    with pytest.raises(PasError, match="24 labelled ids are in several runs"):
        refresh(items, first_day)
    for day in DAYS:
        pas_spark.summarize(items[items.run_id == day], **SHEET, labels=first_day, run_id=day, output=summaries)
    assert "its label was counted in each" in label_warnings(summaries)[0]
    sheet = rows.dropna()[["id", "run_id", "y"]]
    refresh(items, sheet, output=summaries, until=DAYS[1])
    refresh(items, sheet, output=summaries, since=DAYS[2], engine=engine)
    assert_as_from_the_start(summaries)
    assert not label_warnings(summaries)


def test_one_config_that_names_the_sheet_serves_refresh_and_estimate(scores, summaries, tmp_path, capsys):
    GOLD.to_parquet(tmp_path / "gold.parquet")
    (tmp_path / "job.yaml").write_text(f"by: g\nlabel: y\nprediction: f\nid: id\nlabels: {tmp_path}/gold.parquet\n")
    shared = ["--config", str(tmp_path / "job.yaml"), "--engine", "local"]
    assert main(["refresh", *shared, "--input", str(scores), "--output", str(summaries)]) == 0
    assert "Summaries of 3 runs, with 72 labels." in capsys.readouterr().err
    assert main(["estimate", *shared, "--input", str(summaries), "--until", DAYS[0]]) == 0
    printed = capsys.readouterr()
    assert "from 24 labels" in printed.out and "no effect" not in printed.err


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (items_of(DAYS[0]), "has no column 'run_id'"),
        ("rows/{day}", "needs since and until"),
        ([ITEMS] * 2, "one input"),
    ],
)
def test_an_input_with_no_runs_is_refused(data, message):
    with pytest.raises(PasError, match=message):
        refresh(data, GOLD)


@pytest.mark.parametrize("in_sheet", ["no time", "timestamps", "days"])
def test_a_series_comes_straight_from_the_scores_and_the_sheet(tmp_path, in_sheet):
    rows = ROWS.assign(at=pd.to_datetime(ROWS.run_id, utc=True) + pd.to_timedelta(ROWS.index % 24, "h"))
    series = {"time": "at", "period": "day", "timezone": "Asia/Tokyo"}
    sheet = rows.dropna()[["id", "y", "at"]]
    days = sheet["at"].dt.tz_convert("Asia/Tokyo").dt.strftime("%d %b %Y")
    sheets = {"no time": sheet.drop(columns="at"), "timestamps": sheet, "days": sheet.assign(at=days)}
    sheets[in_sheet].to_csv(tmp_path / "gold.csv", float_format="%.17g")
    found = estimates(rows.drop(columns="y"), **series, id="id", labels=tmp_path / "gold.csv")
    assert_same(found, estimates(rows, **series))


def test_a_step_can_leave_the_configs_output_alone(tmp_path):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "job.yaml").write_text(f"input: {tmp_path}/rows.parquet\nlabel: y\noutput: {tmp_path}/estimates\n")
    assert main(["rollup", "--config", str(tmp_path / "job.yaml"), "--no-output", "--engine", "local"]) == 0
    assert not (tmp_path / "estimates").exists()


def doubled(f):
    return np.column_stack([2 * f, f**2])


@pytest.mark.parametrize("place", ["scores", "scores.csv", "scores.delta"])
def test_saved_scores_give_the_summary_that_their_model_would(tmp_path, summaries, place):
    if "delta" in place:
        pytest.importorskip("deltalake")
    model = {"model": doubled, "features": "f"}
    for day in DAYS[1:]:
        pas_spark.score(items_of(day), **model, keep=["id", "g", "queue"], output=tmp_path / place, run_id=day)
    columns = {"by": "g", "label": "y", "prediction": "queue"}
    pas_spark.summarize(ROWS[ROWS.run_id == DAYS[0]], **columns, **model, output=summaries, run_id=DAYS[0])
    refresh(tmp_path / place, gold_of(*DAYS[1:]), **columns, output=summaries)
    found = pas_spark.estimate(summaries, engine="local")
    expected = pas_spark.estimate(ROWS, **columns, **model)
    assert_same(found.to_pandas(), expected.to_pandas())
    assert found.diagnostics["model"] == expected.diagnostics["model"]
    assert found.diagnostics["predictions"] == ["queue", "model_1", "model_2"]


def test_an_empty_day_writes_no_scores_and_cannot_hide_earlier_ones(tmp_path, engine):
    options = {"model": doubled, "features": "f", "output": tmp_path / "scores"}
    pas_spark.score(items_of(DAYS[0]), **options, run_id=DAYS[0])
    empty = pas_spark.score(items_of("none"), **options, run_id=DAYS[1], engine=engine)
    assert "had no rows" in empty.diagnostics["warnings"][0] and not len(empty.to_pandas())
    assert list(refresh(tmp_path / "scores", gold_of(DAYS[0]), prediction=None)) == DAYS[:1]
    with pytest.raises(PasError, match="no rows to score"):
        pas_spark.score(items_of("none"), **options, run_id=DAYS[0])


@pytest.mark.parametrize("labelled", [DAYS, DAYS[:1]], ids=["some needed", "none needed"])
@pytest.mark.slow
def test_a_large_sheet_is_cut_down_before_it_goes_to_sparks_tasks(spark, monkeypatch, labelled):
    """The limit is lowered, so that a small sheet counts as large."""
    monkeypatch.setattr(large_sheets, "MOST_IDS_SENT", 0)
    sent = []
    narrow = LabelSheet.of_ids
    monkeypatch.setattr(LabelSheet, "of_ids", lambda *given: sent.append(narrow(*given)) or sent[-1])
    options = {"labels": gold_of(*labelled).assign(g=ROWS.g), "label_probability": "chance", "cluster": "thread"}
    found, expected = (
        pas_spark.summarize(items_of(DAYS[1]), **SHEET, **options, run_id=DAYS[1], engine=engine)
        for engine in ("spark", "local")
    )
    assert [len(sheet.labels) for sheet in sent] == [24 * (DAYS[1] in labelled)]
    assert found.parts[0].labels.used_digest == expected.parts[0].labels.used_digest
    assert found.warnings == expected.warnings
    own = ["summary_id", "summary_info"]
    pd.testing.assert_frame_equal(found.to_pandas().drop(columns=own), expected.to_pandas().drop(columns=own))
