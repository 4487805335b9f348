"""Labels that a later row corrects. Only `label_time` says which row is later: never the order of rows or files."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.tables.keys import has_value
from pas_spark.tables.periods import instants
from pas_spark.tables.time_keys import TimeReading

_NUMBER = r"^-?\d+(?:\.\d+)?(?:e\+?\d+)?$"


def read_moments(texts: pa.Array, reading: TimeReading, where: str) -> Array:
    """A number for each text that grows with its time, and NaN for a blank. Plain numbers are taken as they are."""
    texts = pc.utf8_trim_whitespace(texts)
    is_given = has_value(texts)
    given = texts.filter(pa.array(is_given))
    moments = np.full(len(texts), np.nan)
    if pc.all(pc.match_substring_regex(given, _NUMBER), min_count=0).as_py():
        moments[is_given] = given.cast(pa.float64()).to_numpy()
        return moments
    times = reading.settled_by(given, where).times(given)
    if not times.is_valid.all():
        example = given[int(times.is_valid.argmin())].as_py()
        raise PasError(
            f"{(~times.is_valid).sum():,} values of {reading.time.name!r} in {where} are not times, such as "
            f"{listed([example])}. Correct them, or say how they are written with --date-format."
        )
    moments[is_given] = instants(times, reading.time.timezone)
    return moments


def is_superseded(moments: Array, item: Array) -> Array:
    """A mask of the rows whose item has a later one. A row with no time neither replaces another nor is replaced.

    >>> is_superseded(np.array([1.0, 2, np.nan, 1]), np.array([0, 0, 0, 1])).tolist()
    [True, False, False, False]
    """
    latest = np.full(int(item.max(initial=0)) + 1, np.nan)
    np.fmax.at(latest, item, moments)
    return np.asarray(moments < latest[item])
