"""Flower's ClientApp, in either API, driven by the messages that Flower's strategies send."""

import secrets
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, Metadata, RecordDict
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from numpy.typing import NDArray

from nfsa._core.tensor import Tensor
from nfsa._core.ties import State
from nfsa._errors import Decline, Error
from nfsa._node import flower_mods, order
from nfsa._node.flower_client import Direct, LegacyAdapter, for_flower, legacy_config, name_arrays
from nfsa._node.flower_numbers import with_plain_numbers
from nfsa._node.task import NO_FIRST_MODEL, Adapter, Config, Pins, Result, Task
from nfsa.flower._messages.arrays import tensors_of, values_of
from nfsa.flower._node.config import own_keys

_TTL = 365 * 24 * 3600.0  # The server's round timeout is the deadline that counts.


class Configs(NamedTuple):
    node: Config
    run: Config
    """Overrides the server's config values."""
    run_defaults: Config
    """Is overridden by them."""


def adapt(client: Any, names: State | None, configs: Configs) -> Adapter:
    """Adapt a NumPyClient, a Client, a client_fn or a ClientApp."""
    if keys := own_keys(configs.node):
        raise Error(
            f"node_config has {keys[0]!r}, which only a SuperNode's nfsa_mod obeys: here, give "
            "charter, identity and ledger_dir (--charter, --identity and --ledger-dir) instead"
        )
    if isinstance(client, Client | NumPyClient) and (configs.node or configs.run):
        raise Error("node_config and run_config are for a client_fn or a ClientApp: leave them out")
    if isinstance(client, NumPyClient):
        return LegacyAdapter(Direct(client), names, Pins())
    app, pins = flower_mods.without_masking(_as_app(client))
    node = _Node(app, configs)
    if flower_mods.is_legacy(app):
        return LegacyAdapter(_LegacyApp(node), names, pins)
    if not flower_mods.handles(app, "train"):
        raise Error("the ClientApp has neither a client_fn nor a function under @app.train()")
    return _MessageAdapter(node, names, pins)


def _as_app(client: Any) -> ClientApp:
    if isinstance(client, ClientApp):
        return client
    if isinstance(client, Client):
        return ClientApp(client_fn=lambda context: client)
    try:
        return ClientApp(client_fn=client)
    except ValueError:
        raise Error("the function is no client_fn: that takes one argument, a Context") from None


class _Node:
    """What a SuperNode is to an app: it keeps the context, and delivers messages."""

    def __init__(self, app: ClientApp, configs: Configs) -> None:
        self.app = app
        self._configs = configs
        node_id = 2 + secrets.randbits(62)  # 0 and 1 are Flower's own
        self._context = Context(1, node_id, configs.node, RecordDict(), {})

    def context(self, task: Task) -> Context:
        self._context.run_config = self._configs.run_defaults | task.config | self._configs.run
        return self._context

    def send(self, kind: str, content: Mapping[str, Any], task: Task) -> RecordDict:
        metadata = Metadata(
            run_id=self._context.run_id,
            message_id=secrets.token_hex(16),
            src_node_id=1,
            dst_node_id=self._context.node_id,
            reply_to_message_id="",
            group_id=str(task.round),
            created_at=time.time(),
            ttl=_TTL,
            message_type=kind,
        )
        # Given its metadata, a Message needs none of Flower's process-wide state.
        parts: Any = {"content": RecordDict(dict(content)), "metadata": metadata}
        reply = self.app(Message(**parts), self.context(task))
        if reply.has_error():
            raise Error(f"the ClientApp replied with an error: {reply.error.reason}")
        return reply.content


