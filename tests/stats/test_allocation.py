from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pas_spark.stats.fit import ErrorModel
from pas_spark.stats.planning import allocate, labels_for_error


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
    extra = allocate(ErrorModel(residual, prior, np.zeros(4)), n, room, budget)

    def total(more):
        return np.sum(residual * prior / (residual + prior * (n + more)))

    assert extra.sum() == budget and (extra >= 0).all() and (extra <= room).all()
    assert total(extra) == pytest.approx(
        min(total(np.array(more)) for more in product(*map(range, room + 1)) if sum(more) == budget)
    )


def test_labels_for_an_error_by_hand():
    # 1/(n/4 + 1) + 0.1 ≤ 0.35 needs n = 12. The third problem cannot get under its floor.
    model = ErrorModel(np.full(3, 4.0), np.ones(3), np.array([0.1, 0.1, 0.5]))
    assert labels_for_error(model, np.array([2, 20, 2]), np.full(3, 50), np.full(3, 0.3501)).tolist() == [10, 0, 50]
