"""What a run has left in its folder."""

import html
import json
from dataclasses import dataclass, field
from pathlib import Path

from nfsa import _core
from nfsa._server.hooks import Report
from nfsa._server.model import Arrays, View


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A run that is over. A notebook displays it as its report, with the curves.

    Attributes:
        model: The last model.
        best: The best one, if `best` or `stop_after` was given and an evaluation had that metric.
        history: A dict for each round, those before a resume too. docs/spec/run-folder.md lists
            the keys, such as "round", "clients", "loss" and "accuracy".
        folder: The run's folder, which has all this as files.
    """

    model: Arrays
    best: Arrays | None
    history: list[Report]
    folder: Path
    _page: str | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        last = self.history[-1] if self.history else {}
        scores = "".join(f", {key} {last[key]:.4g}" for key in ("accuracy", "loss") if key in last)
        if failed := sum(line["status"] != "ok" for line in self.history):
            scores += f", {failed} failed"
        return f"<nfsa.Result: round {last.get('round', 0)}{scores}, in {self.folder}>"

    def _repr_html_(self) -> str | None:
        # A frame keeps the page's style out of the notebook. The page has no script.
        style = "width: 100%; height: 820px; border: 0"
        page = self._page and html.escape(self._page)
        return page and f'<iframe sandbox title="nfsa" style="{style}" srcdoc="{page}"></iframe>'


def read(folder: Path, view: View) -> Result:
    """Return the result of the run that has just ended in folder."""

    def load(path: Path) -> Arrays:
        return view(_core.call("tensors.load", path=str(path))["tensors"])

    best, page = folder / "best.safetensors", folder / "report.html"
    return Result(
        load(folder / "model.safetensors"),
        load(best) if best.exists() else None,
        [json.loads(line) for line in (folder / "history.jsonl").read_bytes().splitlines()],
        folder,
        _page=page.read_text(encoding="utf-8") if page.exists() else None,
    )
