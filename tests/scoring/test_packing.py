import numpy as np
import pytest

torch = pytest.importorskip("torch")

from pas_spark.scoring import packing  # noqa: E402
from pas_spark.scoring.exported import from_program  # noqa: E402
from pas_spark.scoring.fingerprint import weights_digest  # noqa: E402
from pas_spark.scoring.loaded import Loaded  # noqa: E402
from pas_spark.scoring.runner import Runner  # noqa: E402

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")


def network():
    torch.manual_seed(0)
    layers = torch.nn.Linear(64, 96), torch.nn.ReLU(), torch.nn.Linear(96, 64, bias=False), torch.nn.Linear(64, 1)
    return torch.nn.Sequential(*layers).eval()


def packed_layers(loaded):
    """Once the runner has given plain torch's answers, in the first batch and in later ones."""
    runner = Runner(loaded, "cpu", "auto", print)
    for rows in (9, 33):
        inputs = torch.randn(64, rows).T
        np.testing.assert_allclose(runner(inputs, rows), network()(inputs).detach(), atol=1e-6)
    return len(loaded.packed_linears.packed)


def test_large_layers_are_packed_and_the_fingerprint_stays():
    loaded = Loaded(network())
    assert packed_layers(loaded) == 2
    assert weights_digest(loaded.module) == weights_digest(network())


def test_an_exported_network_is_packed():
    program = torch.export.export(network(), (torch.zeros(8, 64),), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert packed_layers(from_program(program, "network")) == 2


def test_a_layer_that_differs_when_packed_is_left_plain(monkeypatch):
    right = packing._packed_linear
    monkeypatch.setattr(packing, "_packed_linear", lambda *arguments: right(*arguments) * 1.001)
    assert packed_layers(Loaded(network())) == 0


def test_a_torch_without_the_operators_scores_as_before(monkeypatch):
    monkeypatch.setattr(packing, "_pack", lambda weight: torch.ops.mkldnn.no_such_operator(weight))
    assert packed_layers(Loaded(network())) == 0
