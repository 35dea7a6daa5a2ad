"""A server optimizer moves only what is trained by gradient."""

import numpy as np
import pytest
from flower_apps import MessageApi, assert_close

from nfsa.flower import nfsa_mod

OPTIMIZERS = {
    "FedAdam": {"eta": 0.1, "tau": 1e-3},
    "FedYogi": {"eta": 0.1},
    "FedAdagrad": {"tau": 1e-3},
    "FedAvgM": {"server_momentum": 0.9, "server_learning_rate": 2.0},
}
TORCH = ["bn.weight", "bn.bias", "bn.running_mean", "bn.running_var", "bn.num_batches_tracked"]
KERAS = ["dense/bias", "bn/gamma", "bn/beta", "bn/moving_mean", "bn/moving_variance"]


def model_of(names):
    return {name: np.array(3) if "tracked" in name else np.full(2, 0.01) for name in names}


def shrink(client, arrays):
    return [np.full(2, 0.001) if a.ndim else np.asarray(a + 10) for a in arrays], 10, {}


@pytest.mark.parametrize("names", [TORCH, KERAS], ids=["torch", "keras"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_statistics_and_counters_take_the_mean(api, name, names):
    model = model_of(names)

    def run(mods):
        strategy = api.strategy(name, model, **OPTIMIZERS[name])
        arrays = api.run(api.grid(3, mods, shrink), strategy, 2, model, secure=bool(mods)).arrays
        return dict(zip(names, arrays, strict=True))

    got, plain = run([nfsa_mod]), run([])
    for key, array in got.items():
        if "running" in key or "moving" in key:
            assert abs(plain[key] - 0.001).min() > 1e-3, "Flower alone takes a step"
            assert_close([array], [np.full(2, 0.001)])
        else:
            assert_close([array], [np.array(23) if "tracked" in key else plain[key]], 1e-5)


def test_the_users_own_buffers(api):
    model = model_of(["w", "teacher.ema"])
    pattern = "*.ema" if isinstance(api, MessageApi) else "1"
    strategy = api.strategy("FedAdam", model)
    w, ema = api.run(api.grid(3, fit=shrink), strategy, model=model, buffers=[pattern]).arrays
    assert w[0] < 0
    assert_close([ema], [np.full(2, 0.001)])
    with pytest.raises(ValueError, match="'emma' matches no array"):
        api.run(api.grid(3, fit=shrink), model=model, buffers=["emma"])


def test_a_privacy_wrapper_still_adds_its_noise_to_them(api):
    model = {"bn.running_var": np.full(1000, 0.01)}
    wrapper = api.strategies.DifferentialPrivacyClientSideFixedClipping
    strategy = wrapper(api.strategy("FedAdam", model), 3.0, 1.0, 3)
    mods = [nfsa_mod, api.mods.fixedclipping_mod]
    grid = api.grid(3, mods, lambda client, arrays: ([arrays[0] / 2], 1, {}))
    named = ["*"]  # the legacy API has no names
    assert api.run(grid, strategy, model=model, buffers=named).arrays[0].std() > 0.8
