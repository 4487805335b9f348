"""For each line of standard input, fork a writer, and print its process id and then its exit code.

Forking spares each writer the imports. This process never opens a store, so it has no threads that a fork would lose.
"""

import importlib
import json
import os
import sys
import traceback

import pyarrow as pa

from pas_spark.outputs import object_folders, remote_file
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import write_stream


def write(output, kind, run_id, ids):
    """Each row is a table of its own. Where files are small enough, it becomes a file of its own."""
    tables = [pa.table({"id": [number], "prediction": [1.0]}) for number in ids]
    destination = Destination.of(output, kind, None, run_id, overwrite=True)
    write_stream(tables, tables[0].schema, lambda: {"ids": list(ids)}, destination, ())


if __name__ == "__main__":
    for module in ("pandas", "deltalake", "pyarrow.dataset"):  # which each writer would import by itself
        importlib.import_module(module)
    remote_file.TURN_SECONDS = -1.0  # so that no writer waits for the lock of another
    for line in sys.stdin:
        order = json.loads(line)
        if (child := os.fork()) == 0:
            print(os.getpid(), flush=True)
            try:
                object_folders._FILE_BYTES = order.pop("file_bytes")
                write(**order)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
