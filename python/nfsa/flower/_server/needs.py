"""What a strategy needs of a round, and whether secure aggregation can give it that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp.strategy import Strategy

_CLIPPING = {
    "DifferentialPrivacyClientSideAdaptiveClipping",
    "DifferentialPrivacyClientSideFixedClipping",
}
_COUNTING = {"FaultTolerantFedAvg", *_CLIPPING}
_OPTIMIZERS = {"FedAvgM", "FedAdagrad", "FedAdam", "FedYogi"}
# Flower's classes, in both APIs, whose own aggregation gives the same result for the mean as for
# the single updates. A list of the others would miss whatever Flower adds next.
_MEAN_ONLY = {"Strategy", "FedAvg", *_OPTIMIZERS, *_COUNTING}
# Those that withstand bad updates, and so bad means of groups.
_ROBUST = {"FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum", "Bulyan"}
# Those of them that would cut nothing from too few.
_TRIMMING = {"FedTrimmedAvg", "Bulyan"}


@dataclass(frozen=True)
class Needs:
    """What a strategy needs besides the mean."""

    model: str  # the name of the model's record, if messages hold several ArrayRecords
    weight: str  # the key of the weight in a Message-API reply
    vouched: bool = False  # the user says that their own aggregation needs only the mean
    clips: bool = False  # it is Flower's wrapper, whose noise needs the clients' full weights
    head_count: bool = False  # it counts the replies
    everyone: bool = False  # it discards a round in which a client failed
    equal_weights: bool = False  # its privacy accountant holds only for equal weights
    cohort: int | None = None  # its privacy accountant discards a round of any other size
    completion: float = 0  # it discards a round in which a smaller part of the replies succeeded
    optimizers: tuple[object, ...] = ()  # the layers that take a step from their own model
    name: str = ""  # of the innermost layer's class, or of the one of Flower's that it extends
    evaluates: bool = True  # it may ask clients to evaluate
    layers: tuple[object, ...] = ()  # the strategy and all that it wraps
    silence_fails: bool = False  # its loop counts a client that does not reply as a failure
    each_group: bool = False  # it takes a reply for each group, and not their mean
    least_groups: int = 0  # it cannot aggregate fewer


def needs_of(
    strategy: object,
    vouched: bool,
    budget: bool,
    enough: int | None = None,
    compact: bool = False,
    groups: int = 0,
) -> Needs:
    """Return a strategy's needs, or raise ValueError if it may need single updates.

    With a `budget` the nodes clip and add noise, so the strategy must do neither. With `groups`
    their means can stand in for single updates.
    """
    layers = list(_layers(strategy, set()))
    each_group = False
    for layer in layers:
        if groups:
            _check_groups(layer, groups)
        if budget and any(map(_adds_noise, _flower_names(layer))):
            raise ValueError(
                f"strategy {type(layer).__name__} would add noise on the server, and under a "
                "privacy budget the nodes clip and add it all: give the strategy inside it, and "
                "take Flower's clipping mod out of the ClientApp"
            )
        each_group |= _needs_singles(layer, vouched, groups)
        if compact and _flower_names(layer) & _CLIPPING:
            raise ValueError(
                "compact=True follows the size of the updates, which the noise of "
                f"{type(layer).__name__} does not cover: leave compact out, or use "
                "privacy=nfsa.Privacy(...) in place of the wrapper"
            )
        if enough and _flower_names(layer) & _CLIPPING:
            _check_noise(layer, enough)
    names = {name for layer in layers for name in _flower_names(layer)}
    clips = bool(names & _CLIPPING)
    accounted = [layer for layer in layers if clips and getattr(layer, "accountant", None)]
    return Needs(
        model=_setting(layers, "arrayrecord_key", "arrays"),
        weight=_setting(layers, "weighted_by_key", "num-examples"),
        vouched=vouched,
        clips=clips,
        head_count=bool(names & _COUNTING),
        everyone=clips or not all(getattr(layer, "accept_failures", True) for layer in layers),
        equal_weights=bool(accounted),
        cohort=next((getattr(layer, "num_sampled_clients", None) for layer in accounted), None),
        completion=max(getattr(layer, "completion_rate_fit", 0) for layer in layers),
        optimizers=tuple(layer for layer in layers if _flower_names(layer) & _OPTIMIZERS),
        name=next(filter(_is_flowers, type(layers[-1]).__mro__), type(layers[-1])).__name__,
        evaluates=getattr(layers[-1], "fraction_evaluate", 1) != 0,
        layers=tuple(layers),
        each_group=each_group,
        least_groups=max(map(_least_replies, layers)) if names & _TRIMMING else 0,
    )


def _layers(strategy: object, seen: set[int]) -> Iterator[object]:
    """Yield a strategy and all that it wraps, outermost first."""
    seen.add(id(strategy))
    yield strategy
    for value in vars(strategy).values():
        if isinstance(value, Strategy | LegacyStrategy) and id(value) not in seen:
            yield from _layers(value, seen)


def _needs_singles(layer: object, vouched: bool, groups: int) -> bool:
    """Report whether a layer needs the mean of each group, or refuse it if those will not do."""
    name = type(layer).__name__
    method = "aggregate_fit" if isinstance(layer, LegacyStrategy) else "aggregate_train"
    definers = [cls for cls in type(layer).__mro__ if method in vars(cls)]
    if any(cls.__module__.startswith("nfsa.") for cls in definers):
        raise ValueError("the strategy is already wrapped in a SecureStrategy: wrap it once")
    single = {cls.__name__ for cls in definers if _is_flowers(cls)} - _MEAN_ONLY
    if single and not (groups and single <= _ROBUST):
        instead = "a strategy such as FedAvg, FedProx or FedAdam"
        if single <= _ROBUST:
            instead = f"groups=5 or so, which gives it the means of groups of nodes, or {instead}"
        if _adds_noise(name):
            instead = "privacy=nfsa.Privacy(...) in its place, or " + " or ".join(sorted(_CLIPPING))
        raise ValueError(
            f"strategy {name} needs each client's update, which secure aggregation hides: "
            f"use {instead}"
        )
    own = not vouched and (method in vars(layer) or not all(map(_is_flowers, definers)))
    if own and not groups:
        raise ValueError(
            f"strategy {name} has its own {method}, which may need each client's update, and "
            "secure aggregation hides those: pass needs_only_mean=True if it works on one reply "
            "that holds the weighted mean, as one that only logs or saves the result does, or "
            "groups=5 or so to give it one reply for each group of nodes"
        )
    return own or bool(single)


def _check_groups(layer: object, groups: int) -> None:
    name = type(layer).__name__
    if any(map(_adds_noise, _flower_names(layer))):
        raise ValueError(
            f"the noise of {name} is for the mean of all clients, and with groups the server "
            "sees the mean of each: leave out the groups, or the wrapper"
        )
    if (least := _least_replies(layer)) > groups:
        raise ValueError(
            f"strategy {name} needs the means of {least} groups, and there are {groups}: use more "
            "groups, or change its settings"
        )


def _least_replies(layer: object) -> int:
    """Return the fewest with which a robust strategy withstands anything, and 0 for any other."""
    names = _flower_names(layer)
    if not names & _ROBUST:
        return 0
    if "FedTrimmedAvg" in names:
        beta = getattr(layer, "beta", 0)
        return math.ceil(1 / beta) if beta else 0
    bad = int(getattr(layer, "num_malicious_nodes", getattr(layer, "num_malicious_clients", 0)))
    return (4 if "Bulyan" in names else 2) * bad + 3


def _check_noise(wrapper: object, enough: int) -> None:
    """Refuse a clipping wrapper whose noise is not for the mean of `enough` clients."""
    name, sampled = type(wrapper).__name__, getattr(wrapper, "num_sampled_clients", None)
    if getattr(wrapper, "accountant", None):
        raise ValueError(
            f"the privacy accountant of {name} needs every sampled client in the mean, and enough "
            "leaves some out: leave enough out, or use privacy=nfsa.Privacy(...) in its place"
        )
    if sampled != enough:
        raise ValueError(
            f"{name} sizes its noise for the mean of num_sampled_clients, which is {sampled}, and "
            f"enough is {enough}: make them equal, and let the strategy inside it sample more"
        )


def _adds_noise(name: str) -> bool:
    return "DifferentialPrivacy" in name or name.startswith("DP")


def _flower_names(layer: object) -> set[str]:
    return {cls.__name__ for cls in type(layer).__mro__ if _is_flowers(cls)}


def _is_flowers(cls: type) -> bool:
    return cls.__module__.startswith("flwr.")


def _setting(layers: list[object], name: str, default: str) -> str:
    return next((str(getattr(layer, name)) for layer in layers if hasattr(layer, name)), default)
