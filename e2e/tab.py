"""Speaks to an agent as its chat page does, without a browser."""

import json

from stack import PATIENCE, Agent
from websockets.sync.client import connect

CHAT = {"number": 1, "temporary": False}


def exchange(agent: Agent, commands: list[dict], pick, timeout: float = PATIENCE):
    """Opens the one conversation, sends `commands`, and returns what `pick` first finds."""
    url = f"ws://{agent.address}/ws?token={agent.token}"
    with connect(url, origin=agent.origin, proxy=None) as socket:
        for command in [{"open": CHAT}, *commands]:
            socket.send(json.dumps(command))
        while (found := pick(json.loads(socket.recv(timeout)))) is None:
            pass
        return found


def stored(agent: Agent) -> list[dict]:
    """The conversation's turns."""
    return exchange(
        agent,
        [],
        lambda update: update["conversation"]["turns"] if "conversation" in update else None,
    )


def say(agent: Agent, text: str, timeout: float = PATIENCE) -> dict:
    """Makes `text` the first message, and returns its turn once the greedy reply has ended."""
    begun = False

    def ended(update):
        nonlocal begun
        if "conversation" not in update or not (turns := update["conversation"]["turns"]):
            return None
        begun |= turns[-1]["end"] == "unfinished"
        return turns[-1] if begun and turns[-1]["end"] != "unfinished" else None

    send = {"chat": CHAT, "text": text, "replace": 0 if stored(agent) else None}
    return exchange(agent, [{"configure": {"temperature": 0}}, {"send": send}], ended, timeout)
