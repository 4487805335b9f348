"""No card is present, so the `meta` device stands in for one: like a card, it refuses to mix with the CPU."""

import sys

import pytest
import torch
from torch import nn

import pas_spark
from pas_spark.scoring import loading, spec
from pas_spark.scoring.devices import TaskResources
from tests.scoring import models
from tests.scoring.test_models import predictions

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::torch.jit.TracerWarning")


class MakesTensors(nn.Module):
    """Each step records the CPU in its own way."""

    def __init__(self):
        super().__init__()
        self.line, self.scale = models.line(), torch.tensor([1.0, 2.0])

    def forward(self, x):
        x = x * self.scale + torch.arange(2).to(x.device, x.dtype) + torch.arange(3, 5, device=x.device)
        with torch.no_grad():
            x = x + torch.ones(2, device=x.device)
        return self.line(x).float()


class Branches(nn.Module):
    def forward(self, x):
        return torch.cond(x.shape[0] > 2, lambda x: x + torch.ones(2, device=x.device), lambda x: x * 2, (x,))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRU(1, 1, batch_first=True)

    def forward(self, x):
        return self.cell(x.unsqueeze(-1))[0][:, -1]


def exported(module):
    return torch.export.export(module.eval(), (torch.zeros(4, 2),))


def traced(module):
    return torch.jit.trace(module.eval(), torch.zeros(4, 2))


FORMS = {
    "eager": MakesTensors,
    "exported": lambda: exported(MakesTensors()),
    "exported, from a factory": lambda: lambda: exported(MakesTensors()).module(),
    "exported branches": lambda: torch.export.export(
        Branches(), (torch.zeros(4, 2),), dynamic_shapes=({0: torch.export.Dim.AUTO},)
    ),
    "traced": lambda: traced(MakesTensors()),
    "traced recurrent": lambda: traced(Recurrent()),
    "traced, from a factory": lambda: lambda: traced(MakesTensors()),
    "traced, in a module": lambda: lambda: nn.Sequential(traced(Recurrent())),
}


@pytest.mark.parametrize("form", FORMS)
def test_recorded_devices_move_with_the_model(form, monkeypatch):
    source = spec.find_model(FORMS[form](), lambda name: None)
    monkeypatch.setitem(sys.modules, "torch.export.passes", None)  # as in torch 2.3
    module = loading.load(source, "meta", TaskResources()).module
    with torch.jit.optimized_execution(False):  # the optimiser compares constants by value, which `meta` cannot do
        assert module(torch.zeros(4, 2, device="meta")).device.type == "meta"


@pytest.mark.parametrize("precision", ["auto", "bf16"])
@pytest.mark.parametrize("form", ["eager", "exported", "traced"])
def test_placing_a_model_changes_no_value(form, precision):
    """(1, 1) becomes (5, 8), and 2·5 − 8 + 0.5 = 2.5."""
    assert predictions(FORMS[form](), {"a": [1], "b": [1]}, precision=precision) == 2.5


@pytest.mark.parametrize("form", ["eager", "exported", "traced"])
def test_half_weights_are_widened_only_on_request(form):
    module, example = models.line([1.0], 0.0).bfloat16(), torch.zeros(4, 1, dtype=torch.bfloat16)
    model = {
        "eager": lambda: lambda: module,
        "exported": lambda: torch.export.export(module, (example,)),
        "traced": lambda: torch.jit.trace(module, example),
    }[form]()
    assert predictions(model, {"x": [1 + 2**-12]}) == 1
    assert predictions(model, {"x": [1 + 2**-12]}, precision="fp32") == 1 + 2**-12
    assert module.weight.dtype == torch.bfloat16


def test_a_model_that_cannot_be_widened_says_so():
    class Casts(nn.Linear):
        def forward(self, x):
            return super().forward(x.bfloat16())

    with pytest.raises(pas_spark.PasError, match="--precision auto"):
        predictions(Casts(1, 1).bfloat16(), {"x": [1.0]}, precision="fp32")
