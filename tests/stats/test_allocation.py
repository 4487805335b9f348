from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pas_spark.stats.planning import allocate, chances_after_round, whole_clusters


@given(st.integers(0, 2**32 - 1), st.floats(0, 1))
def test_no_other_allocation_is_better(seed, share):
    rng = np.random.default_rng(seed)
    residual, prior, n, room = (
        rng.choice([1.0, 1.0, 5.0], 4),
        rng.choice([0.2, 3.0], 4),
        rng.integers(0, 4, 4),
        rng.integers(0, 6, 4),
    )
    budget = round(share * room.sum())
    extra = allocate(residual, n + residual / prior, room, budget)

    def total(more):
        return np.sum(residual * prior / (residual + prior * (n + more)))

    assert extra.sum() == budget and (extra >= 0).all() and (extra <= room).all()
    assert total(extra) == pytest.approx(
        min(total(np.array(more)) for more in product(*map(range, room + 1)) if sum(more) == budget)
    )


def test_two_even_rounds_give_every_label_the_share_that_is_labelled():
    # 10 of 100 rows, and then 20 of the other 90. The second group gets no new label.
    old, new = chances_after_round(np.full(20, 0.1), np.repeat([0, 1], 10), *np.array([[10, 10], [90, 90], [20, 0]]))
    assert old == pytest.approx([0.3] * 10 + [0.1] * 10) and new[0] == pytest.approx(0.3)


def test_whole_clusters_stay_within_a_budget_and_reach_a_need():
    size, block, wanted = np.array([4, 4, 4, 2, 2, 2]), np.repeat([0, 1], 3), np.array([5.0, 4.0])
    assert whole_clusters(size, block, wanted, 9).tolist() == [True, False, False, True, True, False]
    assert whole_clusters(size, block, wanted, None).tolist() == [True, True, False, True, True, False]
