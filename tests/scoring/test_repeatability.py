import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn import functional

import pas_spark
from tests.scoring import models
from tests.scoring.test_models import ROWS

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::torch.jit.TracerWarning")


def warns(model, rows=ROWS, features="v", **options):
    scores = pas_spark.score(rows, model=model, features=features, **options)
    return any("two different answers" in warning for warning in scores.diagnostics["warnings"])


def network(middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 16), middle, nn.Tanh(), nn.Linear(16, 1))


class AlwaysDrops(nn.Module):
    def forward(self, x):
        return functional.dropout(x, 0.1)


def traced(module):
    return torch.jit.trace(module, torch.rand(4, 2), check_trace=False)


def hidden_in_a_function(module):
    return pas_spark.Model(lambda x: module(x))


STUCK = {
    "traced dropout": lambda: traced(network(nn.Dropout(0.1))),
    "traced batch norm": lambda: traced(network(nn.BatchNorm1d(16))),
    "functional dropout": lambda: network(AlwaysDrops()),
    "scripted functional dropout": lambda: torch.jit.script(network(AlwaysDrops())),
    "batch norm with no running statistics": lambda: network(nn.BatchNorm1d(16, track_running_stats=False)),
    "dropout in a function": lambda: hidden_in_a_function(network(nn.Dropout(0.1))),
    "batch norm in a function": lambda: hidden_in_a_function(network(nn.BatchNorm1d(16))),
    "a preprocess that centres the batch": lambda: pas_spark.Model(models.line(), lambda x: x - x.mean(0)),
}


@pytest.mark.parametrize("rows", [4, len(ROWS)])
@pytest.mark.parametrize("kind", STUCK)
def test_a_model_with_two_answers_for_one_row_is_warned_of(kind, rows):
    assert warns(STUCK[kind](), ROWS[:rows])


@pytest.mark.parametrize("precision", ["auto", "bf16", "fp16"])
@pytest.mark.parametrize("middle", [nn.Dropout(0.5), nn.BatchNorm1d(16)])
def test_a_model_that_can_be_switched_to_eval_is_not(middle, precision):
    assert not warns(network(middle), precision=precision)
    assert not warns(torch.jit.script(network(middle)), ROWS[:1], precision=precision)


def test_slight_dropout_shows_through_half_precision():
    def slightly_random(x):
        return 4 + 0.02 * functional.dropout(torch.ones(len(x)))

    assert warns(pas_spark.Model(slightly_random), precision="bf16")


def test_a_preprocess_whose_padding_counts_is_warned_of():
    def padded(texts):
        return nn.utils.rnn.pad_sequence([torch.ones(len(text)) for text in texts], batch_first=True)

    rows = pd.DataFrame({"text": ["a" * length for length in range(1, 20)]})
    assert warns(pas_spark.Model(lambda x: x.mean(1), padded), rows, "text")
    assert not warns(pas_spark.Model(lambda x: x.sum(1), padded), rows, "text")


def test_the_warning_reaches_the_diagnostics_once_in_every_run(engine, tmp_path):
    traced(network(nn.Dropout(0.1))).save(str(tmp_path / "m.pt"))
    for _ in range(2):  # the second run finds the model loaded and checked
        result = pas_spark.estimate(ROWS, by="g", label="y", model=tmp_path / "m.pt", features="v", engine=engine)
        assert sum("two different answers" in warning for warning in result.diagnostics["warnings"]) == 1


def test_the_check_costs_the_same_for_any_number_of_rows(tmp_path):
    pas_spark.score(
        pd.DataFrame(np.ones((140_000, 2)), columns=["a", "b"]), model=models.Watched(tmp_path), features=["a", "b"]
    )
    assert sum(models.recorded(tmp_path, "batches")) == 140_000 + models.SCORED_AGAIN
