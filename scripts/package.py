#!/usr/bin/env python3
"""Packs a built `permllm`, its shared libraries and their licences, and prints the archive's path.

The binary must have been built from this checkout, whose lock files say which crates are in it.
"""

from __future__ import annotations

import argparse
import io
import os
import platform
import re
import sys
import tarfile
import time
from pathlib import Path

import licences
from licences import ROOT, Files, PackagingError, output

# Every glibc system has these, and NVIDIA's driver brings the last two.
SYSTEM = re.compile(r"lib(c|m|dl|rt|pthread|util|gcc_s|stdc\+\+|cuda|nvidia-ml)\.so")
OWN_FOLDER = b"$ORIGIN/../lib"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--into", type=Path, default=ROOT / "dist", help="default: dist/")
    parser.add_argument(
        "--compression",
        type=int,
        choices=range(10),
        default=6,
        help="gzip's level; 0 saves a minute on libtorch's libraries",
    )
    arguments = parser.parse_args()
    try:
        name, files = gather(arguments.binary.resolve())
        print(write(arguments.into, name, files, arguments.compression))
    except (OSError, PackagingError) as error:
        sys.exit(f"error: {error}")


def gather(binary: Path) -> tuple[str, Files]:
    """The package's name, and its files."""
    version = output(binary, "--version").split()[-1]
    libraries = shared_libraries(binary)
    backend = [name for name in ("cuda", "cpu") if f"libtorch_{name}.so" in libraries][:1]
    features = ["torch" if name == "cpu" else name for name in backend]
    files: Files = {
        "README.md": licences.NOTICES / "README.md",
        "bin/permllm": relocatable(binary),
        **{f"lib/{name}": path for name, path in libraries.items()},
        **licences.under("licences", licences.gather(libraries, features)),
    }
    return "-".join(["permllm", version, platform.machine(), "linux", *features]), files


def shared_libraries(binary: Path) -> dict[str, Path]:
    """What the binary loads and a system cannot be expected to have, by name."""
    libraries = {}
    for name, place in re.findall(r"(\S+) => (not found|.+(?= \(0x))", output("ldd", binary)):
        if SYSTEM.match(name):
            continue
        if place == "not found":
            raise PackagingError(f"{binary} needs {name}, which is missing: run `make build`")
        libraries[name] = Path(place).resolve()
    if "libtorch_cuda.so" in libraries:
        # NVIDIA's libraries open further ones of theirs as they run.
        for folder in {path.parent for path in libraries.values() if "nvidia" in path.parts}:
            libraries.update({path.name: path for path in folder.glob("*.so*")})
    return libraries


def relocatable(binary: Path) -> bytes:
    """The binary, with its search path cut short after the package's own folder.

    The rest names this machine's build cache, which on another machine could be anyone's folder.
    """
    code = binary.read_bytes()
    if code.count(OWN_FOLDER) != 1:
        raise PackagingError(f"{binary} does not look for its libraries in {OWN_FOLDER.decode()}")
    return code.replace(OWN_FOLDER + b":", OWN_FOLDER + b"\0")


def write(folder: Path, name: str, files: Files, compression: int) -> Path:
    """Writes the archive, which takes its name only once it is whole."""
    folder.mkdir(parents=True, exist_ok=True)
    partial, whole = folder / f"{name}.partial", folder / f"{name}.tar.gz"
    now = int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))
    with tarfile.open(partial, "w:gz", compresslevel=compression) as archive:
        for path, source in sorted(files.items()):
            entry = tarfile.TarInfo(f"{name}/{path}")
            entry.mode, entry.mtime = 0o755 if path.startswith("bin/") else 0o644, now
            with io.BytesIO(source) if isinstance(source, bytes) else source.open("rb") as content:
                entry.size = content.seek(0, os.SEEK_END)
                content.seek(0)
                archive.addfile(entry, content)
    return partial.replace(whole)


if __name__ == "__main__":
    main()
