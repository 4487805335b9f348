"""Several ratings of one item as one label."""

import numpy as np

from pas_spark.base.arrays import Array, ratio


def combine_ratings(ratings: Array, item: Array, items: int, rule: str) -> Array:
    """Each item's mean rating, or its commonest. A tie gives the mean of the tied values, and no rating gives NaN.

    >>> combine_ratings(np.array([1.0, 1, 4, 0, 1]), np.array([0, 0, 0, 1, 1]), 2, "majority").tolist()
    [1.0, 0.5]
    """
    order = np.lexsort([ratings, item])  # so that no sum depends on the order of the rows
    ratings, item = ratings[order], item[order]
    starts = np.flatnonzero((np.diff(item, prepend=-1) != 0) | (np.diff(ratings, prepend=np.nan) != 0))
    value, item, votes = ratings[starts], item[starts], np.diff(starts, append=len(order))
    if rule == "majority":
        most = np.zeros(items, dtype=votes.dtype)
        np.maximum.at(most, item, votes)
        votes = (votes == most[item]).astype(int)
    total = np.bincount(item, votes, items)
    # Weighing by shares keeps a unanimous rating exact.
    return np.where(total > 0, np.bincount(item, value * ratio(votes, total[item]), items), np.nan)
