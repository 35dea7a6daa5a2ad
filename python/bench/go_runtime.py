"""The Go runtime's secure aggregation on the same updates, through `fl-server bench`."""

import json
import subprocess
from pathlib import Path

from safetensors.numpy import save_file

from bench.in_flower import DECRYPTORS
from bench.workload import Cost, Workload

_ROOT = Path(__file__).parents[2]
_TIMEOUT = 1800


def build(folder: Path) -> Path:
    """Build fl-server from this checkout, and return its path."""
    command = ["go", "build", "-o", str(folder), "./cmd/fl-server"]
    subprocess.run(command, cwd=_ROOT, check=True, timeout=_TIMEOUT)
    return folder / "fl-server"


def measure(workload: Workload, fl_server: Path, scratch: Path, compact: bool) -> tuple[Cost, str]:
    """Return the cost of a round after the first, and the name of the kernels that ran it."""
    updates = scratch / "updates.safetensors"
    save_file(
        {"global": workload.model, "trained": workload.trained, "weights": workload.weights},
        updates,
    )
    decryptors = min(DECRYPTORS, workload.survivors)
    flags = [f"--updates={updates}", f"--dropout={workload.dropout}", f"--decryptors={decryptors}"]
    command = [str(fl_server), "bench", "--json", *flags, *["--compact"] * compact]
    report = json.loads(subprocess.check_output(command, timeout=_TIMEOUT))

    # As in Flower, a client pays for hashing the model and for its part of the committee's work.
    part = decryptors / workload.survivors
    client = report["client_mean_ms"] + report["model_hash_ms"] + part * report["decryptor_ms"]
    cost = Cost(
        client_ms=client,
        protocol_ms=client,
        server_ms=report["server_ms"],
        bytes_up=report["upload_bytes"] + part * report["decryptor_bytes"],
        bytes_down=None,
        exchanges=2,  # one with the clients and one with the committee, by construction
        error=report["max_error"],
    )
    return cost, report["kernel"]
