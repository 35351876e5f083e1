"""The release package, made from the binary under test."""

import subprocess
import sys
from pathlib import Path

from stack import BINARY, ROOT


def run(*command: str | Path, **options) -> str:
    """A command's standard output. If it fails, so does the test, with all that it printed."""
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options
    )
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}\n{done.stderr}"
    return done.stdout


def package(into: Path) -> Path:
    """Packs as `make dist` does, but at gzip's level 0: libtorch is slow to compress."""
    script = ROOT / "scripts" / "package.py"
    return Path(run(sys.executable, script, BINARY, "--into", into, "--compression", "0").strip())
