"""Spark 3.5 with the real S3A, on a real S3 server that nothing but Spark's settings name.

The jars must be there when the JVM starts, so this file runs in a process of its own.
"""

import os
import socket

import numpy as np
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from pas_spark.scoring import spec
from tests.helpers import COLUMNS, assert_same, estimates, make_rows
from tests.platforms import daily_steps
from tests.platforms.fixtures import Bucket
from tests.platforms.s3 import SECRET, SERVERS
from tests.platforms.test_s3 import refused
from tests.scoring import models

pytestmark = pytest.mark.slow
JARS = sorted(map(str, SERVERS.glob("s3a/*.jar")))


@pytest.fixture(scope="module")
def s3a(s3_server):
    import pyspark

    if not JARS or not pyspark.__version__.startswith("3.5") or pyspark.SparkContext._jvm is not None:
        pytest.skip("needs Spark 3.5 with the jars of S3A: run scripts/ci.sh s3a")
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.skip("needs a namespace with only loopback: run it under scripts/loopback.sh")
    settings = s3_server.spark_settings() | {
        "spark.driver.extraClassPath": os.pathsep.join(JARS),
        "spark.driver.extraJavaOptions": f"-XX:TieredStopAtLevel=1 -Daws.accessKeyId=writer -Daws.secretKey={SECRET}",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "2",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_") and name != "AWS_EC2_METADATA_DISABLED"]:
            patch.delenv(name)
        session = pyspark.sql.SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
        yield session
        session.stop()


@pytest.fixture
def bucket(s3_server, s3a):
    return Bucket(s3_server, s3_server.new_bucket(), s3_server.client())


def hide_keys_from_pyarrow(s3a, bucket):
    """Spark then takes them from the JVM's properties."""
    provider = "com.amazonaws.auth.SystemPropertiesCredentialsProvider"
    s3a.conf.set(f"fs.s3a.bucket.{bucket.name}.aws.credentials.provider", provider)


def on_spark(*words):
    assert main([*map(str, words), "--engine", "spark"]) == 0


def test_the_daily_guides_steps_give_the_local_result(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(spec, "SHIPPED_BYTES", 0)  # so the worker must fetch the model, with the driver's settings
    daily_steps.check(bucket, tmp_path, on_spark, scheme="s3a")


def test_spark_adds_runs_to_a_text_file_and_writes_a_report(s3a, bucket):
    hide_keys_from_pyarrow(s3a, bucket)
    for run_id in ("a", "b", "a"):
        outputs = {"output": bucket.uri("out.csv"), "report": bucket.uri("r.html")}
        pas_spark.estimate(make_rows(), **COLUMNS, **outputs, run_id=run_id)
    assert bucket.table("out.csv").run_id.value_counts().to_dict() == {"a": 12, "b": 12}
    assert bucket.get("r.html").startswith(b"<!doctype html>")


def test_spark_and_pyarrow_add_runs_to_one_folder(s3a, bucket):
    output = bucket.uri("a b+%41", "s3a")
    days = [make_rows(seed=day) for day in (0, 1)]
    for day in (0, 1):
        pas_spark.summarize(days[0], **COLUMNS, output=output, run_id=day)
    assert s3a.read.parquet(output).count() == 2 * 12
    hide_keys_from_pyarrow(s3a, bucket)
    pas_spark.summarize(days[1], **COLUMNS, output=output, run_id=1)
    assert any("snappy" in key for key in bucket.keys("a b+%41/run_id=1"))  # as Spark names its files
    assert_same(estimates(output, engine="spark"), estimates(days))

    numbered = make_rows().assign(g=lambda rows: rows.id % 3)
    with pytest.raises(PasError, match=r"'g' is string in the runs .* Cast it"):
        pas_spark.summarize(numbered, by="g", label="y", model=np.linalg.inv, features="f", output=output, run_id=3)


def test_what_spark_may_not_write_is_found_before_the_pass(s3a, bucket):
    s3a.conf.set(f"fs.s3a.bucket.{bucket.name}.access.key", "reader")
    for output in ({"output": bucket.uri("out")}, {"output": bucket.uri("o.csv")}, {"report": bucket.uri("r.html")}):
        refused("Check the keys", **output)
    refused("Check the bucket's name", output="s3a://absent/out")
    assert not bucket.contents()


def test_with_keys_that_only_spark_has_it_reads_the_config_the_model_and_the_rows(s3a, bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(spec, "SHIPPED_BYTES", 0)
    hide_keys_from_pyarrow(s3a, bucket)
    rows = models.feature_rows(make_rows())
    model = bucket.put("m.pt2", models.export(models.line(), tmp_path / "m.pt2").read_bytes())
    config = bucket.put("job.yaml", f"by: g\nlabel: y\nmodel: {model}\nfeatures: v\n".encode())
    outputs = ["--output", bucket.uri("out.csv")]
    on_spark("estimate", "--config", config, "--input", bucket.put("rows.parquet", rows.to_parquet()), *outputs)
    assert_same(bucket.table("out.csv"), estimates(rows), 1e-5)
