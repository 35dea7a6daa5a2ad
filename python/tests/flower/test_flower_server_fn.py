"""Apps that are built on a server_fn, against the same app in Flower's own ServerApp."""

import logging

import numpy as np
import pytest
from flower_apps import (
    LegacyApi,
    MessageApi,
    asked,
    assert_close,
    fit,
    hold,
    initial,
    plain_mean,
    replies,
    rounds_of,
    step_of,
    steps,
)
from flwr.app import Context, RecordDict
from flwr.common import FitIns, parameters_to_ndarrays
from flwr.server import Server, ServerAppComponents, ServerConfig, SimpleClientManager
from flwr.server.criterion import Criterion
from flwr.server.server import evaluate_clients, fit_clients
from flwr.server.strategy import FedAvg, FedProx
from flwr.serverapp import ServerApp

from nfsa import Privacy
from nfsa.flower import SecureServerApp, nfsa_mod

API = LegacyApi()


class Saving(Server):
    def fit(self, num_rounds, timeout):
        self.history, elapsed = super().fit(num_rounds, timeout)
        return self.history, elapsed

    @property
    def arrays(self):
        return parameters_to_ndarrays(self.parameters)


def start(app, grid, **run_config):
    context = Context(grid.run.run_id, 1, {}, RecordDict(), run_config)
    app(grid, context)
    return context


def serve(grid, strategy=None, rounds=1, kind=Saving, timeout=None, secure=True, **options):
    """Run a Server, and return it."""
    server = kind(client_manager=SimpleClientManager(), strategy=strategy or API.strategy())
    parts = ServerAppComponents(server=server, config=ServerConfig(rounds, timeout))
    make, options = (SecureServerApp, {"needs_only_mean": True, **options})
    if not secure:
        make, options = ServerApp, {}
    start(make(server_fn=lambda _: parts, **options), grid)
    return server


def summary(caplog):
    lines = [record.getMessage() for record in caplog.records]
    return lines[lines.index("[SUMMARY]") + 2 :]


@pytest.mark.parametrize(
    ("kind", "settings", "masked"),
    [("FedAvg", {}, False), ("FedAvg", {}, True), ("FedAvgM", {"server_momentum": 0.9}, False)],
)
def test_a_run_equals_the_plain_one(kind, settings, masked):
    def strategy():
        def central(number, arrays, config):
            return float(arrays[1].sum()), {"round": number}

        return API.strategy(kind, fraction_evaluate=1, evaluate_fn=central, **settings)

    want, grid = serve(API.grid(4, []), strategy(), 3, secure=False), API.grid(4)
    got = serve(grid, strategy(), 3, mask_evaluation=masked)
    assert_close(got.arrays, want.arrays)
    for name, series in vars(want.history).items():
        ours = getattr(got.history, name)
        for key in series if isinstance(series, dict) else [slice(None)]:
            np.testing.assert_allclose(ours[key], series[key], atol=1e-5)
        assert len(ours) == len(series) > 0
    sums = ["upload", "answer", *(["upload", "answer"] if masked else ["evaluate"])]
    assert steps(grid) == ["key", *sums * 3]
    assert type(got) is Saving


def test_components_that_are_left_out_are_flowers_defaults(caplog):
    """That is one round of FedAvg, from a client's parameters."""
    caplog.set_level(logging.INFO)
    start(ServerApp(server_fn=lambda _: ServerAppComponents()), API.grid(3, []))
    want, grid = summary(caplog), API.grid(3)
    caplog.clear()
    start(SecureServerApp(server_fn=lambda _: ServerAppComponents()), grid)
    assert steps(grid) == ["get_parameters", "key", "upload", "answer", "evaluate"]
    assert grid.timeouts == [3600, 3600]
    assert [line[:22] for line in summary(caplog)] == [line[:22] for line in want]
    assert "round 1: 1.7" in want[1]


def test_a_client_manager_a_criterion_and_configs_for_each_client():
    class Odd(Criterion):
        def select(self, client):
            return client.node_id % 2

    class OddOnly(SimpleClientManager):
        def sample(self, num_clients, min_num_clients=None, criterion=None):
            return super().sample(3, min_num_clients, Odd())

    class Personal(FedProx):
        def configure_fit(self, server_round, parameters, client_manager):
            tasks = super().configure_fit(server_round, parameters, client_manager)
            return [(c, FitIns(parameters, {**ins.config, "for": c.cid})) for c, ins in tasks]

    def noting(message, context, call_next):
        configs[context.node_id] = dict(message.content["fitins.config"])
        return call_next(message, context)

    configs, models = {}, []
    strategy = API.strategy(Personal, proximal_mu=0.5, evaluate_fn=lambda *a: models.append(a[1]))
    parts = ServerAppComponents(strategy=strategy, client_manager=OddOnly())
    start(SecureServerApp(server_fn=lambda _: parts), API.grid(6, [nfsa_mod, noting]))
    assert configs == {n: {"proximal_mu": 0.5, "for": str(n)} for n in (1001, 1003, 1005)}
    assert_close(models[-1], plain_mean([0, 2, 4]))


