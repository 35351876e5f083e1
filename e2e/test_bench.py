"""`permllm bench` and `permllm audit`. Flights and bytes are exact; no test bounds a time."""

import json
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from xml.etree import ElementTree

import pytest
from stack import BINARY, ROOT, TINY_MODEL, environment, wait_for

MIB = 2**20
TINY = ["--model", TINY_MODEL]
COSTS = {"flights", "online_bytes", "offline_bytes", "online_seconds", "offline_seconds"}


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def run(data):
    def finished(*words):
        command = [BINARY, *map(str, words), "--data-dir", data]
        return subprocess.run(command, env=environment(), capture_output=True, text=True)

    return finished


@pytest.fixture
def report(run):
    def parsed(*words):
        result = run(*words, "--json")
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    return parsed


class Tap:
    """Relays one connection, and counts its online flights from the websocket frames alone."""

    def __init__(self, port):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"ws://127.0.0.1:{self.listener.getsockname()[1]}"
        # Each flight's sender and size.
        self.flights = []
        threading.Thread(target=self.accept, args=[port], daemon=True).start()

    def accept(self, port):
        with self.listener, self.listener.accept()[0] as agent:
            provider = socket.create_connection(("127.0.0.1", port))
            back = threading.Thread(target=self.relay, args=["provider", provider, agent])
            back.start()
            self.relay("agent", agent, provider)
            back.join()
            provider.close()

    def relay(self, sender, source, sink):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), source.makefile("rb") as stream:
            for line in stream:
                sink.sendall(line)
                if line == b"\r\n":
                    break
            while len(start := stream.read(2)) == 2:
                extended = stream.read({126: 2, 127: 8}.get(start[1] & 127, 0))
                mask = stream.read(4 if start[1] & 128 else 0)
                payload = stream.read(int.from_bytes(extended) if extended else start[1] & 127)
                frame = start + extended + mask + payload
                # In a binary frame, the tags 0 and 1 mark the online lane.
                if start[0] & 15 == 2 and payload[0] ^ (mask or b"\0")[0] < 2:
                    if not self.flights or self.flights[-1][0] != sender:
                        self.flights.append([sender, 0])
                    self.flights[-1][1] += len(frame)
                sink.sendall(frame)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize(
    ("work", "flights", "values", "most"),
    [
        # A layer shows the agent two norms' inputs and the MLP's, and gets them back.
        (["layer", "--size", "large"], 12, 12 * 4096, 0.49),
        (["layer", "--size", "small"], 12, 12 * 768, 0.10),
        (["nonlinear", "--elements", 100_000], 2, 200_000, 1.15),
        (["argmax", "--elements", 100_000], 3, 100_000, 1.0),
        (["argmax", "--elements", 1000], 3, 1000, 0.1),
    ],
    ids=["large", "small", "element-wise", "argmax-100K", "argmax-1K"],
)
def test_an_operation_meets_its_traffic_target(report, data, work, flights, values, most):
    found = report("bench", *work, "--repeats", 1)
    assert all(found[cost] > 0 for cost in COSTS)
    assert found["flights"] == flights
    assert 4 * values <= found["online_bytes"] <= most * MIB
    assert list(data.iterdir()) == []


def test_a_layers_flights_do_not_follow_the_context(report):
    layer = ["bench", "layer", "--size", "small", "--repeats", 1, "--context"]
    short, long = report(*layer, 6), report(*layer, 60)
    assert short["flights"] == long["flights"]
    # Each of 12 heads has one more score for each token, which crosses three times at most.
    assert 0 < long["online_bytes"] - short["online_bytes"] <= 54 * 12 * 3 * 8
    backends = long["backend_seconds"]
    assert (
        long["plaintext_seconds"] == backends[long["plaintext_backend"]] == min(backends.values())
    )


def test_ask_and_bench_count_what_crosses_the_wire(report, new_stack):
    dealer = new_stack.add_dealer().start()
    tap = Tap(new_stack.add_provider().start().port)
    peers = ["--provider", tap.url, "--dealer", dealer.url]
    reply = report("ask", "Hello", "--temperature", 0, "--max-tokens", 2, *peers)
    assert reply["finish_reason"] == "length"

    # The handshake takes four flights. Then the prompt and one decoded token take as many each.
    sizes = [size for _, size in tap.flights[4:]]
    flights = len(sizes) // 2
    on_the_wire = [sum(sizes[:flights]), sum(sizes[flights:])]
    assert flights <= 2 * 12 + 8
    assert (reply["stats"]["flights"], reply["stats"]["online_bytes"]) == (flights, on_the_wire[1])

    length = len(reply["prompt_tokens"])
    bench = report("bench", "generate", *TINY, "--prompt-tokens", length, "--tokens", 2)
    assert (bench["flights"], bench["online_bytes"]) == (flights, on_the_wire[1])
    assert bench["runs"][0]["token_bytes"] == on_the_wire


