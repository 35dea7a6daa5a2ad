"""The site whose number is the argument, as a trainer for `fl-client train --exec`."""

import json
import sys

from safetensors.numpy import load_file, save_file
from sites import Site


def handle(site, request):
    config = request["config"]
    if request["task"] == "initial-parameters":
        save_file(site.get_parameters(config), request["output"])
        return {}
    if request["task"] == "fit":
        trained, count, metrics = site.fit(load_file(request["input"]), config)
        save_file(trained, request["output"])
        return {"num-examples": count, "metrics": metrics}
    loss, count, metrics = site.evaluate(load_file(request["input"]), config)
    return {"num-examples": count, "metrics": {"loss": loss, **metrics}}


if __name__ == "__main__":
    for line in sys.stdin:
        request = json.loads(line)
        reply = handle(Site(int(sys.argv[1])), request)
        print(json.dumps({"nfsa-reply": request["id"], **reply}), flush=True)
