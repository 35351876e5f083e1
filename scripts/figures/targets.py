"""Each target, beside what was measured."""

from collections.abc import Callable, Iterator

from .markdown import duration, number, table
from .measure import NEAR, WANS, Json
from .paper import TOKEN_SECONDS

LIBTORCH = "torch-cpu"
# The work, its target, the measurement and the verdict.
Line = tuple[str, str, str, str]


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def traffic(work: str, report: Json, flights: int, mebibytes: float) -> Line:
    used = report["online_bytes"] / 2**20
    met = report["flights"] <= flights and used <= mebibytes
    measured = f"{report['flights']} flights, {used:.4f} MiB"
    return work, f"{flights} flights, {mebibytes:.2f} MiB", measured, verdict(met)


def speed(work: str, report: Json, field: str, most: float) -> Line:
    """The target names libtorch. A faster plaintext in the same build is shown too."""
    backends = dict.fromkeys([LIBTORCH, report["plaintext_backend"]])
    times = report["backend_seconds"]
    ratios = {name: report[field] / times[name] for name in backends if name in times}
    measured = ", ".join(f"{ratio:.2f} × `{name}`" for name, ratio in ratios.items())
    met = [ratio <= most for ratio in ratios.values()]
    outcome = "met against libtorch only" if met[0] and not all(met) else verdict(met[0])
    return work, f"{most:.1f} × libtorch's plaintext", measured, outcome


def over_links(model: str, reports: Json) -> Iterator[Line]:
    for network in WANS:
        ratio = reports[network]["link"]["ratio"]
        yield f"{model} at {network}", "1.1 × the bound", f"{ratio:.3f} ×", verdict(ratio <= 1.1)


def layers(result: Json) -> Iterator[Line]:
    yield traffic("layer, width 4096", result["large"]["loopback"], 12, 0.49)
    yield traffic("layer, width 768", result["small"]["loopback"], 12, 0.10)
    yield speed("layer, width 4096, loopback", result["large"]["loopback"], "online_seconds", 1)


def operations(result: Json) -> Iterator[Line]:
    yield traffic("element-wise, 100K", result["nonlinear 100000"]["loopback"], 2, 1.15)
    yield traffic("argmax, 100K", result["argmax 100000"]["loopback"], 3, 1)
    yield traffic("argmax, 1K", result["argmax 1000"]["loopback"], 3, 0.1)


def smollm2(result: Json) -> Iterator[Line]:
    stocked, work = result["loopback"], "SmolLM2, material in stock"
    ratio = stocked["online_seconds"] / stocked["plaintext_seconds"]
    measured = f"{ratio:.2f} × `{stocked['plaintext_backend']}`"
    yield work, "2.5 × the fastest plaintext", measured, verdict(ratio <= 2.5)
    yield speed(work, stocked, "online_seconds", 1.5)
    peak = stocked["memory"]["agent"]["peak_bytes"] / 1e6
    yield "the agent's memory, short chat", "300 MB", f"{peak:.0f} MB", verdict(peak < 300)
    yield speed("SmolLM2, sustained", result["sustained"], "sustained_seconds", 4)
    yield from over_links("SmolLM2", result)


def chatglm(result: Json) -> Iterator[Line]:
    yield from over_links("ChatGLM-6B's shape", result)
    seconds, most = result[NEAR]["link"]["measured_seconds"], TOKEN_SECONDS[NEAR]
    work = f"ChatGLM-6B's shape at {NEAR}"
    yield work, f"the paper's {most} s", duration(seconds), verdict(seconds < most)


def product(result: Json) -> Iterator[Line]:
    work, target = "64-bit offline product", "half of libtorch's time"
    if speedup := result["speedup_over_libtorch"]:
        yield work, target, f"{number(speedup)} times as fast", verdict(speedup >= 2)
    else:
        yield work, target, "the build had no libtorch", "not measured"


def context(result: Json) -> Iterator[Line]:
    short, long = result["short"], result["long"]
    more = long["flights"] - short["flights"]
    slower = long["online_seconds"] / short["online_seconds"]
    larger = max(
        long["memory"][party]["peak_bytes"] / usage["peak_bytes"]
        for party, usage in short["memory"].items()
    )
    yield (
        "a token at 10 times the context",
        "no more flights; attention's 10 × in time and memory",
        f"{more} more flights; {slower:.2f} × in time, {larger:.2f} × in memory",
        verdict(more == 0 and max(slower, larger) <= 10),
    )


JUDGES: tuple[Callable[[Json], Iterator[Line]], ...]
JUDGES = (layers, operations, smollm2, chatglm, product, context)


def targets(results: Json) -> str:
    lines = [
        line
        for judge in JUDGES
        if judge.__name__ in results
        for line in judge(results[judge.__name__])
    ]
    parts = [table(("Work", "At most", "Measured", "Verdict"), lines)] if lines else []
    if missing := " ".join(judge.__name__ for judge in JUDGES if judge.__name__ not in results):
        parts.append(f'Some targets are not measured: run `make figures ARGS="{missing}"`.')
    return "\n\n".join(parts)