def test_generate_reports_each_prompt_and_the_links_bound(report):
    flags = ["--prompt-tokens", "6,15", "--tokens", 3, "--network", "2ms/1Gbps"]
    found = report("bench", "generate", *TINY, *flags)
    assert [(x["prompt_tokens"], len(x["token_seconds"])) for x in found["runs"]] == [
        (6, 3),
        (15, 3),
    ]
    decoded = [size for x in found["runs"] for size in x["token_bytes"][1:]]
    delay = found["flights"] * 0.001 + 8e-9 * sum(decoded) / len(decoded)
    link = found["link"]
    assert link["model_seconds"] - link["loopback_seconds"] == pytest.approx(delay)
    assert not found["layers_share_weights"]
    assert all(
        found["memory"][party]["peak_bytes"] > MIB for party in ("provider", "dealer", "agent")
    )


def test_sixteen_users_get_their_own_replies_and_sessions_are_freed(report):
    found = report("bench", "load", *TINY, "--users", 16, "--tokens", 4, "--sessions", 20)
    assert (found["correct_replies"], found["tokens"]) == (16, 64)
    for party in ("provider", "dealer"):
        assert found["after"][party]["descriptors"] <= found["before"][party]["descriptors"] + 2


def test_real_sharing_is_measured_with_a_warning(run):
    result = run("bench", "nonlinear", "--elements", 10_000, "--sharing", "real", "--json")
    assert "real-number sharing is on" in result.stderr
    # A float32 each way, and the frames' headers.
    assert 0 < json.loads(result.stdout)["online_bytes"] - 8 * 10_000 < 64


def test_an_interrupted_benchmark_leaves_nothing_behind(data):
    command = [BINARY, "bench", "argmax", "--repeats", "100000", "--data-dir", data]
    with subprocess.Popen(command, env=environment()) as bench:
        try:
            wait_for(lambda: any(file.is_file() for file in data.rglob("*")), "the peers' files")
        finally:
            bench.send_signal(signal.SIGINT)
    assert bench.returncode != 0
    assert list(data.iterdir()) == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["bench", "argmax", "--elements", 0], "--elements"),
        (["bench", "layer", "--network", "fast"], "10ms/1Gbps"),
        (["bench", "generate", *TINY, "--shape", "chatglm-6b"], "cannot be used with"),
        (["bench", "generate", *TINY, "--prompt-tokens", 100_000], "100000 tokens"),
        (["bench", "generate", *TINY, "--prompt-tokens", "6,6"], "twice"),
        (["audit", *TINY, "--candidates", 100_000], "100000 candidates"),
    ],
)
def test_bad_flags_are_refused_by_name(run, words, cause):
    result = run(*words)
    assert result.returncode != 0
    assert cause in result.stderr
    assert result.stdout == ""


def test_the_audit_names_words_under_real_sharing_but_not_in_the_ring(report):
    # The small GLM shows few values, so it takes less noise to leak as a real model does.
    found = report("audit", *TINY, "--candidates", 100, "--trials", 200, "--noise-scale", 10)
    real, ring = found["results"]
    assert (found["chance"], ring["sharing"]) == (0.01, "ring sharing")
    assert real["interval"][0] > 0.4
    # Guessing names two words on average, and more than 14 once in 400 million audits.
    assert ring["named"] <= 14


@pytest.mark.timeout(900)
def test_the_figures_script_fills_every_block(tmp_path, data):
    variables = environment({"PERMLLM_BIN": str(BINARY), "PERMLLM_DATA_DIR": str(data)})
    command = [sys.executable, "-m", "scripts.figures", "--rehearse", tmp_path]
    subprocess.run(command, cwd=ROOT, env=variables, check=True)
    for page in ("performance.md", "security.md"):
        assert "run `make figures ARGS" not in (tmp_path / page).read_text()
    assert (
        "| layer, width 768 | 12 flights, 0.10 MiB | 12 flights"
        in (tmp_path / "performance.md").read_text()
    )
    assert ElementTree.parse(tmp_path / "images" / "tokens.svg").findall("{*}polyline")
