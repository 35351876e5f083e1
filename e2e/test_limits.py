"""Limits, silent and ill-behaved peers, heartbeats, draining, logs and metrics."""

import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import tab
from command import GREEDY, HELLO, expected, peers
from relay import Relay
from stack import PATIENCE, wait_for
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

# The wire format, as docs/protocol.md gives it.
PROVIDER, DEALER, AGENT = range(3)
FLIGHT, FAREWELL = b"\x01", b"\x05"


def greeting(role: int, version: int = 1) -> bytes:
    return b"PermLLM" + 2 * version.to_bytes(2, "little") + bytes([role])


def flight(message: bytes) -> bytes:
    return FLIGHT + len(message).to_bytes(4, "little") + message


def call(service, role: int, *frames: bytes | str) -> bytes:
    """Greets a service, sends `frames`, and gives its first answer, or nothing if it hangs up."""
    with connect(service.url, proxy=None) as link:
        link.send(greeting(role))
        assert link.recv(PATIENCE).startswith(b"PermLLM")
        try:
            for frame in frames:
                link.send(frame)
            return link.recv(PATIENCE)
        except ConnectionClosed:
            return b""


def test_a_ticket_works_once(stack):
    (file,) = (stack.dealer.data_dir / "dealer").iterdir()
    ticket = call(stack.dealer, AGENT, flight(b"\0" + os.urandom(32)))[-32:]

    def redeem(ticket):
        request = b"\2\0" + bytes.fromhex(file.stem) + ticket + os.urandom(32)
        return call(stack.dealer, PROVIDER, flight(request))

    assert b"unknown, used or expired" in redeem(os.urandom(32))
    assert redeem(ticket) == flight(b"\0")
    assert b"unknown, used or expired" in redeem(ticket)


@pytest.mark.parametrize("party", ["provider", "dealer"])
def test_nonsense_ends_only_its_own_link(stack, permllm, party):
    service = getattr(stack, party)
    for frame in [b"", b"\x09", FLIGHT + b"\xff" * 40, b"\0half", "text", FLIGHT + bytes(1 << 19)]:
        assert call(service, AGENT, frame)[:1] in (b"", FAREWELL)
    with pytest.raises(InvalidStatus, match="403"):
        connect(service.url, origin="http://localhost", proxy=None)
    assert permllm.greets(*peers(stack))
    assert "panicked" not in service.log()


def test_silent_callers_keep_nobody_out_and_are_dropped(stack, permllm):
    with ExitStack() as exits:
        address = ("127.0.0.1", stack.provider.port)
        silent = [exits.enter_context(socket.create_connection(address, 30)) for _ in range(300)]
        assert permllm.greets(*peers(stack))
        assert all(caller.recv(1) == b"" for caller in silent)


