"""What a node's operator sets in its node config, which neither the server nor the app writes."""

import os
import re
from collections.abc import Mapping

from nfsa._errors import LocalError

_KEYS = {"nfsa-charter": "charter", "nfsa-identity": "identity", "nfsa-ledger-dir": "ledger_dir"}
_TOLD = "this node's nfsa settings are wrong, and its log says how"


def own_keys(node_config: Mapping[str, object]) -> list[str]:
    """Return the keys that are meant for nfsa, however they are spelt."""
    return [key for key in node_config if re.match(r"(?i)\W*nfsa[-_.]", str(key))]


def charter_paths(node_config: Mapping[str, object]) -> dict[str, str]:
    """Return the paths of a node under a charter, or none. Any doubt is an error."""
    paths = {}
    for key in own_keys(node_config):
        if key not in _KEYS:
            raise LocalError(f"the node config has {key!r}, which is none of {[*_KEYS]}", _TOLD)
        value = node_config[key]
        # Flower picks the app's working folder, and another folder would mean another ledger.
        if not isinstance(value, str) or not os.path.isabs(path := os.path.expanduser(value)):
            raise LocalError(f"{key} is {value!r} in the node config: give a full path", _TOLD)
        paths[_KEYS[key]] = path
    if paths and not {"charter", "identity"} <= paths.keys():
        raise LocalError("the node config needs both nfsa-charter and nfsa-identity", _TOLD)
    return paths
