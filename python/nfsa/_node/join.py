"""Taking part in a server's run."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal

from nfsa import _core
from nfsa._core import environment
from nfsa._core.examples import ExampleClipper
from nfsa._errors import Error
from nfsa._node import loop
from nfsa._node.adapt import adapt
from nfsa._node.trainer import Trainer

if TYPE_CHECKING:
    from flwr.app import Context
    from flwr.client import Client, NumPyClient
    from flwr.clientapp import ClientApp

    _FlowerClient = Client | NumPyClient
    AnyClient = (
        Trainer | ExampleClipper | _FlowerClient | ClientApp | Callable[[Context], _FlowerClient]
    )

_Path = str | os.PathLike[str]
Values = Mapping[str, bool | int | float | str]


def join(
    client: AnyClient,
    server: str | None = None,
    *,
    name: str | None = None,
    identity: _Path | None = None,
    charter: _Path | None = None,
    ledger_dir: _Path | None = None,
    certificate: _Path | None = None,
    roster: _Path | None = None,
    min_threshold: int | None = None,
    min_survivors: int | None = None,
    allow_plain: bool = False,
    patience: float | None = None,
    max_epsilon: float | None = None,
    max_delta: float | None = None,
    dp_unit: Literal["client", "example"] | None = None,
    upload_after: float | None = None,
    arrays: Literal["numpy", "torch"] = "numpy",
    names: Iterable[str] | None = None,
    node_config: Values | None = None,
    run_config: Values | None = None,
) -> None:
    """Train until the run is over, reconnecting as needed.

    The client's code runs on the calling thread. An exception from it costs one task, and its
    text goes only to the logger "nfsa". Ctrl-C leaves the run and raises KeyboardInterrupt.
    Under a privacy budget a task that fails in any way sends noise, and the server cannot tell.

    Args:
        client: A `Trainer`, or Flower's NumPyClient, Client, client_fn or ClientApp. A run that
            protects single examples needs an `ExampleClipper`, such as `nfsa.torch.Trainer`.
        server: The server's URL, such as ws://127.0.0.1:8080 or wss://fl.example.org. It may be
            left out under a charter, which names the server.
        name: The client's name in cohorts and reports. The default is the identity's, or random.
        identity: The file from `nfsa keygen` that proves who this client is.
        charter: The file from `nfsa charter`. The client holds the server to its terms.
        ledger_dir: The folder for the record of what has been spent under a charter or of
            `max_epsilon`. The default is the identity's.
        certificate: What a wss:// server must show: a "sha256:..." fingerprint, or a PEM file with
            its certificate or its CA's. The default is any that the system trusts.
        roster: The roster file. The client uploads only if the whole committee is on it.
        min_threshold: Refuse a round that fewer decryptors than this could unmask.
        min_survivors: Refuse a round that could unmask the sum of fewer clients than this.
        allow_plain: Send unmasked results if the server runs without secure aggregation. Without
            it, the client does so only if the server is on loopback and nothing is pinned.
        patience: The seconds for which to keep trying to reach the server. The default is an hour.
        max_epsilon: Spend no more privacy than this over all runs in the ledger, and join none
            without a budget. Without `identity` or `ledger_dir`, the count ends with this call.
        max_delta: The delta at which that epsilon is counted. The default is 1e-5.
        dp_unit: What that epsilon protects: all of the "client" (the default), or each "example".
        upload_after: Upload this many seconds after each task arrives, so that timing reveals
            nothing. Training that is late counts as none. It needs a run with a privacy budget.
        arrays: Whether a `Trainer` is given NumPy arrays or torch tensors.
        names: The model's names in the order of a Flower client's list of arrays, such as
            `net.state_dict()`. An error asks for them if the order cannot be told otherwise.
        node_config: A Flower app's `context.node_config`.
        run_config: A Flower app's `context.run_config`, on top of the server's config values.

    Raises:
        Error: The settings are wrong, the server refused this client or stayed out of reach, or
            the run failed.
    """
    adapter = adapt(client, arrays, names, node_config, run_config)
    config = _config(
        _texts(server=server, name=name, identity=identity, certificate=certificate, roster=roster)
        | _texts(charter=charter, ledger_dir=ledger_dir),
        _counts(min_threshold=min_threshold, min_survivors=min_survivors),
        patience,
        allow_plain,
        **_privacy(max_epsilon, max_delta, dp_unit, upload_after),
    )
    loop.run(config, adapter)


def decrypt(
    server: str | None = None,
    *,
    name: str | None = None,
    identity: _Path | None = None,
    charter: _Path | None = None,
    ledger_dir: _Path | None = None,
    certificate: _Path | None = None,
    roster: _Path | None = None,
    min_survivors: int | None = None,
    patience: float | None = None,
) -> None:
    """Serve on the committee until the run is over. The arguments are those of `join`.

    With a roster, the decryptor answers only if every survivor is on it.
    """
    config = _config(
        _texts(server=server, name=name, identity=identity, certificate=certificate, roster=roster)
        | _texts(charter=charter, ledger_dir=ledger_dir),
        _counts(min_survivors=min_survivors),
        patience,
    )
    loop.run(config, None)


# The core reads "" and 0 as "use the default". Refusing them here keeps a pin that came out empty,
# such as roster=os.getenv("ROSTER", ""), from meaning no pin.


def _texts(**settings: object) -> dict[str, str]:
    texts = {}
    for key, value in settings.items():
        text = os.fspath(value) if isinstance(value, os.PathLike) else value
        if isinstance(text, str) and text.strip():
            texts[key] = text if key in ("server", "name") else environment.expanded(text)
        elif value is not None:
            raise Error(f"{key} is {value!r}: use text that is not empty")
    return texts


def _counts(**settings: object) -> dict[str, int]:
    counts = {}
    for key, value in settings.items():
        if isinstance(value, Integral) and 1 <= int(value) < 2**31:
            counts[key] = int(value)
        elif value is not None:
            raise Error(f"{key} is {value!r}: use a whole number from 1 up")
    return counts


def _privacy(epsilon: object, delta: object, unit: object, after: object) -> dict[str, object]:
    given = {"max_epsilon": epsilon, "max_delta": delta, "dp_unit": unit, "upload_after": after}
    settings = {key: value for key, value in given.items() if value is not None}
    for key, value in settings.items():
        if key in ("max_delta", "dp_unit") and epsilon is None:
            raise Error(f"{key} has no effect without max_epsilon: give that too")
        if key == "dp_unit":
            if value not in ("client", "example"):
                raise Error(f'dp_unit is {value!r}: use "client" or "example"')
        elif isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0:
            settings[key] = min(float(value), 1e9)  # the core knows the range
        else:
            of = " of seconds" if key == "upload_after" else ""
            raise Error(f"{key} is {value!r}: use a number{of} above 0")
    return settings


def _config(
    texts: dict[str, str],
    counts: dict[str, int],
    patience: object,
    allow_plain: object = False,
    **privacy: object,
) -> _core.Handle:
    if "charter" not in texts and "server" not in texts:
        raise Error("server is None: give its URL, or a charter")
    if "charter" not in texts and "max_epsilon" not in privacy and "ledger_dir" in texts:
        raise Error("ledger_dir is for a node with a charter: give that too, or max_epsilon")
    seconds = min(float(patience), 1e9) if isinstance(patience, Real) else 0.0
    if patience is not None and not seconds > 0:
        raise Error(f"patience is {patience!r}: use a number of seconds above 0")
    if not isinstance(allow_plain, bool):
        raise Error(f"allow_plain is {allow_plain!r}: use True or False")
    environment.share()
    made = _core.call(
        "node.config", **texts, **counts, **privacy, patience=seconds, allow_plain=allow_plain
    )
    config: _core.Handle = made["config"]
    return config
