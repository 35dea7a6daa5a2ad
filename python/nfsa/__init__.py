"""Federated learning in which the server learns only the sum of the clients' updates.

A client is any `Trainer`, or a Flower client. Try them out in one process:

    done = nfsa.simulate([a, b, c], rounds=5)

Across machines, the server and each site have a process of their own:

    done = nfsa.serve(model, min_clients=3, rounds=5)
    nfsa.join(client, "ws://127.0.0.1:8080")

To get secure aggregation inside Flower's own runtime, see `nfsa.flower`.
"""

from nfsa._core.examples import ExampleClipper, Examples, Step
from nfsa._core.job import should_stop
from nfsa._errors import Decline, Error, InternalError, Stop
from nfsa._node.join import decrypt, join
from nfsa._node.task import Config
from nfsa._node.trainer import Trainer
from nfsa._privacy import Privacy
from nfsa._server.functions import serve, simulate
from nfsa._server.hooks import Strategy
from nfsa._server.result import Result

__all__ = [
    "Config",
    "Decline",
    "Error",
    "ExampleClipper",
    "Examples",
    "InternalError",
    "Privacy",
    "Result",
    "Step",
    "Stop",
    "Strategy",
    "Trainer",
    "decrypt",
    "join",
    "serve",
    "should_stop",
    "simulate",
]
