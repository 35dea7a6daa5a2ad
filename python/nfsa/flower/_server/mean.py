"""The unmasked mean as the replies that a strategy expects."""

import math
from logging import WARNING

from flwr.app import Array, ArrayRecord, RecordDict
from flwr.common import log

from nfsa.flower import _native
from nfsa.flower._messages import metrics
from nfsa.flower._messages.report import Form, Report
from nfsa.flower._server.needs import Needs


def stand_ins(mean: _native.Mean, survivors: int, form: Form, needs: Needs) -> list[RecordDict]:
    """Return the contents of replies whose weighted mean and total weight are the survivors'.

    That is one reply, unless the strategy counts them. Then there is one for each survivor, all
    alike except that as many have their norm bit set as clients did.
    """
    means, omitted = metrics.gather(mean.metrics, mean.omitted)
    if omitted:
        log(WARNING, "nfsa: not every client reported these metrics, so they are lost: %s", omitted)
    clipped = mean.metrics.get(metrics.CLIPPED)
    if clipped is not None and not (needs.private or needs.vouched):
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
    arrays = None
    if not form.evaluate:
        arrays = ArrayRecord({t.name: Array(t.numpy()) for t in mean.tensors})
    contents = []
    for i in range(count):
        if clipped is not None:
            means[metrics.NORM_BIT] = int(i < round(clipped * mean.weight))
        contents.append(form.write(Report(arrays, weight, means, mean.metrics.get(metrics.LOSS))))
    return contents
