"""Secure aggregation for a ServerApp that is built on a `server_fn`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn, cast

from flwr.app import Context
from flwr.server import Server, ServerAppComponents
from flwr.server.server import init_defaults
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy

from nfsa import _checks
from nfsa.flower._server.legacy import LegacyRun
from nfsa.flower._server.options import Options, check_names
from nfsa.flower._server.server import run_server

if TYPE_CHECKING:
    from typing_extensions import Unpack

_COMPONENTS = {"server", "config", "strategy", "client_manager"}


class SecureServerApp(ServerApp):
    """A `ServerApp` whose strategy sees only the mean of the updates. Nodes need `nfsa_mod`.

        app = SecureServerApp(server_fn=server_fn)

    The settings' values are checked when a run starts, since nodes may import the same module.

    Args:
        server_fn: The function from the run's Context to its `ServerAppComponents`.
        settings_fn: A function from the run's Context to more of the keywords below, for those
            that depend on the run. It is called after `server_fn`.
        timeout: As for `NFSAWorkflow`.
        needs_only_mean: As for `SecureStrategy`. It also accepts a `Server` with its own `fit` or
            `fit_round`, on your word that it works on one result that holds the mean.
        mask_evaluation: As for `SecureStrategy`.
        **options: As for `SecureStrategy`.
    """

    def __init__(
        self,
        *,
        server_fn: Callable[[Context], ServerAppComponents],
        settings_fn: Callable[[Context], Mapping[str, Any]] | None = None,
        timeout: float | None = None,
        needs_only_mean: bool = False,
        mask_evaluation: bool = False,
        **options: Unpack[Options],
    ) -> None:
        """Check the functions, and the names of the settings."""
        super().__init__()
        _check_function("server_fn", server_fn)
        if settings_fn is not None:
            _check_function("settings_fn", settings_fn)
        _check_names(options)
        own = {"needs_only_mean": needs_only_mean, "mask_evaluation": mask_evaluation}
        given = {**options, **{name: on for name, on in own.items() if on}, "timeout": timeout}
        self._settings = {name: value for name, value in given.items() if value is not None}
        self._components_fn, self._settings_fn = server_fn, settings_fn
        self._latest: LegacyRun | None = None
        super().main()(self._run)

    @property
    def named_nodes(self) -> dict[int, int]:
        """As for `SecureStrategy`, in the latest run."""
        return self._latest.aggregator.named if self._latest else {}

    def main(self) -> NoReturn:
        """Refuse a main function, which would run in place of the secure rounds."""
        raise ValueError(
            "SecureServerApp runs its server_fn, and takes no main function: for @app.main(), use "
            "Flower's ServerApp with SecureStrategy or NFSAWorkflow"
        )

    def _run(self, grid: Grid, context: Context) -> None:
        parts = self._components_fn(context)
        _check_components(parts)
        settings = self._settings_for(context)
        vouched = settings.pop("needs_only_mean", False)
        masked = settings.pop("mask_evaluation", False)
        if (timeout := settings.pop("timeout", None)) is not None:
            timeout = _checks.positive("timeout", timeout)
        # Flower's Server, unlike its workflow, takes a client that times out for a failure.
        run = LegacyRun(cast(Options, settings), timeout, vouched, silence_fails=True)
        server, config = init_defaults(
            parts.server, parts.config, parts.strategy, parts.client_manager
        )
        if not vouched:
            _check_server(server)
        self._latest = run
        run_server(server, config, run, masked, grid, context)

    def _settings_for(self, context: Context) -> dict[str, Any]:
        more = self._settings_fn(context) if self._settings_fn else {}
        if not isinstance(more, Mapping):
            raise TypeError(
                f"settings_fn returned a {type(more).__name__}: return a dict of keywords, such as "
                '{"enough": context.run_config["enough"]}'
            )
        _check_names(more)
        if twice := sorted(self._settings.keys() & more.keys()):
            raise ValueError(f"{twice[0]} is both a keyword and in settings_fn: give it once")
        for name in ("needs_only_mean", "mask_evaluation"):
            if not isinstance(more.get(name, False), bool):  # a run config's "false" would be true
                raise ValueError(f"{name} is {more[name]!r}: it must be True or False")
        return {**self._settings, **more}


def _check_function(name: str, function: Any) -> None:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of the run's Context alone: def {name}(context: Context)"
        ) from None


def _check_names(settings: Mapping[str, object]) -> None:
    for name in settings:
        if name in _COMPONENTS:
            raise TypeError(f"{name} belongs in the ServerAppComponents that server_fn returns")
    check_names(settings, own=("timeout", "needs_only_mean", "mask_evaluation"))


def _check_components(parts: object) -> None:
    if not isinstance(parts, ServerAppComponents):
        raise TypeError(
            f"server_fn returned a {type(parts).__name__}: return ServerAppComponents(...)"
        )
    if parts.server is not None and not isinstance(parts.server, Server):
        raise TypeError(
            f"the server is a {type(parts.server).__name__}, whose rounds cannot be masked: give "
            "an instance of flwr.server.Server or of a subclass"
        )
    strategy: object = parts.server.strategy if parts.server else parts.strategy
    if isinstance(strategy, Strategy):
        raise TypeError(
            f"strategy {type(strategy).__name__} is for the Message API: give server_fn one from "
            "flwr.server.strategy, or use SecureStrategy in Flower's ServerApp"
        )


def _check_server(server: Server) -> None:
    for method in ("fit", "fit_round"):
        if method in vars(server) or getattr(type(server), method) is not getattr(Server, method):
            raise ValueError(
                f"server {type(server).__name__} has its own {method}, which may need each "
                "client's update, and secure aggregation hides those: pass needs_only_mean=True if "
                "it leaves the rounds to super(), as one that only logs or saves the results does"
            )
