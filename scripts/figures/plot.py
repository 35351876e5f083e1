"""The paper's per-token figure, as SVG: time on the left and traffic on the right."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .measure import FAR, NEAR, Json
from .paper import TOKEN_SECONDS

WIDTH, HEIGHT = 880, 370
PANEL_WIDTH, TOP, BOTTOM = 350, 40, 280
# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7")
DASHES = {NEAR: "none", FAR: "7 4"}
PAPER_DASHES = "2 4"


def text(x: float, y: float, words: object, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{words}</text>'


def stroke(points: Sequence[tuple[float, float]], colour: str, dashes: str, width: int = 2) -> str:
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    style = f'stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"'
    return f'<polyline points="{path}" fill="none" {style}/>'


@dataclass(frozen=True)
class Panel:
    """Tokens from left to right, against a logarithmic scale with these marks."""

    left: float
    tokens: int
    marks: Sequence[float]

    @staticmethod
    def around(left: float, tokens: int, values: Sequence[float]) -> "Panel":
        steps = [digit * 10.0**power for power in range(-6, 7) for digit in (1, 2, 5)]
        low = max(step for step in steps if step < min(values))
        high = min(step for step in steps if step > max(values))
        return Panel(left, tokens, [step for step in steps if low <= step <= high])

    def x(self, token: int) -> float:
        return self.left + PANEL_WIDTH * (token - 1) / (self.tokens - 1)

    def y(self, value: float) -> float:
        low, high = self.marks[0], self.marks[-1]
        return BOTTOM - (BOTTOM - TOP) * math.log(value / low) / math.log(high / low)

    def level(self, value: float, colour: str, dashes: str) -> str:
        return stroke([(self.x(end), self.y(value)) for end in (1, self.tokens)], colour, dashes, 1)

    def axes(self, title: str) -> Iterator[str]:
        middle = self.left + PANEL_WIDTH / 2
        yield text(middle, TOP - 16, title)
        for mark in self.marks:
            yield self.level(mark, "#ddd", "none")
            yield text(self.left - 8, self.y(mark) + 4, f"{mark:g}", "end")
        for token in (1, *range(5, self.tokens + 1, 5)):
            yield text(self.x(token), BOTTOM + 18, token)
        yield text(middle, BOTTOM + 36, "generated token")

    def curve(self, values: Sequence[float], colour: str, dashes: str) -> str:
        points = [(self.x(token), self.y(value)) for token, value in enumerate(values, 1)]
        return stroke(points, colour, dashes)


def plot(reports: Json) -> str:
    runs = [(network, run) for network, report in reports.items() for run in report["runs"]]
    prompts = sorted({run["prompt_tokens"] for _, run in runs})
    colours = dict(zip(prompts, COLOURS, strict=False))
    tokens = max(len(run["token_seconds"]) for _, run in runs)
    seconds = [value for _, run in runs for value in run["token_seconds"]]
    sizes = [value / 2**20 for _, run in runs for value in run["token_bytes"]]
    time = Panel.around(60, tokens, [*seconds, *TOKEN_SECONDS.values()])
    traffic = Panel.around(500, tokens, sizes)

    parts = [*time.axes("Online time, in seconds"), *traffic.axes("Online traffic, in MiB")]
    for network, value in TOKEN_SECONDS.items():
        parts.append(time.level(value, "#222", PAPER_DASHES))
        # The labels lie outside the band between the levels, where the curves run.
        shift = 13 if value == min(TOKEN_SECONDS.values()) else -5
        parts.append(text(time.x(tokens), time.y(value) + shift, f"paper, {network}", "end"))
    for network, run in runs:
        style = colours[run["prompt_tokens"]], DASHES[network]
        parts.append(time.curve(run["token_seconds"], *style))
        parts.append(traffic.curve([value / 2**20 for value in run["token_bytes"]], *style))

    legend = [(f"prompt of {length}", colour, "none") for length, colour in colours.items()]
    legend += [(network, "#555", dashes) for network, dashes in DASHES.items()]
    for place, (name, colour, dashes) in enumerate(legend):
        x, y = 40 + 138 * place, HEIGHT - 22
        parts += [stroke([(x, y), (x + 28, y)], colour, dashes), text(x + 34, y + 4, name, "start")]
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" '
            f'width="{WIDTH}" height="{HEIGHT}" font-family="sans-serif" font-size="13">',
            '<rect width="100%" height="100%" fill="white"/>',
            *parts,
            "</svg>\n",
        ]
    )
