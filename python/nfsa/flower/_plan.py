"""The Go core's calls for a server's privacy budget, with types. See aggregate_budget.go."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from nfsa import _core
from nfsa._core.tensor import Tensor
from nfsa._privacy import Privacy, as_budget
from nfsa.flower._native import Settings


@dataclass(frozen=True)
class Spent:
    """Go's privacy.Account of a client that was in every sum, and what that comes to."""

    account: object = None
    epsilon: float = 0.0


class Plan:
    """Go's privacy.Plan: a budget with the noise that keeps to it."""

    @staticmethod
    def of(
        privacy: Privacy,
        rounds: int,
        evaluate_every: int,
        corrupt_clients: int,
        spent: Spent | None = None,
    ) -> "Plan":
        """Return the plan for what is left of a budget after `spent`."""
        study = {
            "rounds": rounds,
            "evaluate_every": evaluate_every,
            "corrupt_clients": corrupt_clients,
        }
        about = {"budget": as_budget(privacy), "study": study, "spent": spent and spent.account}
        return Plan(_core.check("budget.plan", **about))

    def __init__(self, out: Mapping[str, Any]) -> None:
        self.raw: dict[str, Any] = out["plan"]
        self.words: str = out["words"]
        self.guarantee: str = out["guarantee"]
        self.epsilon: float = self.raw["epsilon"]
        self.rounds: int = self.raw["rounds"]
        self.evaluate_every: int = self.raw["evaluate_every"]
        self.multiplier: float = self.raw["multiplier"]
        self.metrics = list(self.raw.get("metrics", ()))

    def review(
        self, model: list[Tensor], evaluate: bool, clients: int, settings: Settings
    ) -> list[str]:
        """Return what will plainly spoil such a sum, or raise an Error if it cannot be made."""
        about = {"evaluate": evaluate, "clients": clients, "settings": asdict(settings)}
        review = _core.call("budget.review", plan=self.raw, model=model, **about)
        return list(review["warnings"] or ())

    def evaluates(self, number: int) -> bool:
        return bool(_core.call("budget.evaluates", plan=self.raw, round=number)["evaluates"])

    def skip(self, rounds: int) -> Spent:
        """Return the most that the first so many rounds can have cost."""
        return Spent(**_core.call("budget.skip", plan=self.raw, round=rounds))

    def spend(self, spent: Spent, number: int, evaluate: bool) -> Spent:
        """Return `spent` with one more sum, or raise an Error if the budget does not cover it."""
        about = {"round": number, "evaluate": evaluate, "account": spent.account}
        return Spent(**_core.call("budget.spend", plan=self.raw, **about))


def check_queries(privacy: Privacy) -> None:
    """Raise ValueError if a budget cannot cover the sum of a query."""
    _core.check("budget.queries", budget=as_budget(privacy))


def least_survivors(cohort: int, corrupt_clients: int) -> int:
    """Return the default for a cohort, and for 0 the least of any."""
    out = _core.call("budget.survivors", cohort=cohort, corrupt_clients=corrupt_clients)
    return int(out["least"])
