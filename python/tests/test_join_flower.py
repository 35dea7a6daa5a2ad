"""Unchanged Flower clients on a real fl-server."""

import pytest

pytest.importorskip("flwr")

import ml_dtypes
import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import fixedclipping_mod, secaggplus_mod
from flwr.clientapp import ClientApp
from loopback import Adder

import nfsa
from nfsa._node.flower_mods import without_masking
from nfsa.flower import NFSAMod, nfsa_mod, to_record

# The client's order. The shapes are all alike, so only values can show a mix-up.
NAMES = ["encoder", "decoder", "block10", "block2"]
INIT = {name: np.full(2, 100 * i, np.float32) for i, name in enumerate(NAMES)}
VARIED = {name: array + np.float32([0, 1e-5 + array[0] * 1e-7]) for name, array in INIT.items()}


class Stepper(NumPyClient):
    """Adds i + 1 to its array i, and returns float64."""

    def fit(self, parameters, config):
        assert config["server-round"] == config["server_round"] == config["current_round"]
        update = [a.astype(float) + i + 1 for i, a in enumerate(parameters)]
        return update, np.int64(10), {"recall": np.float32([0.5, 1.0]), "site": "SECRET"}

    def evaluate(self, parameters, config):
        return parameters[-1].mean(), 10, {"accuracy": np.float32(0.5)}


def legacy_app(client, mods=None):
    return ClientApp(client_fn=lambda context: client.to_client(), mods=mods)


def message_app(by_name=True, mods=None):
    app = ClientApp(mods=mods)

    def reply(message, metrics, **records):
        records["scores"] = MetricRecord({"num-examples": 10, **metrics})
        return Message(RecordDict(records), reply_to=message)

    @app.train()
    def train(message, context):
        assert message.content["config"]["server-round"] >= 1
        given = message.content["arrays"]
        if by_name:
            update = {name: Array(given[name].numpy() + i + 1) for i, name in enumerate(NAMES)}
        else:
            update = [a + i + 1 for i, a in enumerate(given.to_numpy_ndarrays())]
        notes = ConfigRecord({"site": "SECRET"})
        return reply(message, {"recall": [0.5, 1.0]}, model=ArrayRecord(update), notes=notes)

    @app.evaluate()
    def evaluate(message, context):
        loss = float(message.content["arrays"].to_numpy_ndarrays()[-1].mean())
        return reply(message, {"loss": loss, "accuracy": 0.5})

    return app


def every_kind():
    return [
        Stepper(),
        Stepper().to_client(),
        lambda context: Stepper().to_client(),
        legacy_app(Stepper()),
        legacy_app(Stepper(), [nfsa_mod]),
        legacy_app(Stepper(), [secaggplus_mod]),
        message_app(by_name=False),
        message_app(by_name=False, mods=[nfsa_mod]),
    ]


def assert_stepped(model, names, rounds=1):
    for i, name in enumerate(names):
        np.testing.assert_allclose(model[name], 100 * i + rounds * (i + 1), atol=1e-4)


def test_every_kind_of_client_in_one_run(net):
    clients = [*every_kind(), message_app()]
    net.serve(init=INIT, rounds=2, clients=len(clients))
    assert_stepped(net.train(clients, names=NAMES), NAMES, rounds=2)
    for line in net.history():
        assert line["clients"] == line["evaluation"]["clients"] == len(clients)
        assert line["metrics"] == pytest.approx({"recall.0": 0.5, "recall.1": 1})
    assert (line["loss"], line["accuracy"]) == pytest.approx((308, 0.5))
    assert "SECRET" not in net.seen_by_server()


@pytest.mark.parametrize("prefix", ["", "arr_"])
def test_numbered_tensors_go_by_number_and_not_by_alphabet(net, prefix):
    names = [f"{prefix}{i}" for i in range(12)]
    init = {name: np.full(2, 100 * i, np.float32) for i, name in enumerate(names)}
    net.serve(init=init, clients=8)
    assert_stepped(net.train(every_kind()), names)
    assert net.history()[0]["clients"] == 8


def test_distinct_shapes_settle_the_order(net):
    class Shaped(Stepper):
        def get_parameters(self, config):
            return [np.zeros(i + 1) for i in range(4)]

    net.serve(init={name: np.full(i + 1, 100.0 * i) for i, name in enumerate(NAMES)})
    assert_stepped(net.train([Shaped(), Shaped().to_client(), legacy_app(Shaped())]), NAMES)


