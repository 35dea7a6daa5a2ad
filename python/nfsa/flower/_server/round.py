"""One round on the server: from a strategy's messages to replies that hold only the mean."""

from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from logging import INFO, WARNING
from typing import Any

from flwr.app import ArrayRecord, Message
from flwr.app import Error as ErrorReply
from flwr.common import log
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._charter import Task
from nfsa.flower._groups import PASSED, Deal
from nfsa.flower._messages import arrays
from nfsa.flower._messages.envelope import UPLOAD, cover, enclose
from nfsa.flower._messages.report import Form
from nfsa.flower._messages.task import Fields
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.exchanges import SILENT, Exchanges, Outcome, listed
from nfsa.flower._server.mean import group_stand_ins, stand_ins
from nfsa.flower._server.muster import await_nodes
from nfsa.flower._server.needs import Needs
from nfsa.flower._server.thaw import mended

_MOST_NAMED = 64
# After a survey a node keeps the model and its update in its context, which Flower limits to 2 GiB.
_MOST_SURVEYED = 750 << 20


class Round:
    """Call `send`, and give the replies to `finish`. `model` then turns into their mean.

    Without `enough`, another's loop may send `messages` itself.
    """

    def __init__(
        self,
        aggregator: Aggregator,
        needs: Needs,
        grid: Grid,
        number: int,
        messages: list[Message],
        evaluate: bool,
    ) -> None:
        self._aggregator, self._needs, self._grid, self._number = aggregator, needs, grid, number
        self._cohort = {message.metadata.dst_node_id: message for message in messages}
        if len(self._cohort) < len(messages):
            raise ValueError("the strategy sends one node two messages: it would count twice")
        self._form = Form(_model_record(messages, needs.model), needs.weight, evaluate)
        self.model = arrays.tensors_of(messages[0].content.array_records[self._form.model])
        aggregator.buffers.find_in(self.model)
        self._fields: Fields = {
            "model": self._form.model,
            "weight": self._form.weight,
            "squares": needs.equal_weights and not evaluate,
        }
        self._task: Task | None = None
        if study := aggregator.study:
            await_nodes(aggregator, grid)
        self._number = aggregator.number_of(number)
        aggregator.played = max(aggregator.played, self._number)
        lent_away = aggregator.has_lent_away(self._number)
        if study and not lent_away:
            self._task = study.task_of(messages, self._fields, self.model, self._number, evaluate)
            sites = set(study.roll.sites)
            self._cohort = {node: m for node, m in self._cohort.items() if node in sites}
        for node in aggregator.named:  # in case the strategy has sampled it all the same
            self._cohort.pop(node, None)
        self._settings = aggregator.settings_for(len(self._cohort))
        self._nodes = Exchanges(aggregator, grid, self._cohort)
        self._attempt: _native.Attempt | None = None
        self._uploads: Outcome | None = None
        self._patience = 0.0  # for a member of the committee that is still training
        self._timeout = messages[0].metadata.ttl  # of the cohort, unless `send` is told
        self._surveys = False
        self.messages: list[Message] = []
        if lent_away:
            self._give_up("the sums of queries have taken the last rounds", setup=False)
            return
        try:
            self._attempt = self._begin()
        except Error as refusal:
            self._give_up(str(refusal), setup=True)
            return
        if aggregator.budget:
            aggregator.budget.spend(self._number, evaluate)
        self.messages = list(self._cohort.values())
        own = cache(partial(cover, UPLOAD, fields={**aggregator.header, **self._fields}))
        for node, message in self._cohort.items():
            message.content = enclose(message.content, own(self._attempt.offer_for(node)))

    def _begin(self) -> _native.Attempt:
        study, budget, settings = self._aggregator.study, self._aggregator.budget, self._settings
        if study and (lack := study.roll.lack()):
            raise Error(lack)
        if len(self._cohort) < settings.min_survivors:
            raise Error(
                f"the strategy sampled {len(self._cohort)} nodes and min_survivors is "
                f"{settings.min_survivors}: sample more (min_train_nodes, min_fit_clients or their "
                "twins for evaluation)"
            )
        if grouping := self._aggregator.grouping:
            grouping.begin(len(self._cohort))
        clients = self._aggregator.most_survivors(len(self._cohort))
        if budget:
            budget.check_worthwhile()
            capped = clients == self._aggregator.enough
            budget.review(self.model, self._form.evaluate, clients, settings, capped)
        self._nodes.seat_committee()
        # Automatic ranges come from the updates without noise, and a limited client shifts weight
        # to the others. Flower's clipping allows neither, so it gets a first round's wide range.
        ranges = None if self._needs.clips else self._aggregator.ranges
        # Without ranges nothing is frozen yet, so any node reads the layout, and counting begins.
        freeze = ranges is None or self._cohort.keys() <= self._aggregator.freezers
        self._surveys = self._needs_survey(ranges)
        return self._new_attempt(settings, clients, ranges, freeze=freeze, survey=self._surveys)

    def _needs_survey(self, ranges: object) -> bool:
        aggregator, settings = self._aggregator, self._settings
        if self._form.evaluate or self._needs.clips or aggregator.budget or aggregator.groups:
            return False
        return (
            sum(t.data.nbytes for t in self.model) <= _MOST_SURVEYED
            and _native.needs_survey(self.model, ranges, settings)
            and self._nodes.all_read_surveys(settings.min_survivors)
        )

    def _after_survey(self, peaks: object, survivors: list[int]) -> tuple[_native.Attempt, Outcome]:
        """Return the sum of the survivors' updates, and what became of them in it."""
        nodes = Exchanges(self._aggregator, self._grid, {n: self._cohort[n] for n in survivors})
        nodes.seat_committee()
        ranges = self._aggregator.ranges
        second = self._new_attempt(self._settings, len(survivors), ranges, freeze=True, peaks=peaks)
        uploads = nodes.surveyed_uploads(second, self._timeout)
        self._nodes.failures |= nodes.failures
        return second, uploads

    def _begin_second(self, first: bytes, mean: _native.Mean, survivors: int) -> _native.Attempt:
        settings = replace(self._settings, min_survivors=survivors)
        more = {"freeze": True, "only": mean.thawed, "first": first}
        return self._new_attempt(settings, survivors, mean.ranges, **more)

    def _new_attempt(
        self, settings: _native.Settings, clients: int, ranges: object, **more: Any
    ) -> _native.Attempt:
        committee, budget = self._aggregator.committee, self._aggregator.budget
        groups = self._aggregator.groups
        begin = partial(Deal, groups, self._cohort) if groups else _native.Attempt
        return begin(
            run=str(self._grid.run.run_id),
            number=self._number,
            model=self.model,
            evaluate=self._form.evaluate,
            clients=clients,
            ranges=ranges,
            settings=replace(settings, threshold=committee.threshold),
            plan=budget and budget.plan.raw,
            norm=budget and budget.norm,
            expected=self._aggregator.expected.get(self._form.evaluate, ()),
            **more,
            **self._aggregator.seating(self._task),
        )

    def send(self, timeout: float) -> Iterable[Message]:
        """Send the messages, and return the replies that `finish` has yet to see."""
        aggregator = self._aggregator
        if self._attempt is None:
            return []
        self._timeout = timeout
        if aggregator.enough is None:
            return self._grid.send_and_receive(self.messages, timeout=timeout)
        busy, self._patience = aggregator.post.busy(self._grid), timeout
        self._uploads = uploads = self._nodes.first_uploads(
            self._attempt, aggregator.enough, timeout
        )
        if uploads.late:
            text = "nfsa: %d uploads are enough, so %d clients are left out"
            log(INFO, text, len(uploads.taken), len(uploads.late))
        if not self._form.evaluate:
            aggregator.lateness.record(self._cohort, uploads.late | uploads.silent, busy)
            aggregator.post.needed = len(uploads.taken) < self._settings.min_survivors
        return []

    def finish(self, replies: Iterable[Message]) -> list[Message]:
        """Return what the strategy may see: the mean, and an error for each client that failed."""
        if self._attempt is None:
            return self._all_failed()
        with ExitStack() as attempts:
            attempt = attempts.enter_context(closing(self._attempt))
            uploads = self._uploads or self._nodes.all_uploads(attempt, replies)
            errors = self._errors(uploads)
            try:
                mean = self._unmask(attempt, uploads, len(errors))
                if self._surveys:
                    attempt, second = self._after_survey(mean.peaks, uploads.taken)
                    attempts.callback(attempt.close)
                    silent, notices = uploads.silent | second.silent, uploads.notices
                    uploads = replace(second, silent=silent, notices=notices + second.notices)
                    errors = self._errors(uploads)
                    mean = self._unmask(attempt, uploads, len(errors))
                survivors = uploads.taken
                if mean.thawed and not self._aggregator.study:  # a charter allows one sum a round
                    begin = partial(self._begin_second, attempt.offer, mean, len(survivors))
                    cohort = {node: self._cohort[node] for node in survivors}
                    mean = mended(mean, begin, self._aggregator, self._grid, cohort)
                self._note(mean, int(mean.weight) if isinstance(attempt, Deal) else len(survivors))
            except Error as refusal:
                self._fail(str(refusal))
                return self._all_failed()
            about = self._form, self._needs, self._aggregator.warn
            if isinstance(attempt, Deal):
                contents = group_stand_ins(attempt, mean, *about)
            else:
                contents = dict(
                    zip(survivors, stand_ins(mean, len(survivors), *about), strict=False)
                )
        if not self._form.evaluate:
            skipped = {*mean.thawed, *mean.wrapped, *mean.drowned}
            self._aggregator.momentum.pause(self._needs.optimizers, mean.tensors, skipped)
            self._aggregator.buffers.exempt(self._needs.optimizers, mean.tensors)
            self.model = mean.tensors
        return [*(Message(c, reply_to=self._cohort[node]) for node, c in contents.items()), *errors]

    def _errors(self, uploads: Outcome) -> list[Message]:
        errors = [self._error(node, reason) for node, reason in self._nodes.failures.items()]
        if self._needs.silence_fails:
            return errors + [self._error(node, SILENT) for node in uploads.silent]
        return errors + uploads.notices

    def _unmask(self, attempt: _native.Attempt, uploads: Outcome, failures: int) -> _native.Mean:
        try:
            self._check_survivors(len(uploads.taken), failures)
            mean = self._nodes.unmask(attempt, uploads.silent, self._patience)
        finally:  # to leave a failed deal out would be to pick the evidence
            if isinstance(attempt, Deal) and (grouping := self._aggregator.grouping):
                grouping.record(attempt, self._number, self._form.evaluate)
        if isinstance(attempt, Deal) and self._needs.each_group and not self._form.evaluate:
            attempt.check_quorum(self._aggregator.groups, len(self._aggregator.named))
            passed = sum(group.verdict == PASSED for group in attempt.groups())
            if passed < (least := self._needs.least_groups):
                raise Error(f"{passed} groups have passed, and the strategy needs {least}")
        return mean

    def _check_survivors(self, survivors: int, failures: int) -> None:
        least = self._settings.min_survivors
        if survivors < least:
            raise Error(
                f"{survivors} of {len(self._cohort)} clients uploaded and min_survivors is {least}"
            )
        if self._form.evaluate:
            return
        # A sum that is unmasked and then discarded could be held against the next round's.
        needs = self._needs
        if failures and needs.everyone:
            raise Error(f"{failures} clients failed, and the strategy accepts no failures")
        if survivors / (survivors + failures) < needs.completion:
            raise Error(f"{failures} clients failed, which is more than the strategy accepts")
        if needs.cohort not in (None, survivors):
            raise Error(
                f"{survivors} clients uploaded, and the privacy accountant needs exactly "
                f"num_sampled_clients, which is {needs.cohort}"
            )

    def _note(self, mean: _native.Mean, survivors: int) -> None:
        if mean.limited and self._needs.clips:
            raise Error(
                f"{mean.limited} clients exceeded the range, so the noise would not cover the "
                "others' weight: raise fixed_range, or leave it out"
            )
        log(INFO, "nfsa: unmasked the sum of %d of %d clients", survivors, len(self._cohort))
        if mean.limited:
            text = "nfsa: this mean is not FedAvg: %d clients lowered their weight to fit a bound"
            log(WARNING, text, mean.limited)
        if mean.coarse:
            log(WARNING, "nfsa: these arrays changed too little for their bound: %s", mean.coarse)
        for why, names in (
            ("their compact sum outgrew its range, which is now wider", mean.wrapped),
            ("rounding noise drowned their mean, and their range is now narrower", mean.drowned),
            ("the sum left them out as frozen, and a client has changed them", mean.thawed),
        ):
            if names:
                text = "nfsa: these arrays keep their values in round %d, since %s: %s"
                log(WARNING, text, self._number, why, names[:_MOST_NAMED])
        self._aggregator.warn(
            "not every client shares these arrays. Each is the mean over those that do, or stays "
            "as it was, and all clients still receive it",
            mean.partial_tensors,
        )
        self._aggregator.make_room(mean, self._form.evaluate)
        self._aggregator.proven = True
        if study := self._aggregator.study:
            study.roll.end_sum(failed=False)
        if self._form.evaluate:
            return
        self._aggregator.ranges = mean.ranges
        if (budget := self._aggregator.budget) and (noised := mean.noised):
            budget.norm, budget.failures = noised.norm, 0
            self._aggregator.buffers.add(noised.variances or ())
            text = "nfsa: the clipping norm was %.4g, and the noise in each value is about %.4g"
            log(INFO, text, noised.clip, noised.deviation)
            if noised.warning:
                log(WARNING, "nfsa: %s", noised.warning)

    def _fail(self, reason: str) -> None:
        """Give up a sum whose tasks went out. Under a budget, the nodes have paid for it."""
        setup = bool(self._nodes.modless)
        setup |= len(self._cohort.keys() - self._nodes.outdated) < self._settings.min_survivors
        if budget := self._aggregator.budget:
            budget.failures += not self._form.evaluate
            setup |= len(self._cohort.keys() - self._nodes.refusers) < self._settings.min_survivors
        self._give_up(reason, setup)

    def _give_up(self, reason: str, setup: bool) -> None:
        """Skip the round, or stop a run that is set up so that every round would be skipped."""
        reason += listed(self._nodes.failures)
        if study := self._aggregator.study:
            study.roll.end_sum(failed=True)
        if setup and not self._aggregator.proven:
            raise Error(f"secure aggregation cannot start: {reason}")
        what = "the evaluation of round" if self._form.evaluate else "round"
        log(WARNING, "nfsa: %s %d is skipped: %s", what, self._number, reason)

    def _all_failed(self) -> list[Message]:
        return [self._error(node, "the round was skipped") for node in self._cohort]

    def _error(self, node: int, reason: str) -> Message:
        return Message(ErrorReply(ErrorCode.UNKNOWN, reason), reply_to=self._cohort[node])


def _model_record(messages: list[Message], preferred: str) -> str:
    """Return the name of the record that holds the model, which every message must share."""
    records = messages[0].content.array_records
    name = next(iter(records)) if len(records) == 1 else preferred
    model = records.get(name, ArrayRecord())
    if not any(array.data for array in model.values()):
        raise ValueError(
            "the strategy's messages hold no model, and clients upload their change to one: "
            "start from initial arrays (initial_parameters in the legacy API)"
        )
    items = [*model.items()]
    for message in messages:
        other = message.content.get(name)
        if other is not model and (not isinstance(other, ArrayRecord) or [*other.items()] != items):
            raise ValueError("the strategy sends nodes different models, which cannot be summed")
    return name
