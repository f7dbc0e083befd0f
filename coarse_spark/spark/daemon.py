"""What a local session's Python workers are forked from, so that they share one import of the libraries."""

import gc
import os
import sys
from contextlib import suppress
from importlib import import_module

MODULES_VARIABLE = "COARSE_SPARK_WORKER_MODULES"

if __name__ == "__main__":
    # Spark puts its own archives first, and Python would compile their source anew in each process.
    sys.path.sort(key=lambda entry: entry.endswith((".zip", ".jar")))
    gc.disable()
    for name in os.environ[MODULES_VARIABLE].split():
        with suppress(Exception):  # the check of the executors says what is wrong
            import_module(name)
    # Spark collects garbage after every task, which would go through all these libraries each time.
    gc.freeze()
    gc.enable()
    import_module("pyspark.daemon").manager()
