"""Writes prompts.jsonl: what transformers and sentencepiece make of awkward conversations.

A line names a model in assets/, may replace fields of its card, and lists cases. To check real
chat templates as well, pass their files with `--templates`, write elsewhere with `--output`, and
name that file in PERMLLM_TEST_PROMPTS when the engine's tests run.
"""

import argparse
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sentencepiece  # type: ignore[import-not-found, unused-ignore]
from tokenizers import AddedToken, normalizers, pre_tokenizers
from transformers import AutoTokenizer, PreTrainedTokenizerFast
from transformers.integrations.gguf.gguf_tokenizer_mapping import (
    convert_gguf_tokenizer,
    get_gguf_tokenizer,
)

HERE = Path(__file__).parent
ASSETS = HERE.parents[2] / "assets"

Json = dict[str, Any]
Messages = list[dict[str, str]]

TEXTS = [
    "Hello",
    "",
    "  It's 1234567, THEY'LL say:\n\n1. camelCase/path\r\n\t2.  x   \x1f\n",
    "你好，世界 👋🏽 café \U0010ffff\x00 a<",
    " one" + " " * 83 + "two" + " " * 161 + "▁three ",
    "\n<think>\nhm\n</think>\n\n\\ \"a\" & <b> 'c' \\u003c <0x41>",
]

# Uses every feature of Jinja, Python and transformers that the engine has to supply.
TEMPLATE = """\
{% macro line(role, text) %}
<|im_start|>{{ role }}
{{ text }}<|im_end|>
{% endmacro %}
{% set state = namespace(last=-1) %}
{% for m in messages[::-1] %}
    {% if m.role != 'user' %}{% continue %}{% endif %}
    {% set state.last = messages | length - loop.index %}
    {% break %}
{% endfor %}
{% if tools is not none or tools is iterable %}{{ raise_exception('no tools') }}{% endif %}
{{ '' is sequence }} {{ 1 is iterable }} {{ 'xax' | trim('x') }}{{ missing | trim }}
{% for m in messages %}
    {% if m.role == 'assistant' %}
        {%- generation -%}
            {{ line(m['role'], m.content.split('</think>')[-1].lstrip('\\n')) }}
        {% endgeneration %}
    {% elif loop.index0 == state.last %}
{{ line(m.role.title(), m | tojson) }}
    {% elif m.get('content').startswith(('H', ' ')) %}
{{ [m.content, {'n': 1}] | tojson(indent=2, ensure_ascii=true) }}
    {% else %}
{{ m.content | trim }}{{ loop.nextitem.role }} {{ strftime_now('%Y') | length }} {{ none }}
    {% endif %}
{% endfor %}
{{ eos_token if add_generation_prompt }}
"""

BRACKETS = "{{ bos_token }}{% for m in messages %}[{{ m.content }}]{{ eos_token }}x{% endfor %}"


def conversations(texts: list[str]) -> Iterator[Messages]:
    """Each text as a question, then the first ones in every role."""
    yield from ([{"role": "user", "content": text}] for text in texts)
    for roles in (["system", "user", "assistant", "user"], ["user", "assistant", "user"]):
        yield [{"role": r, "content": texts[-i % len(texts)]} for i, r in enumerate(roles)]


def plain_cases(tokenizer: Any, texts: list[str] = TEXTS) -> Iterator[Json]:
    for messages in conversations(texts):
        tokens = tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
        text = tokenizer.backend_tokenizer.decode(tokens, skip_special_tokens=True)
        yield {"messages": messages, "tokens": tokens, "text": text}


def typed_specials(tokenizer: Any) -> Json:
    """A question that spells every special token. Only the template's own may be matched."""
    specials = {t.content: i for i, t in tokenizer.added_tokens_decoder.items() if t.special}
    typed = "a " + "".join(specials) + " b"
    question = [{"role": "user", "content": "QUESTION"}]
    text = tokenizer.apply_chat_template(question, add_generation_prompt=True, tokenize=False)
    tokens: list[int] = []
    for part in re.split(f"({'|'.join(map(re.escape, specials))})", text):
        options = {"add_special_tokens": False, "split_special_tokens": True}
        ordinary = tokenizer.encode(part.replace("QUESTION", typed), **options)
        tokens += [specials[part]] if part in specials else ordinary
    return {"messages": [{"role": "user", "content": typed}], "tokens": tokens}


def line(model: str, tokenizer: Any, card: Json | None = None) -> Json:
    cases = [*plain_cases(tokenizer), typed_specials(tokenizer)]
    return {"model": model, "card": card or {}, "cases": cases}