def listing(names, state=VARIED, view=np.copy):
    """Return a client with a module, whose arrays it lists in the order of names."""

    class Module:
        named_parameters = state_dict = state.copy

    class Listing(Stepper):
        def get_parameters(self, config):
            return [view(state[name]) for name in names]

    client = Listing()
    client.net = Module()
    return client


@pytest.mark.parametrize("names", [NAMES, sorted(NAMES), NAMES[::-1]])
def test_a_modules_values_settle_the_order(net, names, caplog):
    alike = {name: np.zeros(2, np.float32) for name in NAMES}
    clients = [
        listing(names).to_client(),
        listing(names, alike, view=np.asarray),
        lambda context: listing(names, {n: np.random.rand(2) for n in NAMES}).to_client(),
    ]
    net.serve(init={name: np.full(2, 100.0 * i) for i, name in enumerate(names)})
    assert_stepped(net.train(clients), names)
    assert "a list of arrays" not in caplog.text


def test_a_modules_order_that_values_cannot_confirm_is_used_with_a_warning(net, caplog):
    alike = {name: np.zeros(2, np.float32) for name in NAMES}
    net.serve(init=INIT)
    clients = [listing([]), listing(NAMES, alike), listing(NAMES, view=np.random.normal)]
    assert_stepped(net.train(clients), NAMES)
    assert caplog.text.count("in its module's order (encoder, decoder, block10, block2)") == 3


def test_the_servers_own_values_settle_the_order(net):
    clients = [listing(NAMES) for _ in range(3)]
    for client in clients:
        del client.net
    net.serve(init=VARIED)
    assert_stepped(net.train(clients), NAMES)


def test_a_first_model_is_named_by_its_values(net):
    net.serve()
    model = net.train([listing(sorted(NAMES)) for _ in range(3)])
    for i, name in enumerate(sorted(NAMES)):
        np.testing.assert_allclose(model[name], INIT[name] + i + 1, atol=1e-4)


def test_an_order_that_somebody_chose_is_used_with_a_warning(net, caplog):
    np.savez(net.folder / "init.npz", **INIT)
    net.serve(init="init.npz")
    assert_stepped(net.train([Stepper(), Stepper(), message_app(by_name=False)]), NAMES)
    assert caplog.text.count("in the server's order (encoder, decoder, block10, block2)") == 3


def test_an_unknown_or_wrong_order_is_never_silent(net):
    def shaped(*shapes):
        class Shaped(Stepper):
            def get_parameters(self, config):
                return [np.zeros(shape) for shape in shapes]

        return Shaped()

    cases = [(client, None, "sorted by name") for client in [*every_kind(), shaped(2, 2, 2, 2)]]
    cases += [
        (Stepper(), NAMES[1:], 'names lacks "encoder"'),
        (
            Stepper(),
            [f"module.{name}" for name in NAMES],
            'lacks "block10", .* has "module.encoder"',
        ),
        (listing(NAMES[::-1]), NAMES, 'array 0 holds the values of "block2", and not of "encoder"'),
        (Stepper(), [*NAMES, "head"], '"head", which is not in'),
        (shaped(2, 2, 2), NAMES, "the client has 3 arrays"),
        (shaped(2, 3, 2, 2), NAMES, r'array 1 has shape \[3\], but "decoder"'),
    ]
    net.serve("--decryptors=3", init=INIT, clients=len(cases) + 3)
    nodes = [net.decrypt() for _ in range(3)]  # so that those who leave are not on the committee
    net.await_nodes("decryptor", 3)
    refused = [(net.join(client, names=names), cause) for client, names, cause in cases]
    model = net.finish(nodes + [net.join(message_app()) for _ in range(3)])

    for node, cause in refused:
        with pytest.raises(nfsa.Error, match=cause):
            node.result(60)
    assert_stepped(model, NAMES)
    assert net.history()[0]["clients"] == 3


@pytest.mark.parametrize("names", [None, NAMES])
def test_a_flower_client_gives_the_first_model(net, names):
    class First(Stepper):
        def get_parameters(self, config):
            return list(INIT.values())

    net.serve()
    clients = [message_app(by_name=False), Stepper(), legacy_app(First(), [nfsa_mod])]
    assert_stepped(net.train(clients, names=names), names or "0123")


def test_bfloat16_reaches_flower_as_float32(net):
    net.serve(init={"w": np.ones(2, ml_dtypes.bfloat16)})
    model = net.train([Stepper(), legacy_app(Stepper()), message_app(by_name=False)])
    assert (model["w"].dtype, model["w"].tolist()) == (ml_dtypes.bfloat16, [2, 2])


