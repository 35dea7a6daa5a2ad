"""Turning keywords into the values that the core takes for the flags of `nfsa serve`."""

import math
import os
from collections.abc import Mapping
from datetime import timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np

from nfsa._core import environment
from nfsa._errors import Error
from nfsa._privacy import Privacy, as_budget

_PATHS = ("charter", "config", "data", "init", "out", "roster", "tls_cert", "tls_key")


def as_flags(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that are not None, as JSON can carry them."""
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(given.get("config"), Mapping):
        raise Error("config is the path of a settings file: give trainers their values with set=")
    if given.get("status") is False:
        given["status"] = "off"
    if isinstance(metrics := given.get("dp_metric"), Mapping):
        given["dp_metric"] = _budget(Privacy(1, metrics=metrics))["dp_metric"]
    if (privacy := given.pop("privacy", None)) is not None:
        budget = _budget(privacy)
        if twice := sorted(budget.keys() & given.keys()):
            raise Error(f"{twice[0]} is given twice, by itself and in privacy: keep one")
        given |= budget
    flags = {name: plain(name, value) for name, value in given.items()}
    for name in _PATHS:
        if isinstance(path := flags.get(name), str):
            flags[name] = environment.expanded(path)
    return flags


def _budget(privacy: object) -> dict[str, Any]:
    if not isinstance(privacy, Privacy):
        raise Error(f"privacy is {privacy!r:.40}: use an nfsa.Privacy, or epsilon=")
    budget = as_budget(privacy)
    budget["metric"] = [f"{name}={ends}" for name, ends in budget.pop("metrics").items()]
    own = {"epsilon": "epsilon", "delta": "delta", "learning_rate": "lr"}
    return {own.get(name, f"dp_{name}"): value for name, value in budget.items() if value}


def plain(name: str, value: object) -> object:
    """Return a setting in Python's own types. NaN would reach a trainer as text."""
    match value:
        case bool() | np.bool_():
            return bool(value)
        case str() | os.PathLike():
            return os.fspath(value)
        case timedelta():
            return value.total_seconds()
        case Integral():
            return int(value)
        case Real() if math.isfinite(value):
            return float(value)
        case Mapping():
            return {str(key): plain(f"{name}[{key!r}]", item) for key, item in value.items()}
        case list() | tuple():
            return [plain(name, item) for item in value]
    raise Error(f"{name} is {value!r:.40}: use a finite number, text, True or False")
