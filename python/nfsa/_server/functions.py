"""`serve` and `simulate`."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from nfsa import _checks
from nfsa._core.job import Event
from nfsa._core.tensor import Tensor
from nfsa._core.ties import with_twins
from nfsa._errors import Error
from nfsa._node.adapt import check_arrays
from nfsa._server import result, start
from nfsa._server.crew import Crew, all_torch, by_name
from nfsa._server.hooks import Evaluate, Hooks, OnRound, Strategy
from nfsa._server.keywords import as_flags
from nfsa._server.model import Arrays, FirstModel, tensors
from nfsa._server.result import Result

if TYPE_CHECKING:
    from nfsa._node.join import AnyClient, Values


def serve(
    model: Any = None,
    *,
    strategy: Strategy | str | None = None,
    evaluate: Evaluate | None = None,
    on_round: OnRound | None = None,
    arrays: Literal["numpy", "torch"] | None = None,
    progress: bool = True,
    **settings: Any,
) -> Result:
    """Run the server for clients that join it, and return when the run is over.

        done = nfsa.serve(net.state_dict(), listen=":8443", charter="study.charter")

    Your code runs on the calling thread. An exception from it, or Ctrl-C, stops the run and is
    raised here. Every finished round is saved, and `out=..., resume=True` goes on after the last.

    Args:
        model: The first model: a dict or list of arrays, a state_dict, a PyTorch module, or the
            path of a safetensors or .npz file or of a Hugging Face folder. It is not changed. By
            default a client gives one.
        strategy: The name of a built-in one, such as "fedadam", or a `Strategy`.
        evaluate: `evaluate(model)` returns a dict of metrics, from the server's own data. It takes
            the place of the clients' evaluation, in the history and for `best`.
        on_round: `on_round(report, model)` is called once each round is saved, with its line of the
            history. It may raise `nfsa.Stop` to end the run there.
        arrays: What kind of arrays your code gets. The default is the first model's, or NumPy's.
        progress: Whether to print the run's progress.
        settings: The flags of `nfsa serve`, such as `rounds=20`, `min_clients=3`, `enough=4`,
            `best="accuracy"` or `set={"lr": 0.1}`. A time is in seconds, or text such as "2h".
            `privacy=nfsa.Privacy(8)` may stand for the flags of a budget.

    Raises:
        Error: A setting is wrong, or the run failed.
    """
    first = FirstModel.of(model)
    torch = first.is_torch if arrays is None else check_arrays(arrays) == "torch"
    return _run(first, torch, None, strategy, evaluate, on_round, progress, settings)


def simulate(
    clients: Iterable[AnyClient] | Mapping[str, AnyClient],
    model: Any = None,
    *,
    strategy: Strategy | str | None = None,
    evaluate: Evaluate | None = None,
    on_round: OnRound | None = None,
    arrays: Literal["numpy", "torch"] | None = None,
    progress: bool = True,
    threads: int | None = None,
    names: Iterable[str] | None = None,
    node_config: Values | None = None,
    run_config: Values | None = None,
    **settings: Any,
) -> Result:
    """Run the real server, clients and decryptors in this process, over loopback.

        done = nfsa.simulate([Site(1), Site(2), Site(3)], rounds=5)

    It takes the arguments of `serve`, and also `dropout`, `decryptor_dropout` and `chartered` as
    `fl-server simulate` does, and `free_config` and `verify` for that charter.

    Args:
        clients: A list of what `join` takes as a client, or a dict of them by name. A Flower app
            may stand in it many times, and gets "partition-id" and "num-partitions" as in Flower.
        arrays: As for `serve`, and also for the clients that are plain objects.
        threads: How many clients work at once. By default they take turns on the calling thread,
            and with `enough` each has a thread. A late one may then still be at work on return.
        names: As for `join`. The default is the order of the model, if that is a state_dict.
        node_config: As for `join`, for all clients.
        run_config: As for `join`, for all clients.
    """
    first, named = FirstModel.of(model), by_name(clients)
    if arrays is None:
        arrays = "torch" if first.is_torch or all_torch(named.values()) else "numpy"
    if names is None and isinstance(first.arrays, OrderedDict):  # A plain dict may be sorted.
        names = first.arrays
    try:
        threads = None if threads is None else _checks.count("threads", threads, least=1)
    except ValueError as error:
        raise Error(str(error)) from None
    torch = check_arrays(arrays) == "torch"
    crew = Crew(named, threads, first.arrays or {}, arrays, names, node_config, run_config)
    try:
        return _run(first, torch, crew, strategy, evaluate, on_round, progress, settings)
    except Error as error:
        raise error from error.__cause__ or crew.first_failure()
    finally:
        crew.close()


def _run(
    first: FirstModel,
    torch: bool,
    crew: Crew | None,
    strategy: Strategy | str | None,
    evaluate: Evaluate | None,
    on_round: OnRound | None,
    progress: bool,
    settings: dict[str, Any],
) -> Result:
    if settings.get("init") is not None and (first.path or first.arrays):
        raise Error("the first model is given twice, as the model and as init: keep one")
    if first.path is not None:
        settings["init"] = first.path
    if isinstance(strategy, str):
        settings["strategy"], strategy = strategy, None
    view = partial(first.view, torch=torch)

    def whole(model: Iterable[Tensor]) -> Arrays:
        return with_twins(view(model), crew.states() if crew else ())

    hooks = Hooks(strategy, evaluate, on_round, view, whole, crew.begin if crew else None)

    def handle(event: Event) -> None:
        if crew:
            crew.take(event)
        if event["question"]:
            hooks.answer(event)

    folder = start.run(
        ["simulate" if crew else "serve"],
        handle,
        keywords=as_flags(settings),
        model=tensors(first.arrays or {}, "the model"),
        clients=crew and crew.declared,
        quiet=not progress,
        **hooks.declared,
    )
    return result.read(Path(folder), whole)
