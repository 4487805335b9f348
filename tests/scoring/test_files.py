"""No object store is present. A small server on loopback stands in for S3, behind Arrow's real client."""

import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import pas_spark
from pas_spark import PasError
from pas_spark.scoring import files
from pas_spark.tables import paths
from tests.scoring import models
from tests.scoring.test_models import predictions
from tests.scoring.test_texts_and_images import encoded


def first_pixel(images):
    return torch.tensor([float(image.getpixel((0, 0))[0]) for image in images])


SHADE = {"model": pas_spark.Model(torch.nn.Identity(), first_pixel), "feature_kind": "image"}


def picture(shade):
    return encoded(Image.new("L", (2, 2), shade))


class Bucket(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        store, key = self.server, unquote(self.path.partition("?")[0]).removeprefix("/photos/")
        store.clients.add(self.client_address)
        store.busy[key] -= 1
        status = store.fault if store.busy[key] >= 0 else 200 if key in store.objects else 404
        body = store.objects[key] if status == 200 else b""
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(files, "RETRY_SECONDS", (0, 0))
    server = ThreadingHTTPServer(("127.0.0.1", 0), Bucket)
    server.objects, server.busy, server.clients = {}, Counter(), set()
    options = f"scheme=http&region=us-east-1&endpoint_override=127.0.0.1:{server.server_port}"
    server.url = lambda key: f"s3://reader:{'hunter2' * 12}@photos/{key}?{options}"
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_keys_may_hold_any_character_and_connections_are_shared(store):
    keys = ["a b.png", "día/#1+2.png", "100%.png", "a%41.png", "what?.png", *(f"{index}.png" for index in range(30))]
    store.objects = {key: picture(shade) for shade, key in enumerate(keys)}
    urls = [store.url(key) for key in [*keys, "a%20b.png"]]
    assert predictions(columns={"url": urls}, **SHADE) == [*range(len(keys)), 0]
    assert len(store.clients) <= torch.get_num_threads() + 1


@pytest.mark.parametrize(("status", "times"), [(409, 2), pytest.param(503, 12, marks=pytest.mark.slow)])
def test_a_busy_store_is_waited_for_and_never_costs_a_row(store, status, times):
    """Arrow's client spends seconds on its own retries of a 503."""
    store.fault = status
    store.objects, store.busy["a.png"] = {"a.png": picture(7)}, times
    assert predictions(columns={"url": [store.url("a.png")]}, **SHADE, on_invalid="drop") == 7
    store.busy["a.png"] = 1000
    with pytest.raises(PasError, match="failed 3 times") as caught:
        predictions(columns={"url": [store.url("a.png")]}, **SHADE, on_invalid="drop")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("scheme", ["s3", "https"])
def test_a_missing_image_is_an_invalid_row_whose_password_is_hidden(store, scheme):
    store.objects = {"a.png": picture(7)}
    absent = store.url("b.png") if scheme == "s3" else f"https://reader:{'hunter2' * 60}@127.0.0.1/b.png"
    rows = pd.DataFrame({"url": [store.url("a.png"), absent]})
    scores = pas_spark.score(rows, features="url", **SHADE, on_invalid="drop")
    np.testing.assert_array_equal(scores.to_pandas().prediction, [7, np.nan])
    (warning,) = scores.diagnostics["warnings"]
    assert "b.png" in warning and "hunter2" not in warning


def test_local_paths_and_file_urls(tmp_path):
    (tmp_path / "a b.png").write_bytes(picture(9))
    names = [
        str(tmp_path / "a b.png"),
        (tmp_path / "a b.png").as_uri(),
        str(tmp_path),
        str(tmp_path / "absent"),
        "a\0b",
        "",
    ]
    found = predictions(columns={"path": names}, **SHADE, on_invalid="drop")
    np.testing.assert_array_equal(found, [9, 9, *[np.nan] * 4])


def test_models_and_images_on_a_databricks_volume(tmp_path, monkeypatch):
    """A temporary folder stands in for the mount at /Volumes."""
    local_path = paths.local_path
    monkeypatch.setattr(paths, "local_path", lambda name: (local_path(name) or "").replace("/Volumes", str(tmp_path)))
    (tmp_path / "a b.png").write_bytes(picture(9))
    models.export(models.line(), tmp_path / "m.pt2")
    assert predictions(columns={"path": ["dbfs:/Volumes/a b.png"]}, **SHADE) == 9
    assert predictions("dbfs:/Volumes/m.pt2", {"a": [1], "b": [1]}) == 1.5
