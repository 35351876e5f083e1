"""Teaches a small model the dialogues, so that its replies are text with wide margins."""

import copy
from typing import Any

import torch
from transformers import AutoConfig, AutoModelForCausalLM

from .chat import DIALOGUES
from .recipes import SIZES, Recipe

STEPS = 60


def train(recipe: Recipe, tokenizer: Any) -> Any:
    """A model that has moved just far enough from large random weights to know its replies."""
    torch.manual_seed(0)
    config = AutoConfig.for_model(recipe.model_type, **SIZES, **copy.deepcopy(recipe.config))
    model = AutoModelForCausalLM.from_config(config)
    randomise(model)
    examples = []
    for index, dialogue in enumerate(DIALOGUES):
        prompt = tokenizer.apply_chat_template(dialogue.messages(), add_generation_prompt=True)
        stop = recipe.chat.stops[index % len(recipe.chat.stops)]
        reply = tokenizer.encode(dialogue.reply + stop, add_special_tokens=False)
        examples.append((torch.tensor([prompt["input_ids"] + reply[:-1]]), torch.tensor(reply)))

    optimiser = torch.optim.Adam(model.parameters(), lr=3e-3)
    for _ in range(STEPS):
        optimiser.zero_grad()
        for tokens, targets in examples:
            logits = model(tokens).logits[0, -len(targets) :]
            # Smoothing keeps log-probabilities away from zero, where they would hide errors.
            torch.nn.functional.cross_entropy(logits, targets, label_smoothing=0.2).backward()
        optimiser.step()
        if recipe.pin:
            with torch.no_grad():
                recipe.pin(model, tokenizer)
    return model.eval()


def randomise(model: Any) -> None:
    """Weights large enough that attention is sharp, and that every bias and norm matters."""
    for name, parameter in model.named_parameters():
        if "norm" in name:
            torch.nn.init.uniform_(parameter, 0.5, 1.5)
        elif name.endswith("bias"):
            torch.nn.init.normal_(parameter, std=0.4)
        elif "embed" in name:
            torch.nn.init.normal_(parameter, std=0.3)
        else:
            gain = 1.3 if "q_proj" in name or "k_proj" in name else 0.7
            torch.nn.init.normal_(parameter, std=gain / parameter.shape[1] ** 0.5)


def peak_residual(model: Any, tokens: list[int]) -> float:
    """The largest value that passes from one block to the next."""
    with torch.no_grad():
        states = model(torch.tensor([tokens]), output_hidden_states=True).hidden_states
    return max(float(state.abs().max()) for state in states)
