"""What each section runs. A section's result is the commands' own JSON, under short names."""

import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = dict[str, Any]

ROOT = Path(__file__).resolve().parents[2]
TINY = ROOT / "assets" / "tiny-chatglm"
NEAR, FAR = WANS = ("10ms/1Gbps", "20ms/100Mbps")
NETWORKS = ("loopback", *WANS)


@dataclass(frozen=True)
class Bench:
    """Runs `permllm`. As a toy it takes small sizes, to show that a section works."""

    smollm2: str | None
    toy: bool
    thorough: bool

    def run(self, *words: object, network: str = "loopback") -> Json:
        link = [] if network == "loopback" else ["--network", network]
        command = [*map(str, words), *link, "--json"]
        print("permllm", *command, file=sys.stderr)
        binary = os.environ.get("PERMLLM_BIN", ROOT / "target" / "release" / "permllm")
        # A flag's variable would change the experiment unseen.
        variables = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("PERMLLM_") or name == "PERMLLM_DATA_DIR"
        }
        report: Json = json.loads(subprocess.check_output([binary, *command], env=variables))
        return report

    def pick(self, full: object, toy: object) -> object:
        return toy if self.toy else full

    @property
    def model(self) -> list[str]:
        path = self.pick(self.smollm2, TINY)
        return ["--model", str(path)] if path else []

    def generate(self, *flags: object, tokens: int, network: str = "loopback") -> Json:
        count = self.pick(tokens, 3)
        return self.run("bench", "generate", *flags, "--tokens", count, network=network)

    def on_each_network(self, *words: object) -> Json:
        return {
            network: self.run("bench", *words, "--repeats", self.pick(count, 1), network=network)
            for network, count in zip(NETWORKS, (15, 3, 3), strict=True)
        }


def operations(bench: Bench) -> Json:
    return {
        f"{name} {elements}": bench.on_each_network(name, "--elements", elements)
        for name in ("argmax", "nonlinear")
        for elements in (1000, 100_000)
    }


def layers(bench: Bench) -> Json:
    return {
        size: bench.on_each_network("layer", "--size", bench.pick(size, "small"))
        for size in ("large", "small")
    }


def smollm2(bench: Bench) -> Json:
    return {
        "sustained": bench.generate(*bench.model, "--sustained", tokens=256),
        **{
            network: bench.generate(*bench.model, tokens=tokens, network=network)
            for network, tokens in zip(NETWORKS, (32, 8, 5), strict=True)
        },
    }


def chatglm(bench: Bench) -> Json:
    """Unless the bench is thorough, the slow link has a small part of the paper's experiment."""
    whole = ("6,15,37,62", 20)
    plans = {NEAR: whole, FAR: whole if bench.thorough else ("6", 8)}
    model = bench.model if bench.toy else ["--shape", "chatglm-6b"]
    return {
        network: bench.generate(*model, "--prompt-tokens", prompts, tokens=tokens, network=network)
        for network, (prompts, tokens) in plans.items()
    }


def files(bench: Bench) -> Json:
    sizes = ["--width=64", "--heads=4", "--vocabulary=1024"] if bench.toy else []
    # Not in the system's temporary folder, which may be held in memory.
    (ROOT / "target").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as folder:
        subprocess.check_call([sys.executable, ROOT / "assets" / "full_width.py", folder, *sizes])
        size = sum(file.stat().st_size for file in Path(folder).iterdir())
        return {**bench.generate("--model", folder, tokens=8), "checkpoint_bytes": size}


def context(bench: Bench) -> Json:
    return {
        name: bench.generate(*bench.model, "--prompt-tokens", bench.pick(n, n // 20), tokens=8)
        for name, n in (("short", 200), ("long", 2000))
    }


def sharing(bench: Bench) -> Json:
    def measure(*flags: str) -> Json:
        return {
            "accuracy": bench.run("verify", *flags, "--max-tokens", bench.pick(16, 2)),
            "speed": bench.generate(*flags, tokens=16),
        }

    return {kind: measure(*bench.model, "--sharing", kind) for kind in ("ring", "real")}


def load(bench: Bench) -> Json:
    sessions = bench.pick(200, 4)
    return {
        "small": bench.run("bench", "load", "--model", TINY, "--users", 16, "--sessions", sessions),
        "smollm2": bench.run("bench", "load", *bench.model, "--users", 4),
    }


def product(bench: Bench) -> Json:
    return bench.run("bench", "product", "--width", bench.pick(4096, 256))


def link(bench: Bench) -> Json:
    return {network: bench.run("bench", "link", network=network) for network in WANS}


def audit(bench: Bench) -> Json:
    return bench.run("audit", *bench.model)


# The quick ones come first.
SECTIONS: dict[str, Callable[[Bench], Json]] = {
    section.__name__: section
    for section in (link, product, operations, layers, smollm2, load, sharing, audit)
    + (files, context, chatglm)
}


def machine() -> str:
    """The processor, the cores that this process may use, and the memory."""
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{found[1] if found else platform.machine()}, {cores} cores, {memory:.0f} GiB of memory"
