"""The command line: flags, config files, what is printed, and the demo."""

from pas_spark.cli.entry import main, task

__all__ = ["main", "task"]
