"""NumPy helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ratio(top: Array | float, bottom: Array | float, otherwise: Array | float = 0.0) -> Array:
    """top / bottom where bottom is positive, and `otherwise` elsewhere."""
    positive = np.asarray(bottom) > 0
    return np.where(positive, top / np.where(positive, bottom, 1.0), otherwise)


def group_means(values: Array, group: Array, weight: Array, otherwise: float = 0.0) -> Array:
    """For each entry, the weighted mean of its group."""
    return ratio(np.bincount(group, weight * values), np.bincount(group, weight), otherwise)[group]


def group_medians(values: Array, group: Array, used: Array) -> Array:
    """For each entry, the median of the `used` ones in its group, or of them all if it has none."""
    if not group.any():
        return np.full(len(values), np.median(values[used]))
    ordered = values[used][np.lexsort([values[used], group[used]])]
    count = np.bincount(group[used], minlength=group.max() + 1)
    start = np.minimum(np.cumsum(count) - count, len(ordered) - 1)
    middle = (ordered[start + np.maximum(count - 1, 0) // 2] + ordered[start + count // 2]) / 2
    return np.where(count > 0, middle, np.median(ordered))[group]


def one_member_each(group: Array, groups: int) -> Array:
    """A row of each group, or -1 if it has none. The first rows show most groups, and reading beats writing."""
    member, head = np.full(groups, -1), group[: 8 * groups]
    member[head] = np.arange(len(head))
    if len(head) < len(group) and (unseen := member < 0).any():
        late = np.flatnonzero(unseen.take(group, mode="clip"))
        member[group[late]] = late
    return member


def highest_first(values: Array) -> Array:
    """The places of the values that are not NaN. Equal ones keep their order."""
    return np.argsort(-values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
