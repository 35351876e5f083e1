"""Writes a random model of ChatGLM-6B's width and vocabulary, in its file layout.

It has tiny-chatglm's tokenizer. With the default sizes it takes 2.9 GB.
"""

import argparse
import json
import math
import pickle
import random
import shutil
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist

TINY = Path(__file__).parent / "tiny-chatglm"
CHUNK = 1 << 22


@dataclass(frozen=True)
class Tensor:
    """Normally distributed float16 values."""

    name: str
    shape: tuple[int, ...]
    deviation: float
    mean: float = 0.0
    # This many leading rows are four times as large.
    loud_rows: int = 0

    def chunks(self) -> Iterator[bytes]:
        generator = random.Random(self.name)
        loud = self.loud_rows * self.shape[-1]
        for count, gain in ((loud, 4), (math.prod(self.shape) - loud, 1)):
            # A value's high byte is that of one of 256 quantiles, and its low byte is random.
            normal = NormalDist(self.mean, gain * self.deviation)
            table = bytes(struct.pack("<e", normal.inv_cdf((i + 0.5) / 256))[1] for i in range(256))
            for start in range(0, count, CHUNK):
                values = bytearray(generator.randbytes(2 * min(CHUNK, count - start)))
                values[1::2] = values[1::2].translate(table)
                yield bytes(values)


def norm(name: str, width: int) -> list[Tensor]:
    return [Tensor(f"{name}.weight", (width,), 0.1, 1.0), Tensor(f"{name}.bias", (width,), 0.02)]


def linear(name: str, rows: int, columns: int) -> list[Tensor]:
    weight = Tensor(f"{name}.weight", (rows, columns), columns**-0.5)
    return [weight, Tensor(f"{name}.bias", (rows,), 0.02)]


def block(name: str, width: int) -> list[Tensor]:
    return [
        *norm(f"{name}.input_layernorm", width),
        *linear(f"{name}.attention.query_key_value", 3 * width, width),
        *linear(f"{name}.attention.dense", width, width),
        *norm(f"{name}.post_attention_layernorm", width),
        *linear(f"{name}.mlp.dense_h_to_4h", 4 * width, width),
        *linear(f"{name}.mlp.dense_4h_to_h", width, 4 * width),
    ]


def state_dictionary(tensors: list[Tensor]) -> bytes:
    """The pickle that `torch.save` would write, by hand so that torch is not needed."""

    def plain(*values: object) -> bytes:
        # Each value's own pickle, less the protocol mark and the stop.
        return b"".join(pickle.dumps(value, protocol=2)[2:-1] for value in values)

    def entry(key: int, tensor: Tensor) -> bytes:
        kind = pickle.GLOBAL + b"torch\nHalfStorage\n"
        storage = plain("storage") + kind + plain(str(key), "cpu", math.prod(tensor.shape))
        outside = pickle.MARK + storage + pickle.TUPLE + pickle.BINPERSID
        view = plain(0, tensor.shape, (*tensor.shape[1:], 1), False, {})
        function = pickle.GLOBAL + b"torch._utils\n_rebuild_tensor_v2\n"
        call = function + pickle.MARK + outside + view + pickle.TUPLE + pickle.REDUCE
        return plain(tensor.name) + call + pickle.SETITEM

    entries = b"".join(entry(key, tensor) for key, tensor in enumerate(tensors))
    return pickle.PROTO + b"\x02" + pickle.EMPTY_DICT + entries + pickle.STOP


def write_shard(path: Path, tensors: list[Tensor]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(f"{path.stem}/data.pkl", state_dictionary(tensors))
        archive.writestr(f"{path.stem}/version", "3\n")
        for key, tensor in enumerate(tensors):
            with archive.open(f"{path.stem}/data/{key}", "w", force_zip64=True) as member:
                member.writelines(tensor.chunks())


def write_model(folder: Path, layers: int, width: int, heads: int, vocabulary: int) -> None:
    config = json.loads((TINY / "config.json").read_text(encoding="utf-8"))
    config |= {
        "num_layers": layers,
        "hidden_size": width,
        "inner_hidden_size": 4 * width,
        "num_attention_heads": heads,
        "vocab_size": vocabulary,
        "max_sequence_length": 2048,
        "tie_word_embeddings": False,
    }
    # The head favours the tokenizer's ordinary pieces, so that a greedy reply is text.
    pieces = config["mask_token_id"]
    head = Tensor("lm_head.weight", (vocabulary, width), width**-0.5, loud_rows=pieces)
    shards = [
        [Tensor("transformer.word_embeddings.weight", (vocabulary, width), 0.02)],
        *(block(f"transformer.layers.{layer}", width) for layer in range(layers)),
        [*norm("transformer.final_layernorm", width), head],
    ]
    folder.mkdir(parents=True, exist_ok=True)
    places: dict[str, str] = {}
    for number, tensors in enumerate(shards, 1):
        name = f"pytorch_model-{number:05}-of-{len(shards):05}.bin"
        write_shard(folder / name, tensors)
        places |= {tensor.name: name for tensor in tensors}
    size = sum(2 * math.prod(tensor.shape) for tensors in shards for tensor in tensors)
    index = {"metadata": {"total_size": size}, "weight_map": places}
    for name, value in (("pytorch_model.bin.index.json", index), ("config.json", config)):
        (folder / name).write_text(json.dumps(value, indent=2) + "\n", encoding="utf-8")
    for name in ("ice_text.model", "tokenizer_config.json"):
        shutil.copyfile(TINY / name, folder / name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--layers", type=int, default=2)
    parser.add_argument("--width", type=int, default=4096)
    parser.add_argument("--heads", type=int, default=32)
    parser.add_argument("--vocabulary", type=int, default=130528)
    write_model(**vars(parser.parse_args()))


if __name__ == "__main__":
    main()