def from_gguf(keys: Json, settings: Json) -> Any:
    backend, _ = convert_gguf_tokenizer("llama", keys)
    if keys.get("pre_tokenizer_type") == "smollm":
        # SmolLM2's own tokenizer.json splits digits first. transformers' GGUF reader omits that.
        digits = pre_tokenizers.Digits(individual_digits=True)
        backend.pre_tokenizer = pre_tokenizers.Sequence([digits, backend.pre_tokenizer])
    named = {key: settings.get(key) for key in ("chat_template", "bos_token", "eos_token")}
    return PreTrainedTokenizerFast(tokenizer_object=backend, **named)


def gguf_lines(model: str, path: Path, splitters: list[str]) -> Iterator[Json]:
    _, keys, settings = get_gguf_tokenizer(str(path))
    for pre in splitters:
        tokenizer = from_gguf({**keys, "pre_tokenizer_type": pre}, settings)
        if pre == "qwen2":
            # So does Qwen's own normalise first.
            tokenizer.backend_tokenizer.normalizer = normalizers.NFC()
        yield line(model, tokenizer, {"tokenizer": {"Gguf": {"pre": pre}}})


def sentencepiece_lines() -> Iterator[Json]:
    """A Llama 2 style vocabulary, as GGUF keys and as an old and a new tokenizer.json."""
    trained = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(TEXTS * 3 + ["Hello there, one two three"] * 9),
        model_writer=trained,
        model_type="bpe",
        vocab_size=380,
        byte_fallback=True,
        character_coverage=0.98,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        allow_whitespace_only_pieces=True,
        minloglevel=2,
    )
    pieces = sentencepiece.SentencePieceProcessor(model_proto=trained.getvalue())
    ids = list(range(pieces.get_piece_size()))
    keys = {
        "tokens": pieces.id_to_piece(ids),
        "scores": pieces.get_score(ids),
        "token_type": [2, 3, 3] + [6 if pieces.is_byte(i) else 1 for i in ids[3:]],
    }
    names = {"bos_token": "<s>", "eos_token": "</s>"}
    tokenizer = from_gguf({**keys, "tokenizer_type": "llama"}, {**names, "chat_template": BRACKETS})

    def with_card(model: str, form: Json) -> Json:
        card = {"template": BRACKETS, "special_tokens": list(names.items()), "stop_tokens": [2]}
        cases = list(plain_cases(tokenizer))
        return {"model": model, "card": {**card, "tokenizer": form}, "cases": cases}

    yield with_card("tiny-llama-gguf", {"Gguf": {**keys, "model": "llama", "merges": []}})
    backend = tokenizer.backend_tokenizer
    spaces = [normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")]
    backend.normalizer, backend.pre_tokenizer = normalizers.Sequence(spaces), None
    backend.add_special_tokens([AddedToken("</s>", lstrip=True, rstrip=True, normalized=False)])
    yield with_card("tiny-llama", {"Json": backend.to_str()})


def chatglm_line() -> Json:
    """First turns, by the steps that assets/tiny-chatglm/README.md gives."""
    model = str(ASSETS / "tiny-chatglm" / "ice_text.model")
    pieces = sentencepiece.SentencePieceProcessor(model_file=model)
    cases = []
    for text in TEXTS:
        spelled = text.replace("\n", "<n>").replace("\t", "<|tab|>")
        for count in range(80, 1, -1):
            spelled = spelled.replace(" " * count, f"<|blank_{count}|>")
        tokens = pieces.encode(spelled) + pieces.piece_to_id(["[gMASK]", "<sop>"])
        cases.append({"messages": [{"role": "user", "content": text}], "tokens": tokens})
    return {"model": "tiny-chatglm", "card": {}, "cases": cases}


def lines(smollm2: Path, templates: list[Path]) -> Iterator[Json]:
    for model in ("tiny-glm", "tiny-llama", "tiny-qwen3"):
        yield line(model, AutoTokenizer.from_pretrained(ASSETS / model))
    splitters = ["smollm", "llama-bpe", "qwen2", "tekken", "gpt-2"]
    yield from gguf_lines("smollm2", smollm2, splitters)
    yield from sentencepiece_lines()
    yield chatglm_line()
    tokenizer = AutoTokenizer.from_pretrained(ASSETS / "tiny-qwen3", bos_token="<|endoftext|>")
    names = [(name, getattr(tokenizer, name)) for name in ("bos_token", "eos_token")]
    for template in [TEMPLATE, *(path.read_text(encoding="utf-8") for path in templates)]:
        tokenizer.chat_template = template
        yield line("tiny-qwen3", tokenizer, {"template": template, "special_tokens": names})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("smollm2", type=Path, help="the default model's GGUF file")
    parser.add_argument("--templates", type=Path, nargs="*", default=[])
    parser.add_argument("--output", type=Path, default=HERE / "prompts.jsonl")
    arguments = parser.parse_args()
    with arguments.output.open("w", encoding="utf-8") as output:
        for entry in lines(arguments.smollm2, arguments.templates):
            print(json.dumps(entry, ensure_ascii=False, separators=(",", ":")), file=output)


if __name__ == "__main__":
    main()
