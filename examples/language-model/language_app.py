"""The same sites as a Flower app. See docs/guide/language-models.md."""

from finetune import Site, load, set_weights
from flwr.app import ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from transformers import AutoTokenizer

from nfsa.flower import SecureStrategy, nfsa_mod, to_record, to_state_dict

client = ClientApp(mods=[nfsa_mod])
server = ServerApp()


def site_of(context: Context) -> Site:
    own = context.node_config
    folder = str(own.get("first", context.run_config["first"]))
    return Site(folder, int(own.get("partition-id", 0)), str(own.get("text", "")))


@client.train()
def train(message: Message, context: Context) -> Message:
    site = site_of(context)
    weights = to_state_dict(message.content.array_records["arrays"], site.model)
    weights, count, metrics = site.fit(weights, message.content.config_records["config"])
    report = MetricRecord({"num-examples": count, **metrics})
    return Message(RecordDict({"arrays": to_record(weights), "metrics": report}), reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    site = site_of(context)
    weights = to_state_dict(message.content.array_records["arrays"], site.model)
    loss, count, _ = site.evaluate(weights, {})
    report = MetricRecord({"num-examples": count, "loss": loss})
    return Message(RecordDict({"metrics": report}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    run = context.run_config
    first, out = str(run["first"]), str(run["out"])
    if not first or not out:
        raise ValueError("""give both folders: --run-config "first='/a/first' out='/a/tuned'" """)
    fedavg = FedAvg(min_train_nodes=3, fraction_evaluate=float(run["fraction-evaluate"]))
    strategy = SecureStrategy(fedavg, mask_evaluation=True)
    config = ConfigRecord({"steps": run["steps"]})
    result = strategy.start(grid, to_record(first), int(run["rounds"]), train_config=config)
    if not result.arrays:
        raise RuntimeError("no round succeeded: the log above says why")

    model = load(first)
    set_weights(model, to_state_dict(result.arrays, model))
    model.save_pretrained(out)
    AutoTokenizer.from_pretrained(first).save_pretrained(out)
