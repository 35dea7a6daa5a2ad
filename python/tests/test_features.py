"""The features of docs/guide/choosing.md, in pairs, in Python and in Flower."""

import itertools
import re
import threading

import numpy as np
import pytest
from loopback import DEADLINE, ROOT

import nfsa

PAGE = (ROOT / "docs/guide/choosing.md").read_text(encoding="utf-8")
FEATURES = re.findall(r"(?m)^\| [^|]+ \| \[(\w+)\].* `--(\w+)` \| `(\w+)=` \|", PAGE)
PAIRS = [set(pair) for pair in itertools.combinations([name for name, _, _ in FEATURES], 2)]
REFUSED = dict(re.findall(r"(?m)^\| groups with (\w+) \| ([^.|]+?)(?:\.| \|)", PAGE))

CLIENTS, ROUNDS, VALUES, CLIP = 6, 3, 2048, 0.25
MULTIPLIER, EPSILON = 0.07, 422.21  # by dp-accounting, for three rounds

by_pair = pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: "+".join(sorted(pair)))


def change(client):
    return np.random.default_rng(client).normal(scale=0.01, size=VALUES)


def keywords(pair):
    values = {"groups": 2, "compact": True, "enough": CLIENTS, "verify": True}
    survivors = CLIENTS // 2 if "groups" in pair else CLIENTS
    return {"min_survivors": survivors} | {name: values[name] for name in pair & values.keys()}


def reason(pair):
    """Return the last words of the page's reason for refusing a pair, or None."""
    words = REFUSED.get(min(pair - {"groups"})) if "groups" in pair else None
    return words and " ".join(words.split()[-4:])


def check(pair, model):
    """Compare with NumPy's mean. This fails by chance less than once in 1e7."""
    changes, weights = np.array([change(i) for i in range(CLIENTS)]), np.arange(1, CLIENTS + 1)
    if pair & {"privacy", "groups"}:
        weights = np.ones(CLIENTS)
    least, most = 0, 1e-7
    if "privacy" in pair:
        changes *= CLIP / np.linalg.norm(changes, axis=1, keepdims=True)
        noise = MULTIPLIER * CLIP * np.sqrt(ROUNDS * CLIENTS / (CLIENTS - 1)) / CLIENTS
        least, most = 0.89 * noise, 1.11 * noise
    if "compact" in pair:
        most += 0.2 * model.std()
    rest = model - ROUNDS * np.average(changes, axis=0, weights=weights)
    assert least <= np.sqrt(np.mean(rest**2)) <= most
    assert np.all(np.abs(changes @ rest) / np.linalg.norm(changes, axis=1) <= 6.5 * most)


def test_each_has_one_name_in_the_commands_and_in_python(notary):
    usage = notary.run("fl-server", "serve", "--help")
    common = usage.partition("Common flags:\n")[2].partition("\n\n")[0]
    assert len(FEATURES) == 6
    for _, flag, keyword in FEATURES:
        assert flag == keyword
        assert f"  --{flag} " in common


class Site:
    def __init__(self, number, over):
        self.number, self.over = number, over

    def fit(self, parameters, config):
        while self.number == CLIENTS and not nfsa.should_stop() and not self.over.wait(0.001):
            pass
        return {"w": parameters["w"] + change(self.number)}, self.number + 1, {}

    def evaluate(self, parameters, config):
        return 0.0, 1, {}


@by_pair
def test_in_python(pair, tmp_path):
    over, first = threading.Event(), {"w": np.zeros(VALUES)}
    sites = [Site(i, over) for i in range(CLIENTS + ("enough" in pair))]
    settings = {"rounds": ROUNDS, "out": tmp_path, "round_timeout": DEADLINE, **keywords(pair)}
    if "privacy" in pair:
        settings |= {"epsilon": EPSILON, "dp_clip": CLIP}
    if "verify" in pair and "charter" not in pair:
        with pytest.raises(nfsa.Error, match="`verify` needs `chartered`"):
            nfsa.simulate(sites, first, **settings)
    settings["chartered"] = bool(pair & {"charter", "verify"})
    try:
        if why := reason(pair):
            with pytest.raises(nfsa.Error, match=why):
                nfsa.simulate(sites, first, **settings)
            assert not (tmp_path / "history.jsonl").exists()
        else:
            check(pair, nfsa.simulate(sites, first, **settings).model["w"])
    finally:
        over.set()


@by_pair
def test_in_flower(pair, notary, monkeypatch):
    pytest.importorskip("flwr")
    monkeypatch.syspath_prepend(ROOT / "python/tests/flower")
    from flower_apps import MessageApi, hold

    api, first, options = MessageApi(), {"w": np.zeros(VALUES)}, keywords(pair)
    nodes = CLIENTS + ("enough" in pair)
    grid = api.grid(nodes, fit=lambda i, arrays: ([arrays[0] + change(i)], i + 1, {}))
    hold(grid, {1001 + CLIENTS}, "upload")
    if "privacy" in pair:
        options["privacy"] = nfsa.Privacy(EPSILON, clip=CLIP)
    if "charter" in pair:
        flags = [
            f"--{name.replace('_', '-')}={v}" for name, v in keywords(pair - {"enough"}).items()
        ]
        flags += [f"--epsilon={EPSILON}", f"--dp-clip={CLIP}"] * ("privacy" in pair)
        options["charter"] = notary.charter(first, *flags, sites="abcdefg"[:nodes], rounds=ROUNDS)
        options.pop("verify", None)
        notary.swear_in(grid, "abcdefg")
    strategy = api.strategy(min_available_nodes=nodes, min_train_nodes=nodes)
    if why := "the committee cannot repeat" if "verify" in pair else reason(pair):
        with pytest.raises(ValueError, match=why):
            api.run(grid, strategy, ROUNDS, first, **options)
        assert not grid.exchanges
    else:
        check(pair, api.run(grid, strategy, ROUNDS, first, **options).arrays[0])
