"""`PYTHONPATH=python python -m bench`, which `make bench` runs."""

import logging
import os

from bench.options import parse

if __name__ == "__main__":
    options = parse(None)
    # Flower and the Go core read these as they load.
    os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", GOMAXPROCS="1")

    from bench.compare import compare

    logging.getLogger("flwr").setLevel(logging.ERROR)
    compare(options)
