"""The one list of what a run writes. The engine and the catalog are chosen from it."""

from __future__ import annotations

from pas_spark.settings import DECLARATIONS, Settings

# A new setting whose name ends in _output is on the list without a change here.
TABLE_SETTINGS = ("output", "to_label", *(name for name in DECLARATIONS if name.endswith("_output")))


def table_outputs(settings: Settings) -> list[str]:
    """Where the run's tables go. A report is left out: it is never a table."""
    locations = [getattr(settings, name) for name in TABLE_SETTINGS]
    return [location for location in locations if location]
