"""The model, the text and a site's training, for nfsa.join and for Flower alike."""

from collections.abc import Mapping
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import peft
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

# These suit a CPU. Raise them all on a GPU.
LENGTH = 32  # tokens in a sequence
BATCH = 2  # sequences in a step
HELD_OUT = 16  # sequences at the end of a site's text, on which it never trains

# Without a file of its own, a site has a chapter of Python's manual.
CHAPTERS = ("specialnames", "compound", "types")

StateDict = dict[str, torch.Tensor]


def load(folder: str) -> Any:
    """Return the model in a folder, which holds all its weights or a LoRA adapter."""
    if not Path(folder, "adapter_config.json").exists():
        return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16)
    base = load(str(peft.PeftConfig.from_pretrained(folder).base_model_name_or_path))
    return peft.PeftModel.from_pretrained(
        base, folder, is_trainable=True, autocast_adapter_dtype=False
    )


def get_weights(model: Any) -> StateDict:
    """Return what the sites share, without copying it."""
    is_lora = isinstance(model, peft.PeftModel)
    return dict(peft.get_peft_model_state_dict(model) if is_lora else model.state_dict())


def set_weights(model: Any, weights: StateDict) -> None:
    if isinstance(model, peft.PeftModel):
        peft.set_peft_model_state_dict(model, weights)
    else:
        model.load_state_dict(weights)


def read_text(folder: str, site: int, file: str = "") -> tuple[torch.Tensor, torch.Tensor]:
    """Return a site's sequences of tokens: those to train on, and those that it holds out."""
    text = Path(file).read_text("utf-8-sig") if file else topics[CHAPTERS[site % len(CHAPTERS)]]
    tokens = torch.tensor(AutoTokenizer.from_pretrained(folder)(text, verbose=False).input_ids)
    if len(tokens) < (least := (HELD_OUT + BATCH) * LENGTH):
        raise ValueError(f"{file} has {len(tokens)} tokens: give a text of at least {least}")
    sequences = tokens.unfold(0, LENGTH, LENGTH)
    return sequences[:-HELD_OUT], sequences[-HELD_OUT:]


def loss_on(model: Any, sequences: torch.Tensor) -> float:
    sequences = sequences.to(model.device)
    with torch.no_grad():
        return float(model.eval()(sequences, labels=sequences).loss)


class Site:
    def __init__(self, folder: str, site: int, file: str = "") -> None:
        self.train_set, self.held_out = read_text(folder, site, file)
        # As an attribute, the model shows nfsa which of its weights are tied.
        self.model = load(folder).to("cuda" if torch.cuda.is_available() else "cpu")

    def fit(
        self, weights: StateDict, config: Mapping[str, Any]
    ) -> tuple[StateDict, int, dict[str, float]]:
        set_weights(self.model, weights)
        self.model.train()
        # bfloat16 has 8 bits of precision, so much smaller steps would be rounded away.
        lr = config.get("lr", 3e-3 if isinstance(self.model, peft.PeftModel) else 3e-4)
        trained = [p for p in self.model.parameters() if p.requires_grad]
        optimizer = torch.optim.AdamW(trained, lr=lr, fused=True)
        torch.manual_seed(config["server-round"])
        losses = []
        for rows in torch.randint(len(self.train_set), (config.get("steps", 2), BATCH)):
            batch = self.train_set[rows].to(self.model.device)
            loss = self.model(batch, labels=batch).loss
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            losses.append(loss.item())
        return get_weights(self.model), len(self.train_set), {"loss": sum(losses) / len(losses)}

    def evaluate(
        self, weights: StateDict, config: Mapping[str, Any]
    ) -> tuple[float, int, dict[str, float]]:
        set_weights(self.model, weights)
        return loss_on(self.model, self.held_out), len(self.held_out), {}
