"""A released node knows no secure_sum, so it must fail at one, and reply nothing in clear."""

import socket

import pytest
from flower_peers import DEADLINE, Link
from flwr.app import Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from bench.local_grid import LocalGrid
from nfsa.flower import nfsa_mod, secure_sum

pytestmark = pytest.mark.compat

APP = """
import socket, sys
from flower_peers import *
from flwr.app import Error
from flwr.common.constant import ErrorCode
app = ClientApp(mods=[NFSAMod()])
app.query()(lambda m, _: Message(RecordDict({"m": MetricRecord({"rows": 100})}), reply_to=m))
LocalGrid([])
link = Link(socket.create_connection(("127.0.0.1", int(sys.argv[1])), DEADLINE))
while not link.is_closed():
    message, context = link.receive()
    try:
        reply = app(message, context)
    except Exception as error:  # as a SuperNode reports it
        reply = Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, str(error)), reply_to=message)
    link.send(reply, context)
"""


def test_a_released_node_is_left_out(runs, released):
    app = ClientApp(mods=[nfsa_mod])
    app.query()(lambda m, _: Message(RecordDict({"m": MetricRecord({"rows": 1})}), reply_to=m))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(DEADLINE)
        runs.launch(released, "python", "-c", APP, listener.getsockname()[1])
        grid = LocalGrid([Link(listener.accept()[0]), app, app, app])
    messages = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
    result = secure_sum(grid, messages)
    assert (result.content["m"]["rows"], list(result.failures)) == (3, [1001])
    assert "its nfsa has no secure_sum" in result.failures[1001]
    assert all(d.reply.has_error() for e in grid.exchanges for d in e if d.node == 1001)
    assert grid.send_and_receive(messages[:1])[0].content["m"]["rows"] == 100
