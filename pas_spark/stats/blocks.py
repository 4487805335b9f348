"""Groups that share clusters, and so must be labelled at one rate."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pas_spark.base.arrays import Array


def linked_blocks(group: Array, cluster: Array, groups: int) -> Array:
    """Each group's block, from 0, given the group and the cluster of some rows.

    >>> linked_blocks(np.array([0, 2, 1]), np.array([7, 7, 5]), 4).tolist()
    [0, 1, 0, 2]
    """
    _, first, cluster = np.unique(cluster, return_index=True, return_inverse=True)
    links = sparse.coo_matrix((np.ones(len(group), dtype=bool), (group, group[first][cluster])), (groups, groups))
    return np.asarray(connected_components(links, directed=False)[1])


def total_before(values: Array, group: Array) -> Array:
    """For entries sorted by group, the sum of the earlier values in each one's group."""
    totals = np.bincount(group, values)
    return np.asarray(np.cumsum(values) - values - (np.cumsum(totals) - totals)[group])
