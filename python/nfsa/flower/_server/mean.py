"""The unmasked mean as the replies that a strategy expects."""

import math
from collections.abc import Callable

from flwr.app import ArrayRecord, RecordDict

from nfsa._core.tensor import Tensor
from nfsa.flower import _native
from nfsa.flower._groups import PASSED, Deal
from nfsa.flower._messages import metrics
from nfsa.flower._messages.arrays import array_of
from nfsa.flower._messages.report import LEGACY, Form, Report
from nfsa.flower._server.needs import Needs


def stand_ins(
    mean: _native.Mean,
    survivors: int,
    form: Form,
    needs: Needs,
    warn: Callable[[str, list[str]], None],
) -> list[RecordDict]:
    """Return the contents of replies whose weighted mean and total weight are the survivors'.

    That is one reply, unless the strategy counts them. Then there is one for each survivor, all
    alike except that as many have their norm bit set as clients did.
    """
    if mean.noised:
        return _noised(mean, survivors, form, needs, warn)
    # A user's function that aggregates metrics expects every name that all clients gave.
    numbers = mean.metrics | dict.fromkeys(mean.undefined, math.nan)
    omitted = [name for name in mean.omitted if name not in numbers]
    if metrics.CLIPPED in mean.partial_metrics:  # a count must be over all clients
        del numbers[metrics.CLIPPED]
        omitted.append(metrics.NORM_BIT)
    means, lost = metrics.gather(numbers, omitted)
    warn("not every client reported these metrics, so they are lost", lost)
    warn("at most one client has a value for these metrics, so they are NaN", mean.undefined)
    warn(
        "some clients have no value for these metrics, so each is the mean over the others",
        mean.partial_metrics,
    )
    clipped = numbers.get(metrics.CLIPPED)
    if clipped is not None and not (needs.clips or needs.vouched):
        raise ValueError(
            "clients report norm_bit, but no adaptive clipping wrapper is there to count it: "
            "put the wrapper inside SecureStrategy, not around it"
        )
    if needs.equal_weights and not form.evaluate:
        # The weighted mean of the weights exceeds their plain mean unless they are all equal.
        weighted = mean.metrics.get(metrics.WEIGHT, math.nan)
        if not math.isclose(weighted, mean.weight / survivors, rel_tol=1e-12):
            raise ValueError(f"the privacy accountant needs equal {form.weight} on all clients")

    count = survivors if needs.head_count or clipped is not None else 1
    weight = mean.weight / count
    if weight.is_integer():
        weight = int(weight)
    arrays = _arrays(mean, form)
    loss = numbers.get(metrics.LOSS, math.nan) if form.evaluate else None
    contents = []
    for i in range(count):
        if clipped is not None:
            means[metrics.NORM_BIT] = int(i < round(clipped * mean.weight))
        contents.append(form.write(Report(arrays, weight, means, loss)))
    return contents


def group_stand_ins(
    deal: Deal,
    mean: _native.Mean,
    form: Form,
    needs: Needs,
    warn: Callable[[str, list[str]], None],
) -> dict[int, RecordDict]:
    """Return the same in groups, by the node whose reply each stands in for.

    The weights are numbers of survivors. Every reply has the medians of the groups' metrics, since
    a strategy would average each group's own, which any one of its nodes can set.
    """
    numbers = mean.metrics | dict.fromkeys(mean.undefined, math.nan)
    medians, lost = metrics.gather(numbers, [n for n in mean.omitted if n not in numbers])
    warn("most groups have no value for these metrics, so they are lost", lost)
    warn("most groups have at most one value for these metrics, so they are NaN", mean.undefined)
    loss = numbers.get(metrics.LOSS, math.nan) if form.evaluate else None

    def content(arrays: ArrayRecord | None, weight: int) -> RecordDict:
        return form.write(Report(arrays, weight, medians, loss))

    passed = {
        i: group.survivors for i, group in enumerate(deal.groups()) if group.verdict == PASSED
    }
    if needs.each_group and not form.evaluate:
        return {
            nodes[0]: content(_record(deal.take_mean(i)), len(nodes)) for i, nodes in passed.items()
        }
    survivors, arrays = [node for nodes in passed.values() for node in nodes], _arrays(mean, form)
    if needs.head_count:
        return {node: content(arrays, 1) for node in survivors}
    return {survivors[0]: content(arrays, len(survivors))}


def _noised(
    mean: _native.Mean,
    survivors: int,
    form: Form,
    needs: Needs,
    warn: Callable[[str, list[str]], None],
) -> list[RecordDict]:
    """Return the same for a private sum, in which each survivor weighs 1."""
    task = "evaluation" if form.evaluate else "training"
    text = f"in {task} these metrics are NaN: too few nodes take part, or have a value, to stand"
    warn(f"{text} out from the noise", mean.omitted)
    means = mean.metrics | dict.fromkeys(mean.omitted, math.nan)
    loss = means.pop("loss", math.nan) if form.evaluate and form.model in LEGACY else None
    count = survivors if needs.head_count else 1
    report = Report(_arrays(mean, form), survivors // count, means, loss)
    return [form.write(report) for _ in range(count)]


def _arrays(mean: _native.Mean, form: Form) -> ArrayRecord | None:
    return None if form.evaluate else _record(mean.tensors)


def _record(tensors: list[Tensor]) -> ArrayRecord:
    return ArrayRecord({t.name: array_of(t) for t in tensors})
