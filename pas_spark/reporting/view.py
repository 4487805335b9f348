"""The plain data that is drawn for a run's estimates."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from pas_spark.stats.fit import Fit
from pas_spark.stats.shift import Shift
from pas_spark.summary import Summary


@dataclass(frozen=True)
class EstimatesView:
    table: pa.Table
    diagnostics: dict[str, Any]
    summary: Summary
    lead: Fit  # the first method's, over the problems that have rows
    shift: Shift
