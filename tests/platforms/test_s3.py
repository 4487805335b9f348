"""A real S3 server, with the local engine and with a Spark that has no jars for it."""

import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from pas_spark.scoring.endpoint import stored_answers
from tests.helpers import COLUMNS, FLAGS, assert_same, estimates, make_rows, run
from tests.platforms import daily_steps

pytestmark = pytest.mark.slow
# Release 0.2 wrote these through Spark, to a remote file system. The rows are those of `make_rows`.
RELEASED = Path(__file__).parent / "written_by_0_2"
WITHOUT_JVM = "import sys, pas_spark.cli as c; sys.exit(c.main() or 'pyspark' in sys.modules)"


def test_the_daily_guides_steps_give_the_local_result(s3, tmp_path):
    def command(*words):
        assert main([*map(str, words), "--engine", "local"]) == 0

    daily_steps.check(s3, tmp_path, command)


def test_the_command_needs_no_jvm_and_takes_the_endpoint_from_sparks_files(s3, tmp_path):
    """Nothing but spark-defaults.conf names the server, and no other can be reached."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.skip("needs a namespace with only loopback: run it under scripts/loopback.sh")
    settings = s3.server.spark_settings()
    (tmp_path / "spark-defaults.conf").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    env |= {"SPARK_CONF_DIR": str(tmp_path), "AWS_EC2_METADATA_DISABLED": "true"}
    rows = s3.put("rows.parquet", make_rows().to_parquet())
    outputs = ["--output", s3.uri("out.delta"), "--rollup-output", s3.uri("overall.csv", "s3a")]
    run(sys.executable, "-c", WITHOUT_JVM, "estimate", "--input", rows, *FLAGS, *outputs, "--engine", "local", env=env)
    assert_same(s3.table("out.delta"), estimates(make_rows()))
    assert len(s3.table("overall.csv")) == 1


def test_with_no_engine_named_a_small_delta_table_is_read_in_process(s3):
    from deltalake import write_deltalake

    write_deltalake(s3.uri("my%20rows"), make_rows(), storage_options=s3.server.environment())
    flags = ["--input", s3.uri("my rows"), *FLAGS, "--output", s3.uri("out")]
    run(sys.executable, "-c", WITHOUT_JVM, "estimate", *flags)
    assert_same(s3.table("out"), estimates(make_rows()))


def test_over_a_thousand_objects_with_odd_keys_are_read_whole(s3):
    rows = make_rows(problems=5, labeled=20, unlabeled=182)[["g", "y", "f"]]
    odd = ["a b", "a+b", "100%", "a%20b", "a%2Bb"]
    keys = [f"my rows+%25/{odd[number % 5]}-{number}.parquet" for number in range(len(rows))]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(s3.put, keys, [rows[number : number + 1].to_parquet(index=False) for number in rows.index]))
    assert_same(estimates(s3.uri("my rows+%25"), engine="local"), estimates(rows))


@pytest.mark.parametrize("name", ["a b+%41", "a b+%41.csv", "a b+.delta"])
def test_an_odd_key_is_written_as_it_is_and_read_back(s3, name):
    for day in ("2026-12-20T00:00+01:00", "7"):
        pas_spark.estimate(make_rows(3), **COLUMNS, method="ppi", output=s3.uri(name), run_id=day)
    assert all(key.startswith(name) for key in s3.contents())
    again = pas_spark.estimate(s3.uri(name), by="g", label="estimate", method="classical", engine="local")
    assert again.to_pandas().n_labeled.tolist() == [2, 2, 2]


def test_a_delta_table_that_deltalake_would_put_elsewhere_is_refused(s3):
    refused("Rename it", output=s3.uri("a%41.delta"))
    assert not s3.keys()


def test_a_path_may_name_its_own_server(s3, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    options = f"?endpoint_override={s3.server.endpoint.removeprefix('http://')}&scheme=http"
    rows = s3.put("rows.parquet", make_rows().to_parquet()) + options
    for name in ("out", "out.csv", "out.delta"):
        pas_spark.estimate(rows, **COLUMNS, engine="local", output=s3.uri(name) + options)
        assert_same(s3.table(name), estimates(make_rows()))


def test_runs_are_added_to_what_a_release_wrote(s3):
    """Its key `at` is in Spark's own form of a time."""
    summaries = s3.put_folder("summaries", RELEASED / "summaries")
    days = {day: make_rows(3, seed=day).assign(at=pd.Timestamp("2026-12-01", tz="UTC")) for day in (1, 3, 4)}
    columns = COLUMNS | {"by": ["g", "at"]}
    assert pas_spark.read_diagnostics(summaries, "2026-12-01T00:00")["run_id"] == "2026-12-01T00:00"
    pas_spark.summarize(days[3], **columns, output=summaries, run_id="2026-12-02T00:00")
    pas_spark.summarize(days[4], **columns, output=summaries, run_id="2026-12-03T00:00")
    assert_same(estimates(summaries, **columns, engine="local"), estimates(list(days.values()), **columns))
    with pytest.raises(PasError, match="it holds summary, not estimates"):
        pas_spark.estimate(days[1], **columns, output=summaries, run_id="a")

    whole = s3.put_folder("estimates", RELEASED / "estimates")
    with pytest.raises(PasError, match="--overwrite"):
        pas_spark.estimate(make_rows(2), **COLUMNS, output=whole)
    with pytest.raises(PasError, match="no run id"):
        pas_spark.estimate(make_rows(2), **COLUMNS, output=whole, run_id="a")
    pas_spark.estimate(make_rows(2), **COLUMNS, output=whole, overwrite=True)
    assert len(s3.table("estimates")) == pas_spark.read_diagnostics(whole)["counts"]["problems"] == 2