def test_the_lifespan_surrounds_a_run_whose_settings_come_from_its_context():
    def server_fn(context):
        events.append("server_fn")
        return ServerAppComponents(strategy=API.strategy())

    app = SecureServerApp(server_fn=server_fn, settings_fn=lambda context: context.run_config)

    @app.lifespan()
    def lifespan(context):
        events.append(len(grid.exchanges))
        yield
        events.append(len(grid.exchanges))

    for size in (3, 4):
        events, grid = [], API.grid(5)
        assert not start(app, grid, decryptors=size).state
        assert events == [0, "server_fn", 3]
        assert len(asked(grid, "answer")[0]) == size


@pytest.mark.parametrize("strict", [False, True])
def test_a_client_that_times_out_is_a_failure_as_in_flowers_server(strict):
    def outcome(mods, **options):
        grid = API.grid(4, mods)
        grid.silent = lambda node, m: node == 1004 and step_of(m) not in ("key", "answer")
        strategy = API.strategy(fraction_evaluate=1, accept_failures=not strict)
        return serve(grid, strategy, timeout=7, **options), grid

    (want, _), (got, grid) = outcome([], secure=False), outcome([nfsa_mod])
    assert_close(got.arrays, want.arrays)
    assert len(got.history.losses_distributed) == len(want.history.losses_distributed) == 1 - strict
    assert ("answer" in steps(grid)) != strict, "a sum that is discarded must stay masked"
    assert grid.timeouts == [7]


def test_dtypes_survive_a_server_optimizer():
    model = initial(np.float32)
    got = serve(API.grid(3), API.strategy("FedAdam", model=model), 2)
    assert [a.dtype for a in got.arrays] == [np.float32] * 2


def test_enough_covers_training_and_evaluation(pause, caplog):
    grid = API.grid(5)
    hold(grid, {1005}, "upload")
    minimums = dict.fromkeys(["min_available_clients", "min_fit_clients"], 5)
    strategy = API.strategy(fraction_evaluate=1, accept_failures=False, **minimums)
    got = serve(grid, strategy, 3, enough=4)
    assert_close(got.arrays, rounds_of(*[range(4)] * 3))
    assert asked(grid, "evaluate") == [set(range(1001, 1005))] * 3
    assert len(got.history.losses_distributed) == 3
    assert "were habitually left out: 1005" in caplog.text


def test_a_budget_is_spread_over_the_rounds_and_masks_evaluation():
    grid, privacy = API.grid(4), Privacy(8, metrics={"loss": (0, 9)})
    history = serve(grid, API.strategy(fraction_evaluate=1), 2, privacy=privacy).history
    (_, first), (_, second) = history.metrics_distributed_fit["epsilon"]
    assert first < second < history.metrics_distributed["epsilon"][-1][1]
    assert history.metrics_distributed["epsilon"][-1][1] == pytest.approx(8, rel=0.01)
    assert set(steps(grid)) == {"key", "upload", "answer"}


def test_a_study_is_taken_up_and_its_decryptors_are_not_sampled(notary):
    notary.charter(list(initial().values()), sites="abc", decryptors="xyz", rounds=3)
    model = initial()
    for rounds, played in [(1, 1), (3, 2)]:
        grid = notary.swear_in(API.grid(6), "abcxyz")
        strategy = API.strategy(model=model, fraction_evaluate=1)
        got = serve(grid, strategy, rounds, charter=notary.path)
        assert asked(grid, "upload") == [{1001, 1002, 1003}] * 2 * played
        model = dict(zip(model, got.arrays, strict=True))
    assert_close(got.arrays, rounds_of(*[range(3)] * 3))