@pytest.mark.parametrize("party", ["provider", "dealer"])
def test_a_peer_of_another_version_is_named(stack, permllm, party):
    def later_version(link):
        link.send(greeting(PROVIDER if party == "provider" else DEALER, version=9))
        link.recv()

    with serve(later_version, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = {"provider": stack.provider.url, "dealer": stack.dealer.url}
        urls[party] = f"ws://127.0.0.1:{server.socket.getsockname()[1]}"
        error = permllm.error("ask", "Hello", *(f"--{name}={url}" for name, url in urls.items()))
    assert f"the {party} speaks another version" in error and "9 to 9" in error


@pytest.mark.parametrize("party", ["provider", "dealer"])
def test_a_session_past_the_limit_is_refused_until_one_ends(new_stack, permllm, party):
    new_stack.start(**{"serve" if party == "provider" else party: ["--max-sessions", "1"]})
    error = permllm.error("ask", "Hello", *peers(new_stack))
    assert f"the {party} is busy: its limit of 1 sessions is reached" in error
    new_stack.agent.kill()
    getattr(new_stack, party).wait_sessions(0)
    assert permllm.greets(*peers(new_stack))


def test_the_context_limit_refuses_a_prompt_and_ends_a_reply(new_stack, permllm):
    new_stack.add_dealer().start()
    new_stack.add_provider("--max-context", "10").start()
    france = expected()[2]
    error = permllm.error("ask", france["messages"][0]["content"], *peers(new_stack))
    assert f"it has {len(france['prompt_tokens'])} tokens" in error and "context of 10" in error
    reply = permllm.json("ask", "Hello", *GREEDY, *peers(new_stack))
    assert (reply["finish_reason"], reply["tokens"]) == ("length", expected()[0]["tokens"][:7])


def test_an_idle_session_is_freed_and_the_next_message_works(new_stack):
    new_stack.start(serve=["--idle-seconds", "2"])
    new_stack.provider.wait_sessions(0)
    new_stack.dealer.wait_sessions(0)
    assert tab.say(new_stack.agent, "Hello")["reply"] == HELLO


def test_heartbeats_carry_a_session_through_proxies_with_a_short_idle_limit(new_stack):
    dealer = new_stack.add_dealer().start()
    with Relay(dealer.port, idle=4) as back:
        provider = new_stack.add_provider(dealer=back.url).start()
        with Relay(provider.port, idle=4) as front:
            agent = new_stack.add_agent(provider=front.url).start()
            # Longer than the relays allow a silence to last, and than the parties do.
            time.sleep(18)
            assert tab.say(agent, "Hello")["reply"] == HELLO
    assert provider.metric("sessions_opened_total") == 1


@pytest.mark.parametrize("party", ["provider", "dealer"])
def test_sigterm_lets_a_reply_finish_and_takes_no_new_one(new_stack, permllm, party):
    new_stack.start(serve=["--stock-mb", "1"], agent=["--network", "10ms/1Gbps"])
    service = getattr(new_stack, party)
    with ThreadPoolExecutor(1) as pool:
        turn = pool.submit(tab.say, new_stack.agent, "Count to twenty.")
        wait_for(lambda: new_stack.provider.metric("predictions_total") > 1, "the reply to begin")
        service.process.terminate()
        wait_for(lambda: service.health() is None, "the port to close")
        assert not turn.done()
        assert f"the {party} is unreachable" in permllm.error("ask", "Hello", *peers(new_stack))
        assert turn.result()["end"] == "complete" and turn.result()["reply"].endswith("twenty")
    assert service.process.wait(PATIENCE) == 0
    assert "cut_off=0" in service.log()


def test_metrics_count_the_work_and_are_not_public(new_stack, permllm):
    token = {"PERMLLM_METRICS_TOKEN": "for-prometheus"}
    dealer = new_stack.add_dealer(env=token).start()
    provider = new_stack.add_provider(env=token).start()
    reply = permllm.json("ask", "Hello", *GREEDY, *peers(new_stack))
    assert provider.metric("tokens_total") == len(reply["prompt_tokens"]) + len(reply["tokens"])
    assert provider.metric("predictions_total") == len(reply["tokens"]) + 1
    assert dealer.metric("stored_bytes") == next(dealer.data_dir.rglob("*.masked")).stat().st_size

    proxied = {"X-Forwarded-For": "192.0.2.1"}
    for service in (dealer, provider):
        assert service.metric("sessions_opened_total") == 1
        assert service.get("/metrics", proxied)[0] == 403
        assert service.get("/metrics", proxied | {"Authorization": "Bearer guess"})[0] == 403
        assert (
            service.get("/metrics", proxied | {"Authorization": "Bearer for-prometheus"})[0] == 200
        )
        assert service.get("/healthz", proxied)[0] == 200


def test_logs_hold_no_words_or_secrets_and_files_are_private(new_stack, permllm):
    dealer_key = os.urandom(16).hex()
    env = {"PERMLLM_LOG": "debug", "PERMLLM_DEALER_KEY": dealer_key}
    dealer, provider = new_stack.add_dealer(env=env).start(), new_stack.add_provider(env=env)
    key = permllm.output("keys", "create", "first-user", "--data-dir", provider.data_dir)
    provider.start()
    agent = new_stack.add_agent(env={"PERMLLM_LOG": "debug", "PERMLLM_API_KEY": key}).start()
    assert "Paris" in tab.say(agent, "What is the capital of France?")["reply"]
    assert "failed" in tab.say(agent, "France " * 300)["end"]
    agent.stop()
    dealer.wait_sessions(0)

    secret = (provider.data_dir / "provider" / "secret").read_text().split()[-1]
    told = new_stack.logs() + provider.get("/metrics")[1] + dealer.get("/metrics")[1]
    assert "a session has ended" in told
    for private in ["France", "Paris", dealer_key, key.split("_")[-1], secret, agent.token]:
        assert private not in told
    files = [path for service in new_stack.services for path in service.data_dir.rglob("*")]
    assert len(files) > 6 and [path for path in files if path.stat().st_mode & 0o077] == []


def test_the_sample_that_the_page_shows_is_uniform(stack):
    sample = b"".join(bytes(tab.say(stack.agent, "Hello")["sample"]) for _ in range(8))
    assert len(sample) >= 2048
    for bit in range(8):
        ones = sum(byte >> bit & 1 for byte in sample)
        # Six standard deviations.
        assert abs(ones - len(sample) / 2) < 3 * len(sample) ** 0.5
