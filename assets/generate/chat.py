"""The dialogues that the small models learn, and each family's tokenizer and prompt format."""

from dataclasses import dataclass
from typing import Any

from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast


@dataclass(frozen=True)
class Dialogue:
    """Turns that start and end with the user's, and the reply to learn."""

    turns: tuple[str, ...]
    reply: str
    system: str | None = None
    max_tokens: int = 32

    def messages(self) -> list[dict[str, str]]:
        first = [{"role": "system", "content": self.system}] if self.system else []
        roles = ("user", "assistant")
        return first + [{"role": roles[i % 2], "content": t} for i, t in enumerate(self.turns)]


DIALOGUES = [
    Dialogue(("Hello",), "Hello! I am a small test model."),
    Dialogue(("What's 12 + 34567?",), "It's 34579."),
    Dialogue(("你好, café 🙂",), "你好! Ça va? 🦀"),
    Dialogue(
        ("My name is Ada.", "Hello, Ada.", "What is my name?\n\n\tSay it   twice."),
        "Ada, Ada.",
        system="You are a test model. Keep the replies short.",
    ),
    Dialogue(("Count to ten.",), "one two three four five six seven eight nine ten", max_tokens=6),
]


@dataclass(frozen=True)
class Chat:
    """A family's text conventions."""

    specials: tuple[str, ...]
    stops: tuple[str, ...]
    template: str
    # What the pre-tokenizer takes as one number, and its name in GGUF.
    number: str
    pre: str
    tokenizer_class: str = "PreTrainedTokenizerFast"
    bos: str | None = None

    def tokenizer(self) -> Any:
        """A byte-level BPE trained on the dialogues, with the special tokens last."""
        words = (
            r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|"
            + self.number
            + r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
        )
        bpe = Tokenizer(models.BPE())
        if self.pre == "qwen2":
            bpe.normalizer = normalizers.NFC()
        bpe.pre_tokenizer = pre_tokenizers.Sequence(
            [
                pre_tokenizers.Split(Regex(words), "isolated"),
                pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
            ]
        )
        bpe.decoder = decoders.ByteLevel()
        # The crab stays out, so that a reply spells one character in several tokens.
        texts = [f"{m['role']} {m['content']}" for d in DIALOGUES for m in d.messages()]
        texts += [d.reply.replace("🦀", "") for d in DIALOGUES] + ["345 67 12"] * 3
        alphabet = pre_tokenizers.ByteLevel.alphabet()
        trainer = trainers.BpeTrainer(
            vocab_size=340, initial_alphabet=alphabet, show_progress=False
        )
        bpe.train_from_iterator(texts, trainer)
        bpe.add_special_tokens(list(self.specials))
        return PreTrainedTokenizerFast(
            tokenizer_object=bpe,
            chat_template=self.template,
            bos_token=self.bos,
            eos_token=self.stops[0],
        )


GLM = Chat(
    specials=("<|endoftext|>", "[MASK]", "[gMASK]", "<sop>", "<eop>")
    + ("<|system|>", "<|user|>", "<|assistant|>", "<|observation|>"),
    stops=("<|endoftext|>", "<|user|>", "<|observation|>"),
    template=(
        "[gMASK]<sop>{% for m in messages %}<|{{ m['role'] }}|>\n{{ m['content'] }}{% endfor %}"
        "{% if add_generation_prompt %}<|assistant|>{% endif %}"
    ),
    number=r"\p{N}{1,3}",
    pre="glm4",
)

LLAMA = Chat(
    specials=("<|begin_of_text|>", "<|end_of_text|>", "<|start_header_id|>", "<|end_header_id|>")
    + ("<|eom_id|>", "<|eot_id|>"),
    stops=("<|eot_id|>", "<|eom_id|>"),
    template=(
        "{{- bos_token }}\n"
        "{%- for m in messages %}\n"
        "    {{- '<|start_header_id|>' + m.role + '<|end_header_id|>\\n\\n' }}\n"
        "    {{- m.content | trim + '<|eot_id|>' }}\n"
        "{%- endfor %}\n"
        "{%- if add_generation_prompt %}\n"
        "    {{- '<|start_header_id|>assistant<|end_header_id|>\\n\\n' }}\n"
        "{%- endif %}\n"
    ),
    number=r"\p{N}{1,3}",
    pre="llama-bpe",
    bos="<|begin_of_text|>",
)

QWEN = Chat(
    specials=("<|endoftext|>", "<|im_start|>", "<|im_end|>"),
    stops=("<|im_end|>",),
    template=(
        "{% for m in messages %}\n"
        "<|im_start|>{{ m.role }}\n"
        "{{ m.content.strip() }}<|im_end|>\n"
        "{% endfor %}\n"
        "{% if add_generation_prompt %}\n"
        "<|im_start|>assistant\n"
        "{% endif %}\n"
    ),
    number=r"\p{N}",
    pre="qwen2",
    tokenizer_class="Qwen2Tokenizer",
)
