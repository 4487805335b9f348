"""Arrow batches in, predictions out. Nothing here knows Spark."""