class _LegacyApp:
    """An app with a client_fn, in the shape of a NumPyClient.

    It reads the records itself: Flower's converters move between versions, and refuse lists.
    """

    def __init__(self, node: _Node) -> None:
        self._node = node
        self._client_fn = flower_mods.client_fn(node.app)
        if self._client_fn:
            node.app = flower_mods.with_client_fn(node.app, with_plain_numbers(self._client_fn))

    def get_parameters(self, task: Task) -> object:
        content = {"getparametersins.config": ConfigRecord({**legacy_config(task)})}
        reply = self._node.send("get_parameters", content, task)
        return _arrays(reply.array_records["getparametersres.parameters"])

    def fit(self, arrays: list[NDArray[Any]], task: Task) -> object:
        reply = self._ask("train", "fit", arrays, task)
        return _arrays(reply["parameters"]), reply["num_examples"]["num_examples"], reply["metrics"]

    def evaluate(self, arrays: list[NDArray[Any]], task: Task) -> object:
        reply = self._ask("evaluate", "evaluate", arrays, task)
        return reply["loss"]["loss"], reply["num_examples"]["num_examples"], reply["metrics"]

    def instance(self, task: Task) -> object:
        return self._client_fn and self._client_fn(self._node.context(task))

    def _ask(self, kind: str, verb: str, arrays: list[NDArray[Any]], task: Task) -> dict[str, Any]:
        content = {
            f"{verb}ins.parameters": ArrayRecord(arrays),
            f"{verb}ins.config": ConfigRecord({**legacy_config(task)}),
        }
        records = self._node.send(kind, content, task)
        reply: dict[str, Any] = {k.removeprefix(f"{verb}res."): v for k, v in records.items()}
        if reply["status"]["code"] != 0:
            raise Error(f"the client's {verb} failed: {reply['status']['message']}")
        return reply


def _arrays(record: ArrayRecord) -> list[NDArray[Any]]:
    return [array.numpy() for name, array in record.items() if name != "_empty"]


class _MessageAdapter:
    """An app of the Message API, under the record keys that Flower's strategies default to."""

    def __init__(self, node: _Node, names: State | None, pins: Pins) -> None:
        self.pins = pins
        self._node = node
        self._given = names
        self._inferred: list[str] | None = None

    def initial(self, task: Task) -> Result:
        raise Decline(NO_FIRST_MODEL)

    def fit(self, task: Task) -> Result:
        known = self._known_order(task)
        reply = self._ask("train", known, task)
        if len(reply.array_records) != 1:
            raise Error(f"train must reply with one ArrayRecord, not {len(reply.array_records)}")
        (record,) = reply.array_records.values()
        names = list(record)
        if order.numbered(names) == names and set(names) != {t.name for t in task.parameters}:
            # ArrayRecord(list) numbers its arrays: this app goes by position, after all.
            if known is None and self._inferred is None:
                self._inferred = order.infer(task, None)
            names = known or self._inferred or names
        return _result(name_arrays(names, [*map(values_of, tensors_of(record))]), reply)

    def evaluate(self, task: Task) -> Result:
        if not flower_mods.handles(self._node.app, "evaluate"):
            raise Decline("this ClientApp has no evaluate function")
        return _result([], self._ask("evaluate", self._known_order(task), task))

    def _known_order(self, task: Task) -> list[str] | None:
        names = order.numbered([t.name for t in task.parameters])
        if names is None and self._given is not None:
            return order.check_names(self._given, task.parameters)
        return names

    def _ask(self, kind: str, order: list[str] | None, task: Task) -> RecordDict:
        names = order or [t.name for t in task.parameters]
        keys = names if len(set(names)) == len(names) else list(self._given or ())  # tied weights
        arrays = zip(keys, for_flower(task.parameters, names), strict=True)
        content = {
            "arrays": ArrayRecord({name: Array(array) for name, array in arrays}),
            "config": ConfigRecord({**task.full_config()}),
        }
        return self._node.send(kind, content, task)


def _result(parameters: list[Tensor], reply: RecordDict) -> Result:
    metrics = {name: v for record in reply.metric_records.values() for name, v in record.items()}
    if "num-examples" not in metrics:
        raise Error('the reply needs a MetricRecord with "num-examples", its weight in the mean')
    num_examples = metrics.pop("num-examples")
    return Result(parameters, num_examples, metrics)
