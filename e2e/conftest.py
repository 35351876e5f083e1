"""Fixtures for the end-to-end tests.

PERMLLM_BIN names the binary, and PERMLLM_TEST_MODEL the default model's GGUF file. A failed
test's report includes the logs of the services that it used.
"""

import os
import shutil
from collections.abc import Generator, Iterator
from pathlib import Path

import pytest
from playwright.sync_api import Browser, expect, sync_playwright

from stack import PATIENCE, Stack


@pytest.fixture
def new_stack(tmp_path: Path) -> Iterator[Stack]:
    """An empty stack for this test alone, to start, break and restart as it likes."""
    with Stack(tmp_path / "stack") as stack:
        yield stack


@pytest.fixture(scope="module")
def stack(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Stack]:
    """The three parties on the small GLM, shared by a module's tests. Leave them running."""
    with Stack(tmp_path_factory.mktemp("stack")) as stack:
        yield stack.start()


@pytest.fixture(scope="session")
def real_model() -> Path:
    """The default model, SmolLM2-135M-Instruct."""
    path = os.environ.get("PERMLLM_TEST_MODEL")
    if not path:
        pytest.fail("set PERMLLM_TEST_MODEL to the default model's GGUF file, as `make test` does")
    return Path(path)


@pytest.fixture(scope="session")
def browser() -> Iterator[Browser]:
    """Headless Chromium from PATH, or else the one that Playwright installed."""
    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    expect.set_options(timeout=PATIENCE * 1000 / 2)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=next(found, None))
        yield browser
        browser.close()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Adds the services' logs to the report of a failure."""
    report = yield
    if report.failed:
        for name, value in getattr(item, "funcargs", {}).items():
            if isinstance(value, Stack):
                report.sections.append((f"logs of {name}", value.logs()))
    return report
