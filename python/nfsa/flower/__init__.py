"""Secure aggregation for Flower apps: the server learns only the mean of the clients' updates.

On the client, put `nfsa_mod` first among the mods:

    app = ClientApp(mods=[nfsa_mod])

On the server, wrap a Message-API strategy, give a legacy app's workflow an `NFSAWorkflow`, or give
its `server_fn` to a `SecureServerApp`:

    SecureStrategy(FedAvg()).start(grid, arrays)
    DefaultWorkflow(fit_workflow=NFSAWorkflow())(grid, context)
    app = SecureServerApp(server_fn=server_fn)

For statistics, send a query and get only the sum of its replies:

    result = secure_sum(grid, messages)

Against a server that may cheat, give any of them `charter=`, and each SuperNode `nfsa-charter`
and `nfsa-identity` in its node config.

For differential privacy, give any of them `privacy=nfsa.Privacy(8)`, or a charter with a budget.

To withstand bad nodes, use a robust strategy on the means of groups:

    SecureStrategy(FedMedian(), groups=5).start(grid, arrays)

For a model in bfloat16, which Flower's own conversions refuse, use `to_record` and `to_state_dict`.

docs/guide/flower.md has the settings, the threat model, and what differs from SecAgg+.
docs/guide/statistics.md has those of `secure_sum`.
"""

from importlib.util import find_spec as _find_spec

if not _find_spec("flwr"):
    raise ModuleNotFoundError("nfsa.flower needs Flower: pip install flwr", name="flwr")

from nfsa.flower._node.lifespan import guard as _guard
from nfsa.flower._node.mod import NFSAMod, nfsa_mod
from nfsa.flower._records import to_record, to_state_dict
from nfsa.flower._server.app import SecureServerApp
from nfsa.flower._server.query import secure_sum
from nfsa.flower._server.strategy import SecureStrategy
from nfsa.flower._server.summation import SumResult
from nfsa.flower._server.workflow import NFSAWorkflow

__all__ = [
    "NFSAMod",
    "NFSAWorkflow",
    "SecureServerApp",
    "SecureStrategy",
    "SumResult",
    "nfsa_mod",
    "secure_sum",
    "to_record",
    "to_state_dict",
]

_guard()
