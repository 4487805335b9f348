"""The summary that stands between the rows and the statistics, and its saved formats."""

from pas_spark.summary.summary import Summary

__all__ = ["Summary"]