def never_called(features):
    raise AssertionError("the pass has begun")


def refused(message, data=None, **options):
    """The refusal comes before any row is scored, and has no Java in it."""
    data = make_rows() if data is None else data
    with pytest.raises(PasError, match=message) as raised:
        pas_spark.estimate(data, by="g", label="y", model=never_called, features="f", **options)
    assert "java." not in str(raised.value) and "\n" not in str(raised.value)


@pytest.mark.parametrize(
    "output", [{"output": "out"}, {"output": "o.csv"}, {"output": "o.delta"}, {"report": "r.html"}]
)
def test_a_missing_bucket_or_permission_is_found_before_the_pass(s3, monkeypatch, output):
    ((setting, name),) = output.items()
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "admin")  # for whom this server would create the bucket
    refused("bucket absent does not exist.*create it", **{setting: f"s3://absent/{name}"})
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "reader")
    refused("Check the keys", **{setting: s3.uri(name)})
    assert not s3.keys()


@pytest.mark.parametrize("name", ["out", "out.delta"])
def test_a_key_of_another_type_is_found_before_the_pass(s3, name):
    pas_spark.estimate(make_rows(), **COLUMNS, output=s3.uri(name), run_id="a")
    numbered = make_rows().assign(g=lambda rows: rows.id % 3)
    before = s3.contents()
    refused("'g' is string in the runs .* int64 in this one. Cast it", numbered, output=s3.uri(name), run_id="b")
    with pytest.raises(PasError, match="Cast it"):
        pas_spark.estimate(numbered, **COLUMNS).write(s3.uri(name), run_id="b")
    assert s3.contents() == before


def test_neither_an_input_nor_anothers_files_are_replaced(s3):
    rows = make_rows()
    s3.put("rows/day=1/part-0.parquet", rows.to_parquet())
    s3.put("rows.csv", rows.to_csv().encode())
    s3.put("page.html", b"<p>Theirs</p>")
    pas_spark.estimate(rows, **COLUMNS, output=s3.uri("mine"))
    s3.put("mine/_notes", b"theirs")
    before = s3.contents()
    # The same server, by another name.
    other_name = f"?endpoint_override={s3.server.endpoint.replace('127.0.0.1', 'localhost')}"
    options = {"engine": "local", "overwrite": True}
    for source, output in [
        (s3.uri("rows"), s3.uri("rows", "s3a")),
        (s3.uri("rows"), s3.uri("rows/day=2")),
        (s3.uri("rows/day=1"), s3.uri("rows")),
        (s3.uri("*/day=1/*.parquet"), s3.uri("rows")),
        (s3.uri("rows.csv") + other_name, s3.uri("rows.csv")),
    ]:
        refused("an input", source, output=output, **options)
    refused("did not write it", output=s3.uri("rows"), **options)
    refused("did not write it", output=s3.uri("rows"), run_id="a", **options)
    refused("did not write it", output=s3.uri("rows"), output_format="delta", **options)
    refused("also holds _notes", output=s3.uri("mine"), **options)
    refused("--overwrite", output=s3.uri("rows.csv"))
    refused("no run id", output=s3.uri("rows.csv"), run_id="a")
    refused("not a report of this job", report=s3.uri("page.html"))
    assert s3.contents() == before


