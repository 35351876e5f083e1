"""Saves a model as a Hugging Face folder, in old forms too, which transformers only reads."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

from .recipes import SIZES, Recipe


def write(folder: Path, recipe: Recipe, model: Any, tokenizer: Any) -> None:
    write_configs(folder, recipe, type(model).__name__, tokenizer)
    write_tokenizer(folder, recipe, tokenizer)
    state = model.to(getattr(torch, recipe.dtype)).state_dict()
    if recipe.files == "safetensors":
        stem, extension = "model", "safetensors"
        if model.config.tie_word_embeddings:
            del state["lm_head.weight"]
    else:
        stem, extension = "pytorch_model", "bin"
        make_views(state)
    if not recipe.sharded:
        save(state, folder / f"{stem}.{extension}", recipe)
        return
    shards = [f"{stem}-{part:05}-of-00002.{extension}" for part in (1, 2)]
    places = {name: shards[2 * index // len(state)] for index, name in enumerate(state)}
    for shard in shards:
        save({n: t for n, t in state.items() if places[n] == shard}, folder / shard, recipe)
    size = sum(tensor.nbytes for tensor in state.values())
    index = {"metadata": {"total_size": size}, "weight_map": places}
    write_json(folder / f"{stem}.{extension}.index.json", index)


def make_views(state: dict[str, Any]) -> None:
    """Stores some of the first layer as views: transposed, offset, and with gaps."""
    down, gate, up, norm = (
        f"model.layers.0.{name}.weight"
        for name in ("mlp.down_proj", "mlp.gate_proj", "mlp.up_proj", "input_layernorm")
    )
    state[down] = state[down].T.contiguous().T
    state[gate], state[up] = torch.cat([state[gate], state[up]], dim=1).chunk(2, dim=1)
    state[norm] = state[norm].repeat_interleave(2)[1::2]
    state[down.replace("0", "1")] = torch.nn.Parameter(state[down.replace("0", "1")])


def save(state: dict[str, Any], path: Path, recipe: Recipe) -> None:
    if recipe.files == "safetensors":
        save_file(state, path, metadata={"format": "pt"})
        path.chmod(0o644)
    else:
        torch.save(state, path, _use_new_zipfile_serialization=recipe.files == "bin")


def write_configs(folder: Path, recipe: Recipe, architecture: str, tokenizer: Any) -> None:
    stops = tokenizer.convert_tokens_to_ids(list(recipe.chat.stops))
    config = {
        "architectures": [architecture],
        "model_type": recipe.model_type,
        "dtype" if "rope_parameters" in recipe.config else "torch_dtype": recipe.dtype,
        "eos_token_id": stops if recipe.stops_in == "config" else stops[0],
    }
    write_json(folder / "config.json", config | SIZES | recipe.config)
    if recipe.stops_in == "generation":
        ends = {"eos_token_id": stops if len(stops) > 1 else stops[0]}
        write_json(folder / "generation_config.json", ends | recipe.generation)


def write_tokenizer(folder: Path, recipe: Recipe, tokenizer: Any) -> None:
    chat = recipe.chat
    tokenizer.backend_tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
    config: dict[str, Any] = {"tokenizer_class": chat.tokenizer_class, "eos_token": chat.stops[0]}
    if chat.bos:
        config["bos_token"] = {"__type": "AddedToken", "content": chat.bos, "special": True}
    if recipe.template_in == "jinja":
        (folder / "chat_template.jinja").write_text(chat.template, encoding="utf-8")
    elif recipe.template_in == "named":
        config["chat_template"] = [
            {"name": "tool_use", "template": "{{ tools }}"},
            {"name": "default", "template": chat.template},
        ]
    else:
        config["chat_template"] = chat.template
    write_json(folder / "tokenizer_config.json", config)


def write_json(path: Path, value: dict[str, Any]) -> None:
    path.write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")
