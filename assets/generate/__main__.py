"""Writes the fixtures: `python -m assets.generate [NAME ...] [--smollm2 GGUF]`."""

import argparse
import shutil
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from . import expected, gguf_files, hub_files, training
from .chat import DIALOGUES
from .recipes import RECIPES, Recipe

ASSETS = Path(__file__).parent.parent

SMOLLM2_CONVERSATIONS = [
    ["What is the capital of France?"],
    ["Hello!"],
    ["My name is Ada.", "Nice to meet you, Ada!", "What is my name?"],
    ["What is 1234 + 56? Today is 2024-03-09."],
    ["Translate to English: «Où est le café ?» 你好 🙂"],
    ["Write a Python function that adds two numbers.\n\n\tKeep it   short."],
]


def make_tiny(name: str, recipe: Recipe) -> None:
    """Trains a model, saves it, and asks transformers what the saved files reply."""
    folder = ASSETS / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    tokenizer = recipe.chat.tokenizer()
    model = training.train(recipe, tokenizer)
    if recipe.files == "gguf":
        gguf_files.write_model(folder / "model.gguf", recipe, model, tokenizer)
        # transformers does not read `rope_freqs` or the head width, so it is given the config.
        options = {"gguf_file": "model.gguf", "config": model.config}
    else:
        hub_files.write(folder, recipe, model, tokenizer)
        options = {}
        tokenizer = AutoTokenizer.from_pretrained(folder)
    saved = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, **options)
    stops = tokenizer.convert_tokens_to_ids(list(recipe.chat.stops))
    lines = [
        expected.reply(saved, tokenizer, dialogue.messages(), stops, dialogue.max_tokens)
        for dialogue in DIALOGUES
    ]
    margin = min(min(line["margins"]) for line in lines)
    peak = training.peak_residual(saved, lines[0]["prompt_tokens"])
    print(f"{name}: least margin {margin:.2f}, largest residual {peak:.0f}")
    if margin < 0.5:
        raise SystemExit(f"{name} has not learnt its dialogues")
    expected.write(folder, lines)


def make_smollm2(path: Path) -> None:
    """The default model's replies, without whole logits."""
    tokenizer = AutoTokenizer.from_pretrained(path.parent, gguf_file=path.name)
    model = AutoModelForCausalLM.from_pretrained(
        path.parent, gguf_file=path.name, dtype=torch.float32
    )
    lines = []
    for turns in SMOLLM2_CONVERSATIONS:
        roles = ["user", "assistant"] * len(turns)
        messages = [
            {"role": role, "content": turn} for role, turn in zip(roles, turns, strict=False)
        ]
        line = expected.reply(model, tokenizer, messages, [model.config.eos_token_id], 32)
        del line["first_logits"], line["last_logits"]
        lines.append(line)
    expected.write(ASSETS / "smollm2", lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the folders to write; by default all small ones")
    parser.add_argument("--smollm2", type=Path, metavar="GGUF", help="write smollm2/ instead")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.smollm2:
        make_smollm2(arguments.smollm2)
        return
    for name in arguments.names or [*RECIPES, "encodings"]:
        if name == "encodings":
            gguf_files.write_encodings(ASSETS / name / "blocks.gguf")
        else:
            make_tiny(name, RECIPES[name])


if __name__ == "__main__":
    main()