def test_a_sheet_is_drawn_filled_in_and_then_kept(s3):
    rows = s3.put("rows.parquet", make_rows().to_parquet())
    options = COLUMNS | {"id": "id", "budget": 24, "to_label": s3.uri("next.csv"), "engine": "local"}
    for _ in range(2):
        pas_spark.plan(rows, **options)
    s3.put("next.csv", s3.table("next.csv").assign(y=3.0).to_csv(index=False).encode())
    with pytest.raises(PasError, match="it holds labels"):
        pas_spark.plan(rows, **options, overwrite=True)
    result = estimates(rows, id="id", labels=s3.uri("next.csv"), engine="local")
    assert result.n_labeled.sum() == 12 * 6 + 24


def test_a_prompt_and_the_cache(s3, monkeypatch):
    from scripts.benchmarks.mock_endpoint import MockEndpoint, chance_of_yes

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(stored_answers, "SAVE_SECONDS", 0)
    rows = pd.DataFrame({"text": [f"row {number}" for number in range(stored_answers.MOST_FILES + 1)]})
    options = {"model": "judge", "features": "text", "answers": {"Yes": 1, "No": 0}, "cache": s3.uri("cache")}
    options["prompt"] = s3.put("prompt.txt", b"Good? {text}\n")
    with MockEndpoint().start() as judge:
        runs = [pas_spark.score(rows, endpoint=judge.url, **options).to_pandas() for _ in range(3)]
        judge.shutdown()
    assert len(judge.requests) == len(rows) and len(s3.keys("cache")) == 1
    for scores in runs:
        np.testing.assert_allclose(scores.prediction, [chance_of_yes(f"Good? {text}") for text in rows.text])


def test_a_hugging_face_folder(s3, tmp_path):
    from tests.scoring.test_huggingface import save

    save(tmp_path)
    rows = pd.DataFrame({"text": ["a b", "b"]})
    local, remote = (pas_spark.score(rows, model=m, features="text") for m in (tmp_path, s3.put_folder("m", tmp_path)))
    assert remote.to_arrow() == local.to_arrow() and remote.diagnostics["model"] == local.diagnostics["model"]


def test_a_spark_with_no_jars_reads_and_writes_through_pyarrow(s3, spark, tmp_path):
    from deltalake import write_deltalake

    rows = make_rows()
    write_deltalake(s3.uri("rows.delta"), rows, storage_options=s3.server.environment())
    options = {"model": lambda f: f, "features": "f", "keep": ["id", "g", "y", "f"], "engine": "spark"}
    for partitions in (3, 2):
        scores = pas_spark.score(s3.uri("rows.delta"), **options, partitions=partitions, output=s3.uri("s"), run_id="a")
    assert len(s3.keys("s/run_id=a")) == 2 and scores.diagnostics["counts"]["rows"] == len(rows)
    for found in (s3.table("s"), scores.to_spark().toPandas()):
        np.testing.assert_allclose(found.sort_values("id").prediction, rows.f, atol=1e-5)
    for output in (s3.uri("out.delta"), tmp_path / "out.delta"):
        pas_spark.estimate(s3.uri("s"), **COLUMNS, engine="spark", output=output)
    assert_same(s3.table("out.delta"), estimates(rows))
    assert (tmp_path / "out.delta" / "_delta_log").is_dir()

    with pytest.raises(PasError, match=r"Spark would not look .* Set spark.hadoop.fs.s3a.endpoint"):
        estimates(s3.uri("s"), engine="spark", direct_read=False)
    spark.conf.set("fs.s3a.endpoint", s3.server.endpoint)
    try:
        with pytest.raises(PasError, match="hadoop-aws"):
            estimates(s3.uri("s"), engine="spark", direct_read=False)
    finally:
        spark.conf.unset("fs.s3a.endpoint")
