"""Fixtures for real servers. `tests/conftest.py` gives them to every test."""

import io
import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from pyarrow import fs
from pyarrow.dataset import dataset

from tests.platforms.s3 import WEED, S3Server, running_s3


@dataclass(frozen=True)
class Bucket:
    """A test's own look at its bucket, which goes through none of the product's code."""

    server: S3Server
    name: str
    client: fs.S3FileSystem

    def uri(self, key, scheme="s3"):
        return f"{scheme}://{self.name}/{key}"

    def put(self, key, content):
        with self.client.open_output_stream(f"{self.name}/{key}", compression=None) as stream:
            stream.write(content)
        return self.uri(key)

    def put_folder(self, key, folder):
        for path in filter(Path.is_file, Path(folder).rglob("*")):
            self.put(f"{key}/{path.relative_to(folder)}", path.read_bytes())
        return self.uri(key)

    def table(self, key):
        """A CSV file, a Delta table or a Parquet folder, as any other program reads it."""
        if key.endswith(".csv"):
            return pd.read_csv(io.BytesIO(self.get(key)), dtype={"run_id": str})
        if key.endswith(".delta"):
            from deltalake import DeltaTable

            return DeltaTable(self.uri(key), storage_options=self.server.environment()).to_pandas()
        return dataset(f"{self.name}/{key}", filesystem=self.client, partitioning="hive").to_table().to_pandas()

    def contents(self):
        return {key: self.get(key) for key in self.keys("")}

    def get(self, key):
        with self.client.open_input_stream(f"{self.name}/{key}", compression=None) as stream:
            return stream.read()

    def keys(self, folder=""):
        selector = fs.FileSelector(f"{self.name}/{folder}".rstrip("/"), recursive=True, allow_not_found=True)
        return sorted(info.path.partition("/")[2] for info in self.client.get_file_info(selector) if info.is_file)


@pytest.fixture(scope="session")
def s3_server():
    if not WEED.exists():
        pytest.skip("needs the S3 server: run scripts/servers.sh s3")
    with running_s3() as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """A new bucket. The environment names its server, with dummy keys, for this process and those that it starts."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in s3_server.environment().items():
        monkeypatch.setenv(name, value)
    return Bucket(s3_server, s3_server.new_bucket(), s3_server.client())
