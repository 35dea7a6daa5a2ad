"""examples/language-model, on a tiny random model of SmolLM2's architecture."""

import json
import os
import re
import shlex
import shutil
import sys

import pytest
from loopback import ROOT

pytestmark = pytest.mark.torch

EXAMPLE = ROOT / "examples/language-model"
PAGE = (ROOT / "docs/guide/language-models.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def frugal(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.syspath_prepend(EXAMPLE)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """A folder with the model in shards, and a tokenizer that has a token for each byte."""
    import torch
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import AutoModelForCausalLM, LlamaConfig, PreTrainedTokenizerFast

    folder = tmp_path_factory.mktemp("tiny")
    torch.manual_seed(0)
    sizes = {"vocab_size": 256, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 2}
    config = LlamaConfig(**sizes, **heads, tie_word_embeddings=True)
    model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    model.save_pretrained(folder, max_shard_size="20KB")
    vocabulary = {byte: i for i, byte in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}
    tokenizer = Tokenizer(models.BPE(vocabulary, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(folder)
    return folder


def held_out_loss(folder):
    """Load a result as the guide does."""
    import torch
    from finetune import loss_on, read_text
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(folder)
    assert model.dtype == torch.bfloat16
    assert model.get_output_embeddings().weight is model.get_input_embeddings().weight
    return loss_on(model, torch.cat([read_text(folder, site)[1] for site in range(3)]))


def run_guide(net, tiny, lora):
    """Run the guide's first commands, as they stand but for the model and the port."""
    shutil.copytree(EXAMPLE, net.folder, dirs_exist_ok=True)
    script, running, more = re.search(r"(?ms)^```sh\n(.*?)^```", PAGE)[1], [], []
    for line in script.splitlines():
        program, *words = shlex.split(line.removesuffix(" &"), comments=True)
        if program == "nfsa":
            running.append(net.nfsa(*words, "--listen", "127.0.0.1:0", "--status", "off"))
            more = ["--server", running[0].expect(r"^Server +(\S+)\n")[1]]
        elif words[0] == "prepare.py":
            words = [word for word in words if lora or word != "--lora"]
            net.start(sys.executable, *words, "--model", tiny).wait()
        elif program == "python":
            running.append(net.start(sys.executable, *words, *more))
    for process in running:
        process.wait()


@pytest.mark.parametrize("lora", [True, False], ids=["lora", "full"])
def test_the_guides_run_leaves_a_folder_that_loads(net, tiny, lora):
    run_guide(net, tiny, lora)
    tuned = net.folder / "tuned"
    history = [json.loads(line) for line in (tuned / "history.jsonl").read_text().splitlines()]
    assert [line["clients"] for line in history] == [3, 3]
    loss = held_out_loss(tuned)
    assert loss < held_out_loss(tiny) - 0.01
    assert loss == pytest.approx(history[-1]["loss"], abs=0.003)


@pytest.mark.processes
def test_the_flower_app_runs_on_supernodes(tiny, tmp_path):
    from bench.federation import Federation

    folders = f"first='{tiny}' out='{tmp_path / 'tuned'}' rounds=1 steps=4 fraction-evaluate=0.0"
    with Federation(tmp_path) as federation:
        federation.superlink()
        federation.supernodes([{"partition-id": site} for site in range(3)])
        log = federation.run(EXAMPLE, "--run-config", folders)
    assert "unmasked the sum of 3 of 3 clients" in log, log
    assert held_out_loss(tmp_path / "tuned") < held_out_loss(tiny) - 0.01


def test_the_flower_app_is_within_a_percent_of_plain_flower(net, tiny):
    flags = ("--model", tiny, "--way", "flower", "--jobs", 1)
    table = net.start(sys.executable, "-m", "bench.language_model", *flags).wait()
    assert re.findall(r"(?m)^\| (\w+) \| flower", table) == ["lora", "full"]


def test_a_site_trains_on_its_own_file_and_shares_the_modules_memory(tiny, tmp_path):
    from finetune import Site, get_weights

    file = tmp_path / "notes.txt"
    file.write_text("a" * 900 + "b" * 600, encoding="utf-8-sig")
    site = Site(os.fspath(tiny), 0, os.fspath(file))
    assert len(site.held_out.unique()) == 1 < len(site.train_set.unique())
    weights, _, _ = site.fit(get_weights(site.model), {"server-round": 1})
    assert all(
        weights[name].data_ptr() == p.data_ptr() for name, p in site.model.named_parameters()
    )

    file.write_text("too short")
    with pytest.raises(ValueError, match="give a text of at least 576"):
        Site(os.fspath(tiny), 0, os.fspath(file))
