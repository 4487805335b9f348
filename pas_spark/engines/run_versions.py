"""The model's version of each row of saved scores, where runs of several models are read in one pass."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.tables.cell_text import as_text
from pas_spark.tables.source import Batches

RUNS_SCHEMA = pa.schema([("run", pa.string())])


@dataclass(frozen=True)
class RunVersions:
    names: dict[str, str]  # the name of each run's model, by run id
    has_column: bool  # the last stratum is the user's column of versions. Otherwise it only holds their place

    def versions(self, column: pa.Array, run_ids: pa.Array | None) -> pa.Array:
        """With no `run_ids`, the input is one run, or has no known model."""
        names = pa.array(list(self.names.values()), pa.string())
        if run_ids is None:
            models = pa.repeat(names[0], len(column)) if len(names) else pa.nulls(len(column), pa.string())
        else:
            models = names.take(pc.index_in(as_text(run_ids).fill_null(""), pa.array(list(self.names), pa.string())))
        return version_names(as_text(column), models) if self.has_column else models


def version_names(own: pa.Array, models: pa.Array) -> pa.Array:
    """The user's name for each version and its model's, as far as they are known."""
    return pc.coalesce(pc.binary_join_element_wise(own, models, " "), own, models)


def distinct_runs(batches: Batches) -> Iterator[pa.Table]:
    """The values in the first column, in `RUNS_SCHEMA`."""
    run_ids = {run_id for batch in batches for run_id in as_text(pc.unique(batch.column(0))).to_pylist()}
    yield pa.table({"run": [run_id or "" for run_id in run_ids]}, RUNS_SCHEMA)
