"""The network that `check-gpu` runs when it is given none."""

import torch
from torch.nn import GELU, LayerNorm, Linear


def network() -> torch.nn.Module:
    """Every worker builds the same weights."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return torch.nn.Sequential(Linear(64, 512), GELU(), Linear(512, 512), LayerNorm(512), GELU(), Linear(512, 1))
