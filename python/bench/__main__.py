"""`PYTHONPATH=python python -m bench`, which `make bench` runs."""

import logging
import os
import sys

from bench.options import parse

# Everything runs on one thread. Go reads only the environment that the process started with.
_ENVIRONMENT = {"GOMAXPROCS": "1", "FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}

if __name__ == "__main__":
    options = parse(None)
    if not _ENVIRONMENT.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | _ENVIRONMENT)

    from bench.compare import compare

    logging.getLogger("flwr").setLevel(logging.ERROR)
    compare(options)
