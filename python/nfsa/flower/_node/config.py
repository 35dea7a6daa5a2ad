"""What a node's operator sets in its node config, which neither the server nor the app writes."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

from nfsa import _checks, _core
from nfsa._errors import LocalError
from nfsa._privacy import as_unit
from nfsa.flower._native import Cap

_PATHS = {"nfsa-charter": "charter", "nfsa-identity": "identity", "nfsa-ledger-dir": "ledger_dir"}
_LIMITS = ("nfsa-max-epsilon", "nfsa-max-delta", "nfsa-dp-unit", "nfsa-upload-after")
_KEYWORDS = ("max_epsilon", "max_delta", "dp_unit", "upload_after")  # NFSAMod's names for those
_OWN = re.compile(r"(?i)\W*nfsa[-_.]")
_TOLD = "this node's nfsa settings are wrong, and its log says how"
_LONGEST = 7 * 24 * 3600  # seconds until an upload


@dataclass(frozen=True)
class Limits:
    """What a node insists on for privacy. With any of it, all that it sends has noise."""

    caps: tuple[Cap, ...] = ()
    upload_after: float = 0

    @staticmethod
    def of(settings: Mapping[str, object], names: tuple[str, ...] = _KEYWORDS) -> "Limits":
        """Read the settings of a mod or of a node config, or raise ValueError."""
        epsilon, delta, unit, after = names
        given = {name: settings[name] for name in names if settings.get(name) is not None}
        if not given:
            return Limits()
        wait = _checks.positive(after, given[after]) if after in given else 0
        if wait > _LONGEST:
            raise ValueError(f"{after} is {wait:g}: give seconds, up to {_LONGEST}")
        if epsilon not in given:
            if idle := given.keys() & {delta, unit}:
                raise ValueError(f"{min(idle)} has no effect without {epsilon}: give that too")
            return Limits((), wait)
        cap = Cap(
            epsilon=_checks.positive(epsilon, given[epsilon]),
            delta=_checks.positive(delta, given[delta]) if delta in given else 0,
            unit=as_unit(unit, given.get(unit, "client")),
        )
        return Limits((cap,), wait).checked()

    def checked(self) -> "Limits":
        if self.caps:
            _core.check("cap.check", caps=[vars(cap) for cap in self.caps])
        return self

    def __bool__(self) -> bool:
        return bool(self.caps or self.upload_after)


@dataclass(frozen=True)
class NodeConfig:
    """A node's own settings.

    Attributes:
        charter: The paths that a charter needs, or none.
        ledger_dir: The folder of its ledgers, if it names one.
        limits: Those of the node config and of the mod, which all hold.
    """

    charter: dict[str, str]
    ledger_dir: str
    limits: Limits

    @staticmethod
    def of(node_config: Mapping[str, object], mods: Limits) -> "NodeConfig":
        """Read a node config, and add the mod's limits. Any doubt is an error."""
        try:
            return _read(node_config, mods)
        except ValueError as error:
            raise LocalError(str(error), _TOLD) from None


def own_keys(node_config: Mapping[str, object]) -> list[str]:
    """Return the keys that are meant for nfsa, however they are spelt."""
    return [key for key in node_config if _OWN.match(str(key))]


def _read(node_config: Mapping[str, object], mods: Limits) -> NodeConfig:
    if not (keys := own_keys(node_config)) and not mods:
        return NodeConfig({}, "", mods)
    if odd := [key for key in keys if key not in (*_PATHS, *_LIMITS)]:
        raise ValueError(f"the node config has {odd[0]!r}, which is none of {[*_PATHS, *_LIMITS]}")
    paths = {_PATHS[key]: _path(key, node_config[key]) for key in keys if key in _PATHS}
    own = Limits.of(node_config, _LIMITS)
    limits = Limits(own.caps + mods.caps, own.upload_after or mods.upload_after).checked()
    ledger_dir = paths.get("ledger_dir", "")
    if limits.caps and not paths.keys() & {"charter", "identity"}:
        if not ledger_dir:
            raise ValueError(
                "a node with a max_epsilon counts on disk what it spends: name a lasting folder "
                "of its own with nfsa-ledger-dir in its node config"
            )
        return NodeConfig({}, ledger_dir, limits)
    if paths and not {"charter", "identity"} <= paths.keys():
        raise ValueError(
            "the node config needs both nfsa-charter and nfsa-identity or, for a ledger without a "
            "charter, nfsa-max-epsilon"
        )
    return NodeConfig(paths, ledger_dir, limits)


def _path(key: str, value: object) -> str:
    # Flower picks the app's working folder, and another folder would mean another ledger.
    if not isinstance(value, str) or not os.path.isabs(path := os.path.expanduser(value)):
        raise ValueError(f"{key} is {value!r} in the node config: give a full path")
    return path
