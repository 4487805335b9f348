"""Which server and keys an S3 path gets. These tests only read settings, and send no request."""

import os

import pytest

from pas_spark.tables.stores import spark_settings
from pas_spark.tables.stores.s3 import Keys, S3Access

SPARKS = {"fs.s3a.endpoint": "127.0.0.1:1", "fs.s3a.access.key": "spark", "fs.s3a.secret.key": "dummy"}


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_") and name != "AWS_EC2_METADATA_DISABLED"]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:2")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "shell")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy")


@pytest.mark.parametrize(
    ("path", "settings", "endpoint", "key"),
    [
        ("s3://b/rows", SPARKS, "https://127.0.0.1:1", "spark"),
        ("s3a://b/rows", SPARKS | {"fs.s3a.connection.ssl.enabled": "false"}, "http://127.0.0.1:1", "spark"),
        ("s3://b/rows", SPARKS | {"fs.s3a.bucket.b.endpoint": "http://127.0.0.1:3"}, "http://127.0.0.1:3", "spark"),
        ("s3://b/rows?endpoint_override=127.0.0.1:4&scheme=http", SPARKS, "http://127.0.0.1:4", "shell"),
        ("s3://b/rows", SPARKS | {"fs.s3a.endpoint": "s3.amazonaws.com"}, "http://127.0.0.1:2", "shell"),
    ],
)
def test_sparks_keys_go_only_to_sparks_server(path, settings, endpoint, key):
    access = S3Access.of(path, settings)
    assert (access.endpoint, access.keys, access.region) == (endpoint, Keys(key, "dummy"), "us-east-1")
    assert access.is_sparks_server == (key == "spark") and "dummy" not in repr(access)


def test_a_sites_server_with_no_keys_in_sight_is_left_to_spark(monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert S3Access.of("s3://b/rows", {"fs.s3a.endpoint": "127.0.0.1:1"}).is_only_for_spark
    assert not S3Access.of("s3://b/rows", SPARKS).is_only_for_spark


def test_sparks_files_are_read_in_its_order(tmp_path, monkeypatch):
    entries = [f"<property><name>{name}</name><value>{value}</value></property>" for name, value in SPARKS.items()]
    (tmp_path / "core-site.xml").write_text(f"<configuration>{''.join(entries)}</configuration>")
    (tmp_path / "spark-defaults.conf").write_text(
        "# spark.hadoop.fs.s3a.secret.key old\nspark.hadoop.fs.s3a.endpoint = http://127.0.0.1:5\n"
    )
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--conf spark.hadoop.fs.s3a.access.key=flag pyspark-shell")
    monkeypatch.setattr(spark_settings, "session_at_hand", lambda: None)  # another test may have started one
    monkeypatch.setattr(spark_settings, "_from_driver", None)
    expected = SPARKS | {"fs.s3a.endpoint": "http://127.0.0.1:5", "fs.s3a.access.key": "flag"}
    assert spark_settings.store_settings() == expected
