"""Writes the folders in huggingface/ with Transformers and PEFT.

pip install torch transformers peft && python generate_folders.py
"""

from pathlib import Path

import peft
import torch
from transformers import AutoModelForCausalLM, LlamaConfig

HERE = Path(__file__).parent / "huggingface"


def main() -> None:
    torch.manual_seed(0)
    sizes = {"vocab_size": 16, "hidden_size": 4, "intermediate_size": 8, "num_attention_heads": 2}
    config = LlamaConfig(**sizes, num_hidden_layers=2, tie_word_embeddings=True)
    model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    model.save_pretrained(HERE / "whole")
    model.save_pretrained(HERE / "sharded", max_shard_size=320)
    lora = peft.LoraConfig(r=1, target_modules=["q_proj"], task_type="CAUSAL_LM")
    peft.get_peft_model(model, lora).save_pretrained(HERE / "adapter")
    (HERE / "adapter" / "README.md").unlink()


if __name__ == "__main__":
    main()
