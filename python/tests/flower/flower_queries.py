"""What the tests of secure_sum share."""

import numpy as np
from flower_apps import MessageApi
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from bench.local_grid import LocalGrid
from nfsa.flower import nfsa_mod


def metrics(**values):
    return RecordDict({"stats": MetricRecord(values)})


def arrays(**values):
    return RecordDict({"stats": ArrayRecord({k: Array(np.asarray(v)) for k, v in values.items()})})


ROWS = metrics(rows=0)


def count_rows(site, message):
    """Site 0 has 10 rows, site 1 has 20, and so on."""
    return metrics(rows=10 * (site + 1))


def query_app(answer=count_rows, mods=(nfsa_mod,), ran=None, app=None):
    """Return an app whose queries reply `answer(site, message)`, and note the site in `ran`."""
    app = app or ClientApp(mods=list(mods))

    def query(message, context):
        site = context.node_config["partition-id"]
        if ran is not None:
            ran.append(site)
        return Message(answer(site, message), reply_to=message)

    app.query()(query)
    app.query("other")(query)
    return app


def query_grid(nodes=3, *args, **kwargs):
    return LocalGrid([query_app(*args, **kwargs)] * nodes)


def replying(*contents, **kwargs):
    """Return a grid with one node for each content."""
    return query_grid(len(contents), lambda site, message: contents[site], **kwargs)


def with_queries(api, nodes=3, mods=(nfsa_mod,)):
    """Return a grid whose nodes both train and count their rows."""
    if isinstance(api, MessageApi):
        return LocalGrid([query_app(app=api.app(mods))] * nodes)
    # A legacy ClientApp takes no function for queries, so a node here runs two apps.
    trains, counts = api.app(mods), query_app(mods=mods)

    def either(message, context):
        is_query = message.metadata.message_type.startswith("query")
        return (counts if is_query else trains)(message, context)

    return LocalGrid([either] * nodes)


def queries(grid, kind="query", **config):
    content = RecordDict({"config": ConfigRecord(config)} if config else {})
    return [Message(content, node, kind) for node in grid.get_node_ids()]


def rows_of(result):
    return result.content["stats"]["rows"]
