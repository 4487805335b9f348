"""From rows to per-problem moments: on Spark, or in this process."""
