"""The finest parts of a summary."""

from dataclasses import dataclass

from pas_spark.base.arrays import Array
from pas_spark.moments.problem_moments import ProblemMoments

NO_CLUSTER = -1


@dataclass(frozen=True)
class Units:
    """An entry for each problem, stratum and cluster. Without strata and clusters, the entries are the problems.

    Only labelled rows are kept by cluster, so the entries do not grow with the unlabelled rows.
    """

    moments: ProblemMoments
    problem: Array  # the row among the summary's keys
    stratum: Array  # from 0. One stratum has one number in every problem
    cluster: Array  # from 0, likewise; NO_CLUSTER for the other rows, and for all if there are no clusters
