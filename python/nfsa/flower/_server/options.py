"""The keywords of the server's wrappers, which are named as in `nfsa.serve`."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, TypedDict

from nfsa import _core
from nfsa._privacy import Privacy


class Options(TypedDict, total=False):
    """The settings that `SecureStrategy` and `NFSAWorkflow` share. The first describes them."""

    charter: str | os.PathLike[str] | None
    privacy: Privacy | None
    epsilon: float | None
    corrupt_clients: int | None
    evaluate_every: int | None
    decryptors: int | None
    committee: Sequence[int] | None
    threshold: int | None
    min_survivors: int | None
    compact: bool | None
    bits: int | None
    fixed_range: float | None
    max_metrics: int | None
    buffers: Sequence[str] | None
    committee_timeout: float
    enough: int | None
    groups: int | None
    max_attackers: int | None


def check_names(names: Iterable[str], own: Iterable[str] = ()) -> None:
    """Refuse a keyword that is neither one of `Options` nor a wrapper's own."""
    known = {*Options.__annotations__, *own}
    for name in names:
        if name == "verify":
            _core.check("charter.refuse_verify")
        if name == "delta" or name.startswith("dp_"):
            raise TypeError(f"{name} is part of a budget: give it in privacy=nfsa.Privacy(...)")
        if name not in known:
            raise TypeError(f"nfsa has no setting {name!r}: it has {', '.join(sorted(known))}")


def resolved(options: Options) -> dict[str, Any]:
    """Return the options with `epsilon` as the budget that it stands for."""
    check_names(options)
    given: dict[str, Any] = dict(options)
    if (epsilon := given.pop("epsilon", None)) is not None:
        if given.get("privacy") is not None:
            raise ValueError("epsilon is given twice, by itself and in privacy: keep one")
        given["privacy"] = Privacy(epsilon)
    return given
