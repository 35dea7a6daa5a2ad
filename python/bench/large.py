"""Peak memory and round time on a large model: `nfsa serve` and `nfsa join`, and plain Flower.

Both run as real processes on loopback. docs/figures/scale.md has the method and the figures.
With --modes, nfsa's other modes take Flower's place.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from safetensors.numpy import load_file, save_file

from bench.federation import Federation

_LAYERS = 50
_TIMEOUT = 3600


@dataclass(frozen=True)
class Cost:
    server_mb: float
    client_mb: float
    round_seconds: float


class Watch:
    """The peak memory of a server and its clients, each with all its descendants."""

    def __init__(self, sides: Sequence[psutil.Process]) -> None:
        self._peaks = dict.fromkeys(sides, 0)

    def sample(self) -> bool:
        """Take one sample. A side's peak is at least that of its first process alone."""
        for side, peak in self._peaks.items():
            with suppress(psutil.Error, OSError, TypeError):  # one of them has just ended
                status = Path(f"/proc/{side.pid}/status").read_text()
                own = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10  # type: ignore[index]
                family = sum(p.memory_info().rss for p in [side, *side.children(recursive=True)])
                self._peaks[side] = max(peak, own, family)
        return False

    def cost(self, ends: Sequence[float]) -> Cost:
        """Return the peaks, and the mean time between the given ends of rounds."""
        server, *clients = self._peaks.values()
        return Cost(server / 1e6, max(clients) / 1e6, (ends[-1] - ends[0]) / (len(ends) - 1))


def check(value: float, clients: int, rounds: int, tolerance: float = 1e-3) -> None:
    """Client i adds i to every value."""
    if not abs(value - (want := rounds * (clients + 1) / 2)) <= tolerance:
        raise RuntimeError(f"the model has {value} where it should have {want}")


def check_model(path: Path, clients: int, rounds: int, *, exact: bool) -> None:
    """A model with noise, or with rounded steps, is right only on average."""
    arrays = load_file(path).values()
    if exact:
        check(min(array.min() for array in arrays), clients, rounds)
        check(max(array.max() for array in arrays), clients, rounds)
        return
    check(float(np.mean([array.mean() for array in arrays])), clients, rounds, rounds / 2)


def modes(values: int, clients: int) -> dict[str, list[str]]:
    """The budget clips nobody, and is so large that the mean of all values outweighs its noise."""
    private = ["--epsilon=400", f"--dp-clip={clients * values**0.5}"]
    return {"compact": ["--compact"], "private": private, "both": ["--compact", *private]}


def measure_nfsa(model: Path, clients: int, rounds: int, mode: Sequence[str] = ()) -> Cost:
    out, nfsa = model.parent / "run", [sys.executable, "-m", "nfsa"]
    shutil.rmtree(out, ignore_errors=True)
    flags = [f"--init={model}", f"--out={out}", f"--rounds={rounds}", f"--min-clients={clients}"]
    quiet = ["--log-level=error" if mode else "--log-level=warn"]  # a budget warns of its noise
    serve = [*nfsa, "serve", "--listen=127.0.0.1:0", "--status=off", *flags, *mode, *quiet]
    sides = [psutil.Popen(serve, stdout=subprocess.PIPE, text=True)]
    try:
        url = next(found[0] for line in sides[0].stdout if (found := re.search(r"ws://\S+", line)))
        for step in range(1, clients + 1):
            join = [*nfsa, "join", "bench.large_trainer:client", f"--server={url}", *quiet]
            env = os.environ | {"STEP": str(step)}
            sides.append(psutil.Popen([*join, f"--name=client-{step}"], env=env))
        watch, deadline = Watch(sides), time.monotonic() + _TIMEOUT
        while sides[0].poll() is None and time.monotonic() < deadline:
            watch.sample()
            time.sleep(0.2)
    finally:
        for side in sides:
            with suppress(psutil.Error):
                side.kill()
    check_model(out / "model.safetensors", clients, rounds, exact=not mode)
    history = map(json.loads, (out / "history.jsonl").read_text().splitlines())
    return watch.cost([np.datetime64(r["time"][:-1], "ms").astype(float) / 1e3 for r in history])


def measure_flower(model: Path, clients: int, rounds: int) -> Cost:
    (folder := model.parent / "flower").mkdir()
    config = f"model={json.dumps(str(model))} clients={clients} rounds={rounds}"
    with redirect_stdout(None), Federation(folder, chunk_bytes=None) as flower:
        flower.superlink()
        flower.supernodes([{"step": step} for step in range(1, clients + 1)])
        watch, app = Watch(flower.processes), Path(__file__).parent / "large_app"
        log = flower.run(app, "--run-config", config, until=watch.sample, timeout=_TIMEOUT)
    ends = re.findall(r"round [1-9]\d* ended at (\S+) with (\S+)", log)
    if len(ends) < rounds:
        raise RuntimeError(f"Flower did not finish:\n{log}")
    check(float(ends[-1][1]), clients, rounds)
    return watch.cost([float(end) for end, _ in ends])


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.large", description=__doc__)
    parser.add_argument("--values", type=int, default=100_000_000, help="of float32")
    parser.add_argument("--clients", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=3, help="at least 2: the first is not timed")
    parser.add_argument("--modes", action="store_true", help="compact, private and both at once")
    options = parser.parse_args()
    if options.rounds < 2 or options.clients < 3 or options.values < _LAYERS:
        parser.error(f"it takes 2 rounds, 3 clients and {_LAYERS} values at least")
    layer = np.zeros(options.values // _LAYERS, np.float32)
    print(f"A model of {_LAYERS * layer.nbytes / 1e6:,.0f} MB, and {options.clients} clients")
    print(f"{'':14}{'server, MB':>12}{'a client, MB':>14}{'a round, s':>12}")
    others: dict[str, Callable[[Path, int, int], Cost]] = {"plain Flower": measure_flower}
    if options.modes:
        flags = modes(options.values, options.clients)
        others = {name: partial(measure_nfsa, mode=mode) for name, mode in flags.items()}
    costs = []
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch) / "model.safetensors"
        rng = np.random.default_rng(0)  # Flower sends equal chunks only once
        layers = {f"layer{i}": rng.random(len(layer), np.float32) / 1e4 for i in range(_LAYERS)}
        save_file(layers, model)
        del layers
        for name, measure in [("nfsa", measure_nfsa), *others.items()]:
            costs.append(c := measure(model, options.clients, options.rounds))
            print(f"{name:14}{c.server_mb:12,.0f}{c.client_mb:14,.0f}{c.round_seconds:12.1f}")
    if options.modes:
        return 0
    ours, theirs = (vars(cost).values() for cost in costs)
    return int(any(our >= their for our, their in zip(ours, theirs, strict=True)))


if __name__ == "__main__":
    sys.exit(main())
