"""An upload under a privacy budget: clipped, with noise, and alike whatever becomes of the app.

Every reason to refuse is settled before any record is worked on. After that the node sends its
noise, with a contribution or without one.
"""

import copy
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from logging import ERROR, INFO
from typing import Any

from flwr.app import Context, Metadata
from flwr.common import log

from nfsa._core import Handle
from nfsa._core.examples import ExampleClipper, in_task
from nfsa._core.tensor import Tensor
from nfsa._errors import Error, Unsuited
from nfsa.flower import _native
from nfsa.flower._messages import arrays, metrics
from nfsa.flower._messages.envelope import Envelope
from nfsa.flower._node import state
from nfsa.flower._node.handlers import App
from nfsa.flower._node.on_time import Late, on_time
from nfsa.flower._node.upload import begin_task, for_app, run_app

TrainerFn = Callable[[Context], ExampleClipper]

_WRAPPED = (
    "under a privacy budget the whole app must run inside the mod, which a wrapper around it "
    "prevents: put nfsa_mod or the NFSAMod itself into ClientApp(mods=...)"
)
_NO_METHOD = (
    "the run protects single examples, and this node's trainer does not declare that it clips by "
    "example: it has no method clip_examples"
)


@dataclass(frozen=True)
class Site:
    """What a node brings to a private sum.

    Attributes:
        arrived: The message's time.monotonic().
        wary: The node has a charter or limits of its own, so it does not trust the server.
    """

    app: App
    trainer: TrainerFn | None
    upload_after: float
    arrived: float
    wary: bool

    def check(self, offer: _native.Offer, sent: Metadata) -> None:
        """Refuse a sum that this node cannot serve, before anything is spent on it."""
        if offer.private is None:
            if self.upload_after:
                raise Error("this node uploads at a fixed time, which needs a privacy budget")
        elif not self.app.whole:
            raise Error(_WRAPPED)
        elif offer.private.by_example and self.trainer is None:
            raise Error(
                "the run protects single examples, and this node has no trainer that clips by "
                "example: give it NFSAMod(trainer=lambda context: nfsa.torch.Trainer(...))"
            )
        elif not offer.private.by_example and self.app.unfit:
            raise Error(self.app.unfit)
        elif self.upload_after >= sent.ttl:
            raise Error(
                f"this node uploads {self.upload_after:g} s after a message, whose ttl is "
                f"{sent.ttl:g} s"
            )


class PrivateUpload:
    """One node's part in one private sum."""

    def __init__(self, site: Site, offer: _native.Offer, context: Context) -> None:
        assert offer.private is not None
        self._site, self._offer, self._sum = site, offer, offer.private
        self._context = context
        self._given_up = False

    def make(self, spend: Callable[[], float], clip: Callable[[Context], Handle]) -> bytes:
        """Return the upload of what `clip` gets from the app.

        `spend` puts it on record, and returns the node's epsilon.
        """
        text = "nfsa_mod: with round %d this node has spent epsilon %.4g. The run has %s"
        log(INFO, text, self._offer.number, spend(), self._sum.budget)
        # Later replies depend on the run config and on the mod's records, so the app gets a copy.
        lent, after = copy.deepcopy(self._context), self._site.upload_after
        work = partial(self._contribute, clip, lent)
        try:
            contribution = on_time(work, self._site.arrived + after) if after else work()
        except Late:
            self._give_up(f"the app needs longer than upload_after, {after:g} s")
            return self._offer.upload_private(None)
        state.take_back(lent, self._context)
        return self._offer.upload_private(contribution)

    def _contribute(self, clip: Callable[[Context], Handle], context: Context) -> Handle | None:
        """Return the clipped contribution or, if anything goes wrong, none."""
        try:
            with self._site.app.lifespan(context):
                return clip(context)
        except KeyboardInterrupt:
            raise
        except Error as error:
            # A server can provoke this refusal, and it shows that the data has loaded, and in time.
            if self._sum.by_example and isinstance(error, Unsuited) and not self._site.wary:
                raise
            self._give_up(str(error))
        except BaseException as error:  # sys.exit too
            self._give_up("the ClientApp failed", error)
        return None

    def _give_up(self, reason: str, cause: BaseException | None = None) -> None:
        """Log the first reason. An app that was late fails once more, on the closed offer."""
        if not self._given_up:
            self._given_up = True
            text = "nfsa_mod: sending noise alone, and the server cannot tell: %s"
            log(ERROR, text, reason, exc_info=cause)


class Training:
    """The training or evaluation that a private sum asks for. It has not run yet."""

    def __init__(
        self,
        site: Site,
        offer: _native.Offer,
        model: list[Tensor],
        envelope: Envelope,
        sent: Metadata,
        context: Context,
    ) -> None:
        assert offer.private is not None
        self._site, self._offer, self._sum = site, offer, offer.private
        self._model, self._context = model, context
        self._form = begin_task(offer, envelope, sent, context)
        self._message = for_app(sent, envelope, context)

    def upload(self, spend: Callable[[], float]) -> bytes:
        clip = self._by_example if self._sum.by_example else self._by_client
        return PrivateUpload(self._site, self._offer, self._context).make(spend, clip)

    def _by_client(self, context: Context) -> Handle:
        report = self._form.read(run_app(self._message, context, self._site.app.call))
        if not report.weight > 0:
            raise Error("the app has no examples: its num-examples is not above 0")
        numbers = metrics.declarable(report.metrics)
        if report.loss is not None:
            numbers["loss"] = float(report.loss)
        update = [] if report.arrays is None else arrays.as_update(report.arrays, self._model)
        return self._offer.clip(update, numbers)

    def _by_example(self, context: Context) -> Handle:
        assert self._site.trainer is not None
        outside = in_task.set(True)
        try:
            trainer = self._site.trainer(context)
        finally:
            in_task.reset(outside)
        if trainer is None:
            raise Error("the function that the mod has as trainer returned None")
        if not callable(getattr(trainer, "clip_examples", None)):
            raise Unsuited(_NO_METHOD, told=_NO_METHOD)
        records = self._message.content.config_records.values()
        config: dict[str, Any] = {key: value for r in records for key, value in r.items()}
        # Under a known seed, one more example would change what dropout does to all after it.
        config |= {"server-round": self._offer.number, "task-seed": secrets.randbits(32)}
        names = _names_for(trainer, [t.name for t in self._model], config)
        parameters = {names[t.name]: t.numpy().copy() for t in self._model}
        examples = trainer.clip_examples(parameters, config, self._sum.step)
        return self._offer.clip_examples(examples, {own: name for name, own in names.items()})


def _names_for(trainer: object, names: list[str], config: dict[str, Any]) -> dict[str, str]:
    """Map the message's names to the trainer's. They differ for a list, as in the legacy API."""
    if names == [str(i) for i in range(len(names))] and hasattr(trainer, "get_parameters"):
        own = list(trainer.get_parameters(config))
        if len(own) != len(names):
            raise Unsuited(f"the model lists {len(names)} arrays, and the trainer has {len(own)}")
        return dict(zip(names, own, strict=True))
    return {name: name for name in names}