def test_a_server_with_its_own_rounds_needs_the_keyword_and_sees_only_the_mean():
    class Logging(Server):
        def fit_round(self, server_round, timeout):
            parameters, metrics, (results, failures) = super().fit_round(server_round, timeout)
            self.weights = [result.num_examples for _, result in results]
            return parameters, metrics, (results, failures)

    grid = API.grid(3)
    for kind, said in [(Saving, "Saving has its own fit,"), (Logging, "its own fit_round,")]:
        with pytest.raises(ValueError, match=f"{said} .* pass needs_only_mean=True"):
            serve(grid, kind=kind, needs_only_mean=False)
    assert not grid.exchanges
    total = sum(fit(client, [np.zeros(1)])[1] for client in range(3))
    assert serve(grid, kind=Logging).weights == [total]


@pytest.mark.parametrize("rounds", [1, 50])
def test_a_server_that_trains_clients_itself_is_stopped(rounds):
    class ByHand(Server):
        def fit_round(self, server_round, timeout):
            played.append(server_round)
            tasks = self.strategy.configure_fit(server_round, self.parameters, self._client_manager)
            fit_clients(tasks, None, timeout, server_round)

    grid, played = API.grid(3), []
    with pytest.raises(ValueError, match=r"ByHand .* leave that to super\(\)\.fit_round"):
        serve(grid, rounds=rounds, kind=ByHand)
    assert not grid.exchanges
    assert len(played) <= 2


def test_a_server_that_evaluates_clients_itself_cannot_bypass_the_mask():
    class ByHand(Server):
        def evaluate_round(self, server_round, timeout):
            manager = self._client_manager
            tasks = self.strategy.configure_evaluate(server_round, self.parameters, manager)
            evaluate_clients(tasks, 1, timeout, server_round)

    grid = API.grid(3)
    serve(grid, API.strategy(fraction_evaluate=1), kind=ByHand)
    assert sum("evaluateres.loss" in reply.content for reply in replies(grid)) == 3

    grid = API.grid(3)
    with pytest.raises(ValueError, match=r"ByHand .* leave that to super\(\)\.evaluate_round"):
        serve(grid, API.strategy(fraction_evaluate=1), kind=ByHand, mask_evaluation=True)
    assert "evaluate" not in steps(grid)


class Checkpointing(FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        return super().aggregate_fit(server_round, results, failures)


def test_a_strategy_that_only_saves_needs_the_keyword():
    got = serve(API.grid(3), API.strategy(Checkpointing), kind=Server)
    assert_close(parameters_to_ndarrays(got.parameters), plain_mean(range(3)))


@pytest.mark.parametrize(
    ("parts", "settings", "said"),
    [
        (ServerAppComponents(strategy=Checkpointing()), {}, "has its own aggregate_fit"),
        (ServerAppComponents(strategy=API.strategies.FedMedian()), {}, "FedMedian needs each"),
        (ServerAppComponents(strategy=MessageApi().strategy()), {}, "is for the Message API"),
        (ServerAppComponents(server=object()), {}, "give an instance of flwr.server.Server"),
        (FedAvg(), {}, "server_fn returned a FedAvg"),
        (ServerAppComponents(), None, "settings_fn returned a NoneType"),
        (ServerAppComponents(), {"enuogh": 4}, "no setting 'enuogh'"),
        (ServerAppComponents(), {"bits": 16}, "bits is both a keyword and in settings_fn"),
        (ServerAppComponents(), {"enough": 2}, "enough is 2 and min_survivors is 3"),
        (ServerAppComponents(), {"timeout": 0}, "timeout is 0"),
        (ServerAppComponents(), {"needs_only_mean": "false"}, "must be True or False"),
    ],
)
def test_a_run_that_cannot_work_asks_no_node(parts, settings, said):
    grid = API.grid(3)
    app = SecureServerApp(server_fn=lambda _: parts, settings_fn=lambda _: settings, bits=24)
    with pytest.raises((TypeError, ValueError), match=said):
        start(app, grid)
    assert not grid.exchanges


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"server_fn": lambda: None}, r"def server_fn\(context: Context\)"),
        ({"server_fn": ServerAppComponents()}, r"def server_fn\(context: Context\)"),
        ({"settings_fn": {"enough": 4}}, r"def settings_fn\(context: Context\)"),
        ({"strategy": FedAvg()}, "strategy belongs in the ServerAppComponents"),
        ({"treshold": 3}, "no setting 'treshold': it has .* threshold"),
    ],
)
def test_a_wrong_argument_is_refused_at_once(given, said):
    with pytest.raises(TypeError, match=said):
        SecureServerApp(**{"server_fn": lambda _: ServerAppComponents(), **given})


def test_a_main_function_cannot_replace_the_secure_rounds():
    with pytest.raises(ValueError, match="takes no main function"):
        SecureServerApp(server_fn=lambda _: ServerAppComponents()).main()
