"""Linear regression as a trainer process. See docs/guide/exec.md.

fl-client train --name site-1 --exec "python trainer.py 1"
"""

import json
import sys
from typing import Any

import numpy as np
from safetensors.numpy import load_file, save_file

# This site's private data: y = 2a - b + c/2 + 1/4, and a little noise.
rng = np.random.default_rng(int(sys.argv[1]))
x = rng.normal(size=(200, 3))
y = x @ [2, -1, 0.5] + 0.25 + rng.normal(scale=0.01, size=200)


def handle(request: dict[str, Any]) -> dict[str, Any]:
    if request["task"] == "initial-parameters":
        zeros = {"weight": np.zeros(3, np.float32), "bias": np.zeros(1, np.float32)}
        save_file(zeros, request["output"])
        return {}

    model = load_file(request["input"])
    if request["task"] == "fit":
        lr = request["config"].get("lr", 0.1)
        for _ in range(10):
            error = x @ model["weight"] + model["bias"] - y
            model["weight"] -= lr * 2 * error @ x / len(y)
            model["bias"] -= lr * 2 * error.mean()
        save_file(model, request["output"])

    error = x @ model["weight"] + model["bias"] - y
    return {"num-examples": len(y), "metrics": {"loss": float(np.mean(error**2))}}


for line in sys.stdin:
    request = json.loads(line)
    print(json.dumps({"nfsa-reply": request["id"], **handle(request)}), flush=True)
