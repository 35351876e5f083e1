"""The figures that the PermLLM paper gives for its own code, on GPUs."""

from typing import NamedTuple

from .measure import FAR, NEAR


class Row(NamedTuple):
    """A line of one of the paper's tables, and where our results for the same work are."""

    title: str
    key: str
    flights: int
    mebibytes: float
    # On loopback and on each simulated link, as printed.
    seconds: tuple[str, str, str]


OPERATIONS = (
    Row("argmax, 1K", "argmax 1000", 4, 0.26, ("0.03", "0.05", "0.06")),
    Row("argmax, 100K", "argmax 100000", 4, 4.02, ("0.12", "0.17", "0.2")),
    Row("element-wise, 1K", "nonlinear 1000", 3, 0.01, ("0.00", "0.02", "0.04")),
    Row("element-wise, 100K", "nonlinear 100000", 3, 1.15, ("0.01", "0.03", "0.05")),
)
LAYERS = (
    Row("width 4096", "large", 20, 0.49, ("0.04", "0.12", "0.24")),
    Row("width 768", "small", 20, 0.10, ("0.034", "0.15", "0.23")),
)
# A decoded token of ChatGLM-6B takes "around" this long.
TOKEN_SECONDS = {NEAR: 3, FAR: 7}
