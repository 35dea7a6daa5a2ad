"""A server's charter: the settings that it fixes, and the tasks that it allows."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from logging import INFO
from typing import Any

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import log

from nfsa._core.tensor import Tensor
from nfsa._privacy import Privacy
from nfsa.flower._charter import Charter, Task
from nfsa.flower._messages.envelope import CHARTERED
from nfsa.flower._messages.task import Fields, task_of
from nfsa.flower._server.roll import Roll


class Study:
    """One run under a charter.

    Attributes:
        header: The fields of every request.
        spent: The rounds of earlier runs. Flower's round 1 is the one after them.
        begun: The nodes have said how many those are.
    """

    def __init__(self, path: object) -> None:
        text = os.fspath(path) if isinstance(path, os.PathLike) else path
        if not isinstance(text, str) or not text.strip():
            raise ValueError(f"charter is {path!r}: give the path of its file")
        self.charter = Charter(text)
        self.roll = Roll(self.charter)
        self.header: Fields = {"version": CHARTERED, "charter": self.charter.fingerprint}
        self.spent = 0
        self.begun = False

    def agree(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options with the charter's filled in, or refuse one that contradicts it."""
        if options.get("committee") is not None:
            raise ValueError(
                f"committee is {options['committee']!r}, but the charter has its own "
                f"{self.charter.decryptors} members, by name: leave committee out"
            )
        fixed = asdict(self.charter.settings)
        fixed |= {"decryptors": self.charter.decryptors, "buffers": self.charter.buffers}
        fixed |= {"groups": self.charter.groups, "max_attackers": self.charter.max_attackers}
        agreed = dict(options)
        binding = {"bits", "fixed_range", "compact", "groups"}  # even where the charter has none
        if (privacy := options.get("privacy")) is not None:
            if not isinstance(privacy, Privacy):
                raise TypeError(f"privacy is {privacy!r}: leave it to the charter")
            self.charter.check_privacy(privacy)
        if plan := self.charter.plan:
            agreed["privacy"] = plan
            fixed["corrupt_clients"] = self.charter.corrupt_clients
            fixed["evaluate_every"] = plan.evaluate_every if plan.metrics else 0
            binding = set(fixed) - {"buffers"}
        for name, value in fixed.items():
            if not value and name not in binding:  # the charter leaves it to the server
                continue
            given = options.get(name)
            if given is not None and (list(given) if isinstance(given, tuple) else given) != value:
                raise ValueError(
                    f"{name} is {given!r}, but the charter has {value or 'none'}: leave {name} out"
                )
            agreed[name] = value if name == "corrupt_clients" else value or None
        return agreed

    def announce(self, prefix: str) -> None:
        """Log the fingerprint and the guarantee."""
        log(INFO, "%sCharter: %s", prefix, self.charter.fingerprint)
        log(INFO, "%s%s", prefix, self.charter.guarantee)

    def task_of(
        self,
        messages: Sequence[Message],
        fields: Fields,
        model: list[Tensor],
        number: int,
        evaluate: bool,
    ) -> Task:
        """Put the charter's config into the messages, or refuse what the sites would."""
        for message in messages:
            message.content = self._with_config(message.content)
        task = task_of(messages[0].metadata, fields, messages[0].content)
        self.charter.check_task(task, model, number, evaluate)
        for message in messages[1:]:
            other = task_of(message.metadata, fields, message.content)
            if other != task:
                raise ValueError(
                    f"the strategy's messages differ between nodes in {_difference(task, other)}, "
                    "and under a charter all sites of a sum are told the same: put what is a "
                    "site's own into its node config"
                )
        return task

    def _with_config(self, content: RecordDict) -> RecordDict:
        """Return a copy, since strategies share their records with the user and across rounds."""
        filled = RecordDict(dict(content))
        for name, record in content.config_records.items():
            missing = {k: v for k, v in self.charter.config.items() if k not in record}
            filled[name] = ConfigRecord({**record, **missing})
        return filled


def _difference(task: Task, other: Task) -> str:
    ours, theirs = task.header + task.records, other.header + other.records
    odd = [item for item in ours + theirs if item not in ours or item not in theirs]
    return repr(odd[0]["name"]) if odd else "their arrays, or the order of their records"
