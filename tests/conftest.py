"""PAS_TEST_SPARK picks the session: classic (the default), connect or sail. PAS_TEST_ANSI is true or false."""

import os
import sys
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

from tests.helpers import ROOT
from tests.platforms.fixtures import s3, s3_server  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

KIND = os.environ.get("PAS_TEST_SPARK", "classic")
os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable, "HF_HUB_OFFLINE": "1"}
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
# Workers import the test models by name.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))


def pytest_ignore_collect(collection_path):
    """The environments for other Spark versions have only what the Spark tests need."""
    needs = {"scoring": "torch", "reporting": "matplotlib"}.get(collection_path.name)
    return True if needs and not find_spec(needs) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.spark)
        if item.get_closest_marker("spark"):
            item.add_marker(pytest.mark.xdist_group("spark"))  # so that only one process starts a JVM
        if item.get_closest_marker("classic") and KIND != "classic":
            item.add_marker(pytest.mark.skip(reason="needs a JVM session"))


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    if KIND == "sail":
        from pysail.spark import SparkConnectServer

        server = SparkConnectServer("127.0.0.1")
        server.start()
        session = SparkSession.builder.remote(f"sc://127.0.0.1:{server.listening_address[1]}").getOrCreate()
        yield session
        session.stop()
        server.stop()
        return
    options = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.python.daemon.module": "tests.warm_daemon",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.sql.ansi.enabled": os.environ.get("PAS_TEST_ANSI", "true"),
        "spark.sql.session.timeZone": "Asia/Kolkata",  # not the machine's, so that a moved timestamp shows
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",  # many tiny queries start faster this way
        # A file system that only Spark can open, backed by a local folder.
        "spark.hadoop.fs.viewfs.mounttable.test.link./data": tmp_path_factory.getbasetemp().as_uri(),
    }
    builder = SparkSession.builder
    if KIND == "connect":
        builder = builder.remote("local[2]")
        options["spark.connect.grpc.binding.address"] = "127.0.0.1"
    else:
        builder = builder.master("local[2]")
    session = builder.config(map=options).getOrCreate()
    yield session
    session.stop()


@pytest.fixture(params=["local", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.second_engine])])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture
def remote(tmp_path, tmp_path_factory):
    """`tmp_path`, as a URI that PyArrow cannot open."""
    return f"viewfs://test/data/{tmp_path.relative_to(tmp_path_factory.getbasetemp())}"
