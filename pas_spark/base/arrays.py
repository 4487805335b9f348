"""NumPy helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ratio(top: Array | float, bottom: Array | float, otherwise: Array | float = 0.0) -> Array:
    """top / bottom where bottom is positive, and `otherwise` elsewhere."""
    positive = np.asarray(bottom) > 0
    return np.where(positive, top / np.where(positive, bottom, 1.0), otherwise)
