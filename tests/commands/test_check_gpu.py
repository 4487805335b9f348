"""There is no GPU here, so both sides of the comparison run on the CPU."""

import numpy as np
import pandas as pd
import pytest

from pas_spark import cli
from pas_spark.engines.device_check import difference

torch = pytest.importorskip("torch")


def noisy():
    return lambda features: features + torch.rand(features.shape)


def check(*flags):
    return cli.main(["check-gpu", "--engine", "local", "--check-rows", "100", *map(str, flags)])


def test_the_built_in_network_agrees_with_itself_and_gives_its_speed(capsys):
    assert check("--device", "cpu") == 0
    assert "cpu: 100 rows in 1 task(s)" in (printed := capsys.readouterr().out) and "rows a second" in printed


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_having_no_gpu_is_no_pass(capsys):
    assert check() == 2 and "saw no GPU" in capsys.readouterr().err


def test_a_model_whose_answers_differ_fails(tmp_path, capsys):
    pd.DataFrame({"x": np.linspace(0, 1, 300)}).to_parquet(path := tmp_path / "rows.parquet")
    assert check("--device", "cpu", "--input", path, "--features", "x", "--model", f"{__name__}:noisy") == 2
    assert "differ from the CPU's" in capsys.readouterr().err


def test_a_row_that_only_one_device_scores_is_a_difference():
    assert difference(np.array([[2.0], [np.nan]]), np.array([[2.0], [2.0]])) == np.inf
    assert difference(np.array([[2.5], [np.nan]]), np.array([[2.0], [np.nan]])) == 0.25
