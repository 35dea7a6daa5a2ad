"""The held-out loss of examples/language-model, with secure aggregation and without.

    PYTHONPATH=python python -m bench.language_model

It exits with 1 unless every loss falls, and each secure run is within 1% of its plain twin.
"""

import argparse
import importlib
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "language-model"
SITES, ROUNDS, STEPS = 3, 2, 1

# The server's own evaluation spares the sites theirs, which would only repeat held_out_loss.
SERVE = f"""
import nfsa, sys
first, out, secagg = sys.argv[1:]
nfsa.serve(first, out=out, secagg=secagg, listen="127.0.0.1:0", status="off", min_clients={SITES},
           rounds={ROUNDS}, set=dict(steps={STEPS}), evaluate=lambda model: dict(loss=0))
"""


def example(module: str) -> Any:
    if str(EXAMPLE) not in sys.path:
        sys.path.append(str(EXAMPLE))
    return importlib.import_module(module)


def by_join(first: Path, out: Path, secure: bool) -> None:
    """Run `nfsa.serve` and a process for each site."""
    log = out.with_suffix(".log")
    with ExitStack() as stack:
        output = stack.enter_context(log.open("a"))

        def start(*words: object) -> subprocess.Popen[bytes]:
            command = [sys.executable, *map(str, words)]
            process = stack.enter_context(subprocess.Popen(command, stdout=output, stderr=output))
            stack.callback(process.kill)
            return process

        server = start("-u", "-c", SERVE, first, out, "nfsa" if secure else "none")
        while not (url := re.search(r"^Server +(\S+)\n", log.read_text(), re.MULTILINE)):
            if server.poll() is not None:
                raise RuntimeError(log.read_text())
            time.sleep(0.1)
        sites = [start(EXAMPLE / "join.py", first, i, "--server", url[1]) for i in range(SITES)]
        while None in (codes := [process.poll() for process in (server, *sites)]):
            if any(codes):
                break
            time.sleep(0.1)
        if any(codes):
            raise RuntimeError(log.read_text())


def by_flower(first: Path, out: Path, secure: bool) -> None:
    """Run the Flower app in this process, or else its training under Flower's FedAvg alone."""
    from flwr.app import ArrayRecord, ConfigRecord, Context, Message, RecordDict
    from flwr.clientapp import ClientApp
    from flwr.serverapp.strategy import FedAvg

    from bench.local_grid import LocalGrid
    from nfsa.flower import to_record, to_state_dict

    app, finetune, plain = example("language_app"), example("finetune"), ClientApp()

    def widened(record: ArrayRecord) -> ArrayRecord:  # Flower alone cannot average bfloat16.
        return to_record({name: t.float() for name, t in to_state_dict(record).items()})

    @plain.train()
    def _(message: Message, context: Context) -> Message:
        reply: Message = app.train(message, context)
        arrays = reply.content.array_records["arrays"]
        once = ArrayRecord({name: arrays[name] for name in message.content["arrays"]})
        reply.content["arrays"] = widened(once)
        return reply

    config: dict[str, Any] = {"first": str(first), "out": str(out), "fraction-evaluate": 0}
    config |= {"rounds": ROUNDS, "steps": STEPS}
    grid = LocalGrid([app.client if secure else plain] * SITES, keep_messages=False)
    for context in grid.contexts.values():
        context.run_config.update(config)
    if secure:
        app.server(grid, Context(0, 0, {}, RecordDict(), config))
        return
    strategy, steps = FedAvg(fraction_evaluate=0), ConfigRecord({"steps": STEPS})
    result = strategy.start(grid, widened(to_record(first)), ROUNDS, train_config=steps)
    model = finetune.load(str(first))
    finetune.set_weights(model, to_state_dict(result.arrays, model))
    model.save_pretrained(out)


def held_out_loss(first: Path, folder: Path) -> float:
    """Load a folder with from_pretrained, and test it in float32 on all sites' held-out text."""
    finetune = example("finetune")
    model = finetune.load(str(folder)).float()
    texts = [finetune.read_text(str(first), site)[1] for site in range(SITES)]
    return float(sum(finetune.loss_on(model, text) for text in texts) / SITES)


def measure(first: Path, way: str, secure: bool) -> float:
    out = first.with_name(f"{first.name}-{way}-{'secure' if secure else 'plain'}")
    (by_join if way == "join" else by_flower)(first, out, secure)
    return held_out_loss(first, out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--tuning", nargs="+", choices=["lora", "full"], default=["lora", "full"])
    parser.add_argument("--way", nargs="+", choices=["join", "flower"], default=["join", "flower"])
    parser.add_argument("--jobs", type=int, default=2, help="runs at once")
    args = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", FLWR_TELEMETRY_ENABLED="0", FLWR_LOG_LEVEL="ERROR")
    os.environ.update(HF_HUB_DISABLE_PROGRESS_BARS="1")

    with (
        tempfile.TemporaryDirectory() as scratch,
        ProcessPoolExecutor(args.jobs, get_context("spawn")) as pool,
        ExitStack() as stop,
    ):
        firsts = {tuning: Path(scratch, tuning) for tuning in args.tuning}
        for tuning, first in firsts.items():
            flags = ["--model", args.model, *["--lora"] * (tuning == "lora")]
            subprocess.run([sys.executable, EXAMPLE / "prepare.py", first, *flags], check=True)
        stop.callback(pool.shutdown, cancel_futures=True)  # so that a failure shows soon
        start = pool.submit(held_out_loss, first, first)  # a new adapter changes nothing
        rows = {
            (tuning, way): [pool.submit(measure, firsts[tuning], way, s) for s in (True, False)]
            for tuning, way in product(args.tuning, args.way)
        }
        print("| Tuning | Through | Before | Secure | Plain | Difference |\n" + "| --- " * 6 + "|")
        before, met = start.result(), True
        for (tuning, way), runs in rows.items():
            secure, plain = (run.result() for run in runs)
            losses = f"{before:.4f} | {secure:.4f} | {plain:.4f} | {secure / plain - 1:+.2%}"
            print(f"| {tuning} | {way} | {losses} |", flush=True)
            met &= max(secure, plain) < before and abs(secure / plain - 1) <= 0.01
    sys.exit(not met)


if __name__ == "__main__":
    main()
