"""An evaluation without a mask, which closes at `enough` as a sum does."""

from flwr.app import Error as ErrorReply
from flwr.app import Message
from flwr.common import Code
from flwr.common.constant import ErrorCode
from flwr.serverapp import Grid

from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.exchanges import SILENT
from nfsa.flower._server.needs import Needs
from nfsa.flower._server.post import Call, recipient


def evaluate_in_clear(
    aggregator: Aggregator, needs: Needs, grid: Grid, messages: list[Message], timeout: float
) -> list[Message]:
    """Return the first replies that hold results, and the failures that came before them."""
    call, replies, results = Call(grid, messages), {}, 0

    def closed() -> bool:
        return results == aggregator.enough

    for node, reply in call.replies(timeout, closed):
        replies[node] = reply
        results += _has_result(reply)
    aggregator.post.heard_from(replies)
    aggregator.post.leave(call.unanswered)
    if needs.silence_fails and not closed():
        for message in messages:
            silence = Message(ErrorReply(ErrorCode.UNKNOWN, SILENT), reply_to=message)
            replies.setdefault(recipient(message), silence)
    return list(replies.values())


def _has_result(reply: Message) -> bool:
    if reply.has_error():
        return False
    status = reply.content.config_records.get("evaluateres.status")  # the legacy API's
    return status is None or status.get("code") == Code.OK.value
