"""What a released version has stored still opens whole.

Each folder in formats/ is a data folder that was written by that version, with tiny-llama as its
model. Its secret and its key protect nothing.
"""

import shutil
from pathlib import Path

import pytest
import tab
from command import GREEDY, expected, peers
from stack import ROOT

MODEL = ROOT / "assets" / "tiny-llama"
VERSIONS = sorted((Path(__file__).parent / "formats").iterdir())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_a_stored_model_key_and_conversation_open(new_stack, permllm, folder):
    hello, key = expected(MODEL)[0], (folder / "api-key").read_text().strip()
    dealer, provider = new_stack.add_dealer(), new_stack.add_provider(model=MODEL)
    agent = new_stack.add_agent("--api-key", key)
    for service in new_stack.services:
        shutil.copytree(folder, service.data_dir)
        service.start()

    assert dealer.metric("uploads_total") == 0
    (entry,) = permllm.json("keys", "list", "--data-dir", provider.data_dir)
    used = len(hello["prompt_tokens"]) + len(hello["tokens"])
    assert (entry["name"], entry["quota"], entry["used"]) == ("first-user", 5000, used)
    (turn,) = tab.stored(agent)
    assert (turn["prompt"], turn["reply"], turn["end"]) == ("Hello", hello["text"], "complete")
    assert turn["cost"]["tokens"] == len(hello["tokens"])
    assert tab.exchange(agent, [], lambda update: update.get("settings"))["temperature"] == 0
    ask = ["ask", "Hello", *GREEDY, *peers(new_stack), "--api-key", key]
    assert permllm.output(*ask) == hello["text"]
