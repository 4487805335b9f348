import pickle
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from pas_spark.tables import id_index


@pytest.mark.parametrize("collide", [False, True])
@pytest.mark.parametrize(
    "as_id", [int, float, "é{}".format, lambda n: bytes([200, n]), lambda n: date(2026, 1, n), lambda n: Decimal(n)]
)
def test_a_large_sheet_finds_the_same_ids_as_a_small_one(monkeypatch, as_id, collide):
    monkeypatch.setattr(id_index, "FEW_IDS", 0)
    if collide:
        monkeypatch.setattr(id_index, "short_hashes", lambda ids: np.zeros(len(ids.drop_null()), dtype=np.uint32))
    ids = pa.array([as_id(5), None, as_id(3), as_id(9)])
    index = pickle.loads(pickle.dumps(id_index.IdIndex(ids)))
    assert index.places_of(pa.array([as_id(9), as_id(4), None, as_id(5), as_id(9)])).tolist() == [3, -1, -1, 0, 3]
    assert index.places_of(ids[:0]).tolist() == []
