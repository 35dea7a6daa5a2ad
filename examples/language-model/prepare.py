"""Write the folder that a run starts from. See docs/guide/language-models.md."""

import argparse

import peft
import torch
from finetune import load
from transformers import AutoTokenizer

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder")
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M", help="its name, or a folder")
parser.add_argument("--lora", action="store_true", help="train only an adapter")
args = parser.parse_args()

model = load(args.model)
if args.lora:
    torch.manual_seed(0)  # so that every site can write the same folder
    lora = peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM")
    model = peft.get_peft_model(model, lora, autocast_adapter_dtype=False)
model.save_pretrained(args.folder)
AutoTokenizer.from_pretrained(args.model).save_pretrained(args.folder)
