"""Models that the workers import by name."""

import os
import signal
from pathlib import Path

import torch

import pas_spark

SCORED_AGAIN = 32  # rows of numbers, in each worker's check that the model is repeatable


def line(weights=(2.0, -1.0), bias=0.5):
    module = torch.nn.Linear(len(weights), 1)
    module.load_state_dict({"weight": torch.tensor([list(weights)]), "bias": torch.tensor([bias])})
    return module


def export(module, path, example=None, dynamic=True):
    example = torch.zeros(3, 2) if example is None else example
    shapes = ({0: torch.export.Dim("batch")},) if dynamic else None
    torch.export.save(torch.export.export(module, (example,), dynamic_shapes=shapes), path)
    return path


def with_dropout():
    return torch.nn.Sequential(line(), torch.nn.Dropout(0.5))


def untrained():
    torch.manual_seed(os.getpid())
    return torch.nn.Linear(2, 1)


def text_length():
    return pas_spark.Model(line([1.0], 0.0), lambda texts: torch.tensor([[float(len(text))] for text in texts]))


class Watched(torch.nn.Module):
    """Records each load and batch in a folder. With `fault`, the third batch of one task fails, once."""

    def __init__(self, folder, fault=None):
        super().__init__()
        self.line, self.folder, self.fault = line(), str(folder), fault

    def __setstate__(self, state):
        super().__setstate__(state)
        self._batches = 0
        self._record("loads", os.getpid())

    def _record(self, name, value):
        with open(Path(self.folder) / name, "a") as stream:
            stream.write(f"{value}\n")

    def forward(self, x):
        assert torch.is_inference_mode_enabled() and not self.training
        self._record("batches", len(x))
        self._batches += 1
        if self.fault and self._batches == 3 and self._first_to_fail():
            if self.fault == "executor":
                os.kill(own_executor(), signal.SIGKILL)
                os._exit(1)
            raise OSError("a disk hiccup")
        return self.line(x)

    def _first_to_fail(self):
        try:
            os.mkdir(Path(self.folder) / "failed")
        except FileExistsError:
            return False
        return True


def own_executor():
    """The JVM that started this worker's daemon."""
    pid = int(Path(f"/proc/{os.getppid()}/stat").read_text().rpartition(")")[2].split()[1])
    assert b"CoarseGrainedExecutorBackend" in Path(f"/proc/{pid}/cmdline").read_bytes()
    return pid


def recorded(folder, name):
    return [int(value) for value in (Path(folder) / name).read_text().split()]


def feature_rows(rows):
    """Features from which `line` gives back the column f."""
    rows = rows.assign(a=(rows.f - 0.5 + rows.id % 3) / 2, b=(rows.id % 3).astype(float))
    return rows.assign(v=rows[["a", "b"]].values.tolist())
