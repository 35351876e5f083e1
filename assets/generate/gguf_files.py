"""Writes GGUF files with the `gguf` package, laid out as llama.cpp's converter does."""

import itertools
import json
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from gguf import GGMLQuantizationType as Kind

from .recipes import Recipe

# The matrices take these in turn. The package cannot quantise to the K family.
MATRIX_KINDS = [Kind.Q8_0, Kind.Q5_0, Kind.Q5_1, Kind.Q4_0, Kind.Q4_1, Kind.F16, Kind.BF16]
OTHER_KINDS = [Kind.Q2_K, Kind.Q3_K, Kind.Q4_K, Kind.Q5_K, Kind.Q6_K, Kind.IQ4_NL]


def write_model(path: Path, recipe: Recipe, model: Any, tokenizer: Any) -> None:
    config = model.config
    writer = gguf.GGUFWriter(path, recipe.model_type)
    head_width = model.model.layers[0].self_attn.head_dim
    add_shape(writer, config, head_width)
    add_tokenizer(writer, recipe, tokenizer, config.vocab_size)

    if config.rope_parameters["rope_type"] == "llama3":
        plain = config.rope_parameters["rope_theta"] ** -(np.arange(0, head_width, 2) / head_width)
        divisors = plain / model.model.rotary_emb.inv_freq.numpy()
        writer.add_tensor("rope_freqs.weight", divisors.astype(np.float32))
    names = gguf.get_tensor_name_map(
        gguf.MODEL_ARCH[recipe.model_type.upper()], config.num_hidden_layers
    )
    kinds = itertools.cycle(MATRIX_KINDS)
    for name, parameter in model.named_parameters():
        values = parameter.detach().numpy()
        if recipe.model_type == "llama" and ("q_proj" in name or "k_proj" in name):
            halves = values.reshape(-1, 2, head_width // 2, values.shape[1])
            values = halves.swapaxes(1, 2).reshape(values.shape)
        kind = next(kinds) if values.ndim == 2 else Kind.F32
        stored = names.get_name(name, try_suffixes=(".weight", ".bias"))
        writer.add_tensor(stored, gguf.quantize(values, kind), raw_dtype=kind)
    finish(writer)


def add_shape(writer: Any, config: Any, head_width: int) -> None:
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    if config.model_type == "llama":
        writer.add_vocab_size(config.vocab_size)
        writer.add_rope_dimension_count(head_width)
    if config.model_type == "qwen3":
        writer.add_key_length(head_width)
        writer.add_value_length(head_width)


def add_tokenizer(writer: Any, recipe: Recipe, tokenizer: Any, vocabulary: int) -> None:
    chat = recipe.chat
    tokens = tokenizer.convert_ids_to_tokens(list(range(len(tokenizer))))
    types = [
        gguf.TokenType.CONTROL if t in chat.specials else gguf.TokenType.NORMAL for t in tokens
    ]
    padding = [f"[PAD{index}]" for index in range(len(tokens), vocabulary)]
    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre(chat.pre)
    writer.add_token_list(tokens + padding)
    writer.add_token_types(types + [gguf.TokenType.UNUSED] * len(padding))
    writer.add_token_merges([" ".join(pair) for pair in merges])
    writer.add_bos_token_id(tokens.index(chat.bos or chat.specials[0]))
    for add, stop in zip(
        (writer.add_eos_token_id, writer.add_eom_token_id), chat.stops, strict=False
    ):
        add(tokens.index(stop))
    writer.add_chat_template(chat.template)


def write_encodings(path: Path) -> None:
    """For each encoding, a tensor of random bytes and `NAME.expected`: what they decode to."""
    path.parent.mkdir(exist_ok=True)
    writer = gguf.GGUFWriter(path, "none")
    random = np.random.default_rng(0)
    for kind in MATRIX_KINDS + OTHER_KINDS:
        values, size = gguf.GGML_QUANT_SIZES[kind]
        blocks = random.integers(0, 256, (4096, size), dtype=np.uint8)
        with np.errstate(all="ignore"):
            finite = np.isfinite(gguf.dequantize(blocks, kind)).all(axis=1)
        rows = blocks[finite][: 1536 // values].reshape(3, -1)
        writer.add_tensor(kind.name, rows, raw_dtype=kind)
        writer.add_tensor(f"{kind.name}.expected", gguf.dequantize(rows, kind))
    finish(writer)


def finish(writer: Any) -> None:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
