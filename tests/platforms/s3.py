"""A real S3 server on loopback: SeaweedFS, which `scripts/servers.sh s3` installs.

In a test, ask for the fixture `s3`. From a shell, this runs a command beside a server that has the bucket `data`:

    scripts/loopback.sh python -m tests.platforms.s3 pas-spark estimate --input rows.csv --output s3://data/out ...
"""

import json
import os
import random
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

SERVERS = Path(os.environ.get("PAS_TEST_SERVERS") or Path(__file__).parents[2] / ".venv-servers")
WEED = SERVERS / "s3/bin/weed"
REGION = "us-east-1"
SECRET = "dummydummy"
# Each identity's name is its access key.
ACTIONS = {"admin": ["Admin", "Read", "Write", "List"], "writer": ["Read", "Write", "List"], "reader": ["Read", "List"]}
START_SECONDS = 180


def free_ports(count):
    """Below the range that the system gives to outgoing connections, which could take one before its server does."""
    ports = []
    with ExitStack() as held:
        while len(ports) < count:
            port = random.SystemRandom().randrange(10_000, 30_000)
            try:
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            except OSError:
                continue
            ports.append(port)
    return ports


@dataclass(frozen=True)
class S3Server:
    endpoint: str

    def environment(self, key="writer"):
        """The variables by which PyArrow and deltalake find this server, and ask no other."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": key,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ALLOW_HTTP": "true",
        }

    def spark_settings(self, key="writer"):
        """The same for Spark's S3A."""
        settings = {
            "endpoint": self.endpoint,
            "endpoint.region": REGION,
            "path.style.access": "true",
            "access.key": key,
            "secret.key": SECRET,
        }
        return {f"spark.hadoop.fs.s3a.{name}": value for name, value in settings.items()}

    def client(self):
        """For a test's own look at the store. Its paths begin with the bucket."""
        return fs.S3FileSystem(
            endpoint_override=self.endpoint,
            access_key="admin",
            secret_key=SECRET,
            region=REGION,
            allow_bucket_creation=True,
        )

    def new_bucket(self, name=None):
        name = name or f"b{uuid.uuid4().hex[:12]}"
        self.client().create_dir(name)
        return name


@contextmanager
def running_s3():
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    services = [f"{service}.port{kind}" for service in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    ports = dict(zip(services, free_ports(len(services)), strict=True))
    identities = [
        {"name": name, "credentials": [{"accessKey": name, "secretKey": SECRET}], "actions": actions}
        for name, actions in ACTIONS.items()
    ]
    with tempfile.TemporaryDirectory() as folder, open(f"{folder}/log", "w+") as log:
        Path(folder, "s3.json").write_text(json.dumps({"identities": identities}))
        command = [
            *(WEED, "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"),
            *("-filer", "-s3", "-s3.port.iceberg=0", "-s3.config=s3.json", f"-filer.localSocket={folder}/filer.sock"),
            *(f"-s3.localSocket={folder}/s3.sock", "-master.peers=none"),  # with no peers, it holds no election
            # Each bucket takes several volumes, which are empty files until they are used.
            *("-volume.max=2000", "-master.volumeSizeLimitMB=64", "-volume.minFreeSpace=0"),
            *(f"-{name}={port}" for name, port in ports.items()),
        ]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        try:
            server = S3Server(f"http://127.0.0.1:{ports['s3.port']}")
            _wait_until_it_stores(server, process, log)
            yield server
        finally:
            process.kill()
            process.wait()


def _wait_until_it_stores(server, process, log):
    deadline = time.monotonic() + START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        try:
            with server.client().open_output_stream(f"{server.new_bucket('ready')}/ready") as stream:
                stream.write(b"ready" * 1000)
            return
        except OSError:
            time.sleep(0.2)
    log.seek(0)
    raise RuntimeError(f"The S3 server did not start:\n{log.read()[-4000:]}")


if __name__ == "__main__":
    with running_s3() as started:
        started.new_bucket("data")
        code = subprocess.call(sys.argv[1:], env=os.environ | started.environment())
    sys.exit(code)
