"""No output replaces an input or another output, whatever names they go by. viewfs stands in for HDFS."""

import os
import pickle
import random
import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest
from pyarrow import fs

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from pas_spark.commands import estimate
from pas_spark.commands.job import Job
from pas_spark.outputs import aliases
from pas_spark.outputs.footprint import Footprint
from pas_spark.outputs.overlap import check_apart
from pas_spark.outputs.spellings import spellings
from pas_spark.settings import validate
from pas_spark.tables import paths
from pas_spark.tables.stores import access
from tests.helpers import COLUMNS, FLAGS, make_rows

ROWS = make_rows(3)
MODEL = {"model": "tests.outputs.test_inputs_kept:doubler", "features": "f"}


def doubler():
    import torch

    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(model.weight, 2)
    return model


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Every kind of input. The job wrote the summary itself, so only its being an input protects it."""
    monkeypatch.chdir(tmp_path)
    store = tmp_path / "store"
    (store / "parts").mkdir(parents=True)
    ROWS.to_csv(store / "rows.csv", index=False)
    ROWS.to_csv(store / "parts" / "a.csv", index=False)
    ROWS[["g", "f"]].to_csv(store / "others.csv", index=False)
    ROWS[["id", "y"]].dropna().to_csv(store / "sheet.csv", index=False)
    ROWS[["g"]].drop_duplicates().assign(sigma2=1, tau2=1, gamma=0.5).to_csv(store / "moments.csv", index=False)
    pas_spark.summarize(ROWS, **COLUMNS, output=store / "summary")
    (tmp_path / "shortcut").symlink_to(store)
    return store


def linked(path):
    link = Path(f"link-{len(os.listdir())}{path.suffix}").absolute()
    link.symlink_to(path)
    return str(link)


def hard_linked(path):
    if not path.is_file():
        return str(path)
    link = Path(f"twin-{len(os.listdir())}{path.suffix}").absolute()
    os.link(path, link)
    return str(link)


def in_folder_of_links(path):
    folder = Path(f"links-{len(os.listdir())}").absolute()
    folder.mkdir()
    for file in [path] if path.is_file() else path.iterdir():
        (folder / file.name).symlink_to(file)
    return str(folder)


SPELLINGS = [
    str,
    os.path.relpath,
    linked,
    hard_linked,
    lambda path: path.as_uri(),
    lambda path: f"file:{path}",
    lambda path: f"{path}/",
    lambda path: f"{path.parent}//./{path.name}",
    lambda path: f"{path.parent}/../{path.parent.name}/{path.name}",
    lambda path: str(path).replace("/store", "/shortcut"),
]
ONLY_FOR_INPUTS = [
    in_folder_of_links,
    lambda path: f"{in_folder_of_links(path)}/*",
    lambda path: f"{path.parent}/{path.name[:2]}*{path.name[3:]}",
    lambda path: f"{path.parent.parent}/st?re/{{{path.name},absent}}",
]
# What is read, and the settings that read it. The command's other input, if it has one, is in memory.
READINGS = [
    ("rows.csv", lambda place: {"data": place}),
    ("parts", lambda place: {"data": place}),
    ("summary", lambda place: {"data": place}),
    ("others.csv", lambda place: {"data": ROWS.dropna(), "unlabeled": place}),
    ("sheet.csv", lambda place: {"data": ROWS.drop(columns="y"), "labels": place, "id": "id"}),
    ("moments.csv", lambda place: {"data": ROWS, "moments": "known", "known_moments": place}),
]
WRITINGS = [
    ("estimate", "output", {}),
    ("estimate", "rollup_output", {}),
    ("estimate", "compare_output", {}),
    ("estimate", "rank_output", {}),
    ("estimate", "above_output", {"value": 1}),
    ("summarize", "output", {}),
    ("backtest", "output", {}),
    ("plan", "output", {"budget": 2}),
    ("plan", "to_label", {"budget": 2, "id": "id"}),
    *([("score", "output", MODEL)] if find_spec("torch") else []),
]


def check_random_clashes(store, engine, count, ways):
    rng = random.Random(2026)
    before = contents(store)
    refused = 0
    for _ in range(count):
        name, reading = rng.choice(READINGS)
        command, setting, options = rng.choice(WRITINGS)
        if command in ("summarize", "score") and name == "moments.csv":
            continue
        source = target = store / name
        source_name = rng.choice([*ways, *ONLY_FOR_INPUTS])(source)
        # An output beside the files of a linked folder or a pattern is not among them.
        if source.is_dir() and "links-" not in source_name:
            target = rng.choice([source, source, source / "new"])
        if "links-" not in source_name or source.is_file():
            target = rng.choice([target, target, target, store])
        given = {"data": source_name} if command == "score" else COLUMNS | reading(source_name)
        given |= options | rng.choice([{"overwrite": True}, {"run_id": "a"}]) | {setting: rng.choice(ways)(target)}
        has_hard_link = "twin-" in source_name + given[setting]
        try:
            getattr(pas_spark, command)(**given, engine=engine)
            # A new file takes the place of a hard link, which leaves the other name's rows as they were.
            assert has_hard_link, (command, given)
        except PasError as error:
            refused += "an input" in str(error)
            # A few outputs cannot be had at all, such as a summary as text.
            assert has_hard_link or re.search("an input|There the job writes|text cannot", str(error))
        assert contents(store) == before, (command, given)
    assert refused > count / 2


def test_an_input_is_always_there_afterwards(store):
    check_random_clashes(store, "local", 400, SPELLINGS)


OUTPUT_KINDS = [
    ("out", "parquet"),
    ("out.csv", "csv"),
    ("out.json", None),
    ("out.jsonl", "jsonl"),
    pytest.param("out", "delta", marks=pytest.mark.skipif(not find_spec("deltalake"), reason="needs deltalake")),
]
COMMAND_LINES = [
    "estimate --output",
    "estimate --rollup-output",
    "rollup --output",
    "compare --output",
    "rank --output",
    "above --value 1 --output",
    "backtest --output",
    "plan --budget 2 --output",
]


@pytest.mark.parametrize(("name", "output_format"), OUTPUT_KINDS)
def test_no_command_replaces_an_earlier_output_that_it_reads(store, name, output_format, capsys):
    """The job wrote the table, and would replace it if it were no input."""
    rng = random.Random(2026)
    table = store / name
    pas_spark.estimate(make_rows(), **COLUMNS, output=table, output_format=output_format, run_id="a")
    before = contents(store)
    ways = [spelling for spelling in SPELLINGS if spelling is not hard_linked]
    for command_line in COMMAND_LINES * 3:
        reading = ["--input", rng.choice(ways)(table), "--by=g", "--label=estimate", "--engine=local"]
        replacing = rng.choice(["--overwrite", "--run-id=a"])
        arguments = [*command_line.split(), rng.choice(ways)(table), replacing, *reading]
        assert main(arguments) == 2, arguments
        assert "an input" in capsys.readouterr().err, arguments
        assert contents(store) == before, arguments
    pas_spark.estimate(ROWS, **COLUMNS, output=table, run_id="a")
    assert contents(store) != before


@pytest.fixture
def on_cluster(spark):
    """A bare path is then on viewfs."""
    for setting in ("spark.hadoop.fs.defaultFS", "fs.defaultFS"):
        spark.conf.set(setting, "viewfs://test/")
    yield
    for setting in ("spark.hadoop.fs.defaultFS", "fs.defaultFS"):
        spark.conf.unset(setting)


@pytest.mark.classic
def test_an_input_is_always_there_afterwards_on_spark(spark, store, tmp_path, remote):
    def mounted(path):
        return f"{remote}/{path.relative_to(tmp_path)}"

    ways = [
        str,
        linked,
        mounted,
        lambda path: f"{mounted(path)}/",
        lambda path: mounted(path).replace("/store", "/shortcut"),
    ]
    check_random_clashes(store, "spark", 50, ways)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_same_spellings_of_two_places_are_accepted(store, spelling):
    output = store / "rows.csv.csv"
    output.touch()
    name = spelling(output)
    pas_spark.estimate(spelling(store / "rows.csv"), **COLUMNS, engine="local", output=name, overwrite=True)
    assert len(pd.read_csv(paths.local_path(name).rstrip("/"))) == 3


def test_a_bare_path_is_on_the_default_file_system(on_cluster, tmp_path, remote):
    bare = remote.removeprefix("viewfs://test")
    pas_spark.summarize(ROWS, **COLUMNS, engine="spark", output=f"{bare}/summary")
    before = contents(tmp_path)
    for source, output in [
        (bare, bare),
        (bare, remote),
        (remote, bare),
        (f"file:{tmp_path}", bare),
        (f"{bare}*", bare),
    ]:
        with pytest.raises(PasError, match="an input"):
            pas_spark.summarize(f"{source}/summary", output=f"{output}/summary", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.classic
def test_a_marker_tells_a_second_name_from_a_copy(spark, store, remote, monkeypatch):
    """Hadoop is kept from reading its mount table, as it cannot for a mounted bucket."""
    monkeypatch.setattr(aliases, "resolved", lambda *_: [])
    shutil.copytree(store / "summary", store / "copy")
    before = contents(store)
    for source_root, output_root in [(store, f"{remote}/store"), (f"{remote}/store", store)]:
        for source, output in [("summary", "summary"), ("summary/part-*", "summary"), ("parts", "parts/a/b")]:
            with pytest.raises(PasError, match="an input"):
                pas_spark.summarize(f"{source_root}/{source}", output=f"{output_root}/{output}", overwrite=True)
    assert contents(store) == before
    pas_spark.summarize(f"{remote}/store/copy", output=store / "summary", overwrite=True)


def test_a_bucket_that_is_mounted_here_is_one_place(store, monkeypatch):
    """A local folder stands in for the bucket."""
    bucket = fs.SubTreeFileSystem(str(store.parent), fs.LocalFileSystem())
    monkeypatch.setattr(access, "filesystem", lambda path, spark=None: (bucket, path.partition("://")[2]))
    with pytest.raises(PasError, match="an input"):
        pas_spark.estimate("s3://store/rows.csv", **COLUMNS, engine="local", output="store/rows.csv", overwrite=True)
    pas_spark.estimate("s3://store/rows.csv", **COLUMNS, engine="local", output="store/sheet.csv", overwrite=True)
    assert len(pd.read_csv(store / "rows.csv")) == len(ROWS)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("s3://b/a", "s3a://b/a/"),
        ("S3N://key:secret@b/x/../a", "s3://b//a?region=eu-west-1"),
        ("s3://b/a%20b", "s3a://b/a b"),
        ("gs://b/a", "gcs://b/a"),
        ("abfss://box@acme.dfs.core.windows.net/a", "wasb://box@acme.blob.core.windows.net/a"),
        ("hdfs://name:8020/a", "webhdfs://NAME:9870/a"),
        ("dbfs:/mnt/a", "/dbfs/mnt/a"),
        ("dbfs:///a", "file:/dbfs/a"),
        ("dbfs:/Volumes/c/s/v/a", "/Volumes/c/s/v/a"),
        ("FILE:///a", "file://localhost/a"),
    ],
)
def test_names_of_one_place_are_refused_without_asking_the_store(first, second, monkeypatch):
    monkeypatch.setattr(aliases, "resolved", lambda *_: pytest.fail("the store was asked"))
    with pytest.raises(PasError, match="an input"):
        check_apart(Footprint(first, (first,)), [second])


@pytest.mark.parametrize(
    ("first", "second"),
    [("s3://b/a", "s3://c/a"), ("s3://b/a", "gs://b/a"), ("s3://b/a", "s3://b/A"), ("abfs://x@h/a", "abfs://y@h/a")],
)
def test_names_of_two_places_stay_apart(first, second):
    assert not spellings(first) & spellings(second)


def test_a_result_remembers_its_inputs_from_another_working_folder(store, monkeypatch):
    summary = pas_spark.summarize("store/rows.csv", **COLUMNS, engine="local")
    result = pas_spark.estimate(pickle.loads(pickle.dumps(summary)))
    monkeypatch.chdir(store)
    for table in (result, result.rollup(), pas_spark.plan(result, budget=1)):
        with pytest.raises(PasError, match="an input"):
            table.write("rows.csv", overwrite=True)
    with pytest.raises(PasError, match="an input"):
        pas_spark.estimate(summary, output="new.csv", rank_output="rows.csv", overwrite=True)
    assert not (store / "new.csv").exists()


def test_an_open_file_is_an_input(store, monkeypatch, capsys):
    with open(store / "rows.csv", "rb") as stream, pytest.raises(PasError, match="an input"):
        pas_spark.estimate(stream, **COLUMNS, output=store / "rows.csv", overwrite=True)
    if os.path.isdir("/proc/self/fd"):
        with open(os.open(store / "rows.csv", os.O_RDONLY)) as redirected:
            monkeypatch.setattr("sys.stdin", redirected)
            assert main(["estimate", "--input=-", *FLAGS, "--engine=local", "--output=store/rows.csv", "--overwrite"])
        assert "an input" in capsys.readouterr().err


def test_a_model_and_a_config_are_inputs(store):
    with pytest.raises(PasError, match="an input"):
        pas_spark.score(ROWS, model="store/parts", features="f", output="store/parts/config.json", overwrite=True)
    settings = validate("estimate", {"input": ROWS, "output": "job.json", "overwrite": True} | COLUMNS)
    with pytest.raises(PasError, match=r"an input \(job.json\)"):
        estimate.run(Job(settings, other_inputs=["job.json"]))


def test_diagnostics_do_not_replace_an_input(store):
    ROWS.to_json("out.csv.a.diagnostics.json", orient="records")
    with pytest.raises(PasError, match="an input"):
        pas_spark.estimate("out.csv.a.diagnostics.json", **COLUMNS, engine="local", output="out.csv", run_id="a")
    # No pattern counts diagnostics as data.
    ROWS.to_json("store/rows.json", orient="records")
    for run_id in "ab":
        pas_spark.estimate("store/*.json", **COLUMNS, engine="local", output="store/out.csv", run_id=run_id)
    assert len(pd.read_csv("store/out.csv")) == 6


@pytest.mark.skipif(not find_spec("matplotlib"), reason="reports need matplotlib")
def test_a_report_stays_out_of_inputs_and_outputs(store):
    with pytest.raises(PasError, match="an input"):
        pas_spark.estimate("store/parts", **COLUMNS, engine="local", report="shortcut/parts/page.html")
    with pytest.raises(PasError, match="another output"):
        pas_spark.estimate(ROWS, **COLUMNS, rank_output="store/ranks", report="shortcut/ranks/page.html")
    backtest = pas_spark.backtest("store/parts", **COLUMNS | {"label": "full"}, engine="local", splits=2, method="ppi")
    with pytest.raises(PasError, match="an input"):
        backtest.report("store/parts/page.html")


@pytest.mark.parametrize(
    ("first", "second"),
    [("-", "-"), ("store/e", "shortcut/e/"), ("store/e/r", "store/e"), ("e.csv", "e.csv.diagnostics.json")],
)
def test_two_outputs_do_not_meet(store, first, second):
    for one, other in [("output", "rank_output"), ("rank_output", "rollup_output")]:
        with pytest.raises(PasError, match="another output"):
            pas_spark.estimate(ROWS, **COLUMNS, **{one: first, other: second}, overwrite=True)
    assert not (store / "e").exists()


def test_the_files_behind_a_dataframe_or_a_view_are_inputs(spark, store):
    frame = spark.read.csv(str(store / "rows.csv"), header=True, inferSchema=True)
    frame.createOrReplaceTempView("kept_view")
    frame.cache()
    try:
        for data in (frame.where("f > -99"), "table:kept_view"):
            with pytest.raises(PasError, match="an input"):
                pas_spark.estimate(data, **COLUMNS, output="shortcut/rows.csv", overwrite=True)
    finally:
        frame.unpersist()


def test_a_table_and_its_folder_are_one_place(spark, tmp_path):
    pas_spark.summarize(ROWS, **COLUMNS, output="table:kept")
    folder = spark.sql("DESCRIBE TABLE EXTENDED kept").where("col_name = 'Location'").first()[1]
    for source, output in [(folder, "table:kept"), ("table:kept", folder), (spark.table("kept"), "table:default.KEPT")]:
        with pytest.raises(PasError, match="an input"):
            pas_spark.summarize(source, output=output, overwrite=True)
    for other in ("table:DEFAULT.unmade", "table:unmade_diagnostics", folder.replace("/kept", "/unmade")):
        with pytest.raises(PasError, match="another output"):
            pas_spark.estimate(ROWS, **COLUMNS, engine="spark", output="table:unmade", rollup_output=other)
    assert spark.table("kept").count() == 3
