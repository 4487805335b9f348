"""Spark's daemon, with the slow imports done once. Each failing task costs a worker, and the tests fail many."""

from importlib import import_module

from pyspark import daemon

if __name__ == "__main__":
    for name in ("pandas", "torch"):
        import_module(name)
    daemon.manager()