def test_a_message_app_may_reply_in_bfloat16(net):
    app = ClientApp()

    @app.train()
    def _(message, context):
        w = (message.content["arrays"]["w"].numpy() + 1).astype(ml_dtypes.bfloat16)
        content = {"arrays": to_record({"w": w}), "metrics": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    net.serve(init={"w": np.ones(2, ml_dtypes.bfloat16)})
    assert net.train([app] * 3)["w"].tolist() == [2, 2]


def test_the_context_has_its_configs_and_keeps_its_state(net):
    app, seen = ClientApp(), []

    @app.train()
    def train(message, context):
        context.state.setdefault("memory", MetricRecord({"fits": 0}))["fits"] += 1
        seen.append((context.node_config, context.run_config, context.state["memory"]["fits"]))
        return Message(Error(1, "SECRET path"), reply_to=message)

    net.serve("--set=rate=0.5", "--set=epochs=1", rounds=2, clients=4)
    node = net.join(app, name="app", node_config={"partition-id": 3}, run_config={"epochs": 2})
    net.finish([node, *(net.join(Adder()) for _ in range(3))])

    assert seen == [({"partition-id": 3}, {"rate": 0.5, "epochs": 2}, fits) for fits in (1, 2)]
    assert "SECRET" not in net.seen_by_server()
    assert "no evaluate function" in net.history()[0]["evaluation"]["dropouts"][0]["reason"]


def test_other_mods_still_run(net):
    net.serve("--set=clipping_norm=1.0", init={"w": np.zeros(4, np.float32)})
    mods = [[fixedclipping_mod], [nfsa_mod, fixedclipping_mod], [secaggplus_mod, fixedclipping_mod]]

    class Client(NumPyClient):
        def fit(self, parameters, config):
            return [parameters[0] + 1], 10, {}

    model = net.train([legacy_app(Client(), each) for each in mods])
    np.testing.assert_allclose(model["w"], 0.5, atol=1e-6)


def test_a_mods_terms_become_pins(net):
    apps = {
        "threshold": message_app(mods=[NFSAMod(min_threshold=4)]),
        "survivors": legacy_app(Stepper(), [NFSAMod(min_survivors=4)]),
        "hidden": message_app(mods=[lambda *arguments: nfsa_mod(*arguments)]),
    }
    net.serve(init=INIT, clients=6)
    nodes = [net.join(app, name=name, names=NAMES, min_survivors=2) for name, app in apps.items()]
    net.finish(nodes + [net.join(message_app(mods=[nfsa_mod])) for _ in range(3)])

    reasons = {d["name"]: d["reason"] for d in net.history()[0]["dropouts"]}
    assert reasons.keys() == apps.keys()
    assert "accepts no less than 4" in reasons["threshold"]
    assert "sum of 3 survivors" in reasons["survivors"]


def test_the_default_mod_leaves_the_threshold_to_the_roster():
    assert without_masking(message_app(mods=[nfsa_mod]))[1].min_threshold == 0


def test_an_app_that_masks_in_flower_sends_nothing_unmasked_here(net):
    net.serve("--secagg=none", init=INIT, clients=4)
    apps = {"nfsa": message_app(mods=[nfsa_mod]), "plus": legacy_app(Stepper(), [secaggplus_mod])}
    nodes = [net.join(app, name=name, names=NAMES) for name, app in apps.items()]
    nodes += [net.join(apps["nfsa"], allow_plain=True), net.join(message_app())]
    assert_stepped(net.finish(nodes), NAMES)
    assert {d["name"] for d in net.history()[0]["dropouts"]} == apps.keys()


@pytest.mark.parametrize(
    ("client", "settings", "cause"),
    [
        (ClientApp(), {}, "neither a client_fn nor"),
        (lambda: Stepper(), {}, "takes one argument"),
        (Stepper(), {"arrays": "torch"}, "takes NumPy arrays"),
        (Stepper(), {"names": set(NAMES)}, "names in order"),
        (message_app(), {"names": [*NAMES, "encoder"]}, 'names has "encoder" twice'),
        (Stepper(), {"node_config": {"a": 1}}, "for a client_fn or a ClientApp"),
    ],
)
def test_mistakes_are_named(nowhere, client, settings, cause):
    with pytest.raises(nfsa.Error, match=cause):
        nfsa.join(client, nowhere, patience=0.05, **settings)
