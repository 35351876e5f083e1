"""Gathers the licences of all that a package holds, from the sources that it was built from."""

from __future__ import annotations

import json
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

ROOT = Path(__file__).resolve().parent.parent
NOTICES = ROOT / "scripts" / "notices"
LICENCE_FILE = re.compile(r"(un)?licen[cs]e|copying|copyright|notice", re.IGNORECASE)
LEADING_COMMENTS = re.compile(r"(?:\s*(?://[^\n]*|/\*.*?\*/))*", re.DOTALL)

# Paths in an archive, each with a file to copy or with its content.
Files: TypeAlias = "dict[str, Path | bytes]"


class PackagingError(Exception):
    """The package would be incomplete."""


def gather(libraries: dict[str, Path], features: list[str]) -> Files:
    """The licences for a binary with these shared libraries and cargo features."""
    files: Files = {"permllm/LICENSE": ROOT / "LICENSE"}
    files |= under("openfhe", openfhe(libraries))
    files |= under("rust", standard_library())
    files |= under("crates", crates(features))
    if "libtorch_cpu.so" in libraries:
        files |= under("libtorch", libtorch(libraries["libtorch_cpu.so"].parent.parent))
    return files


def openfhe(libraries: dict[str, Path]) -> Files:
    """OpenFHE comes without its licence file, but its headers open with the same text."""
    found = [path for name, path in libraries.items() if name.lower().startswith("libopenfhe")]
    if not found:
        raise PackagingError("the binary does not link OpenFHE")
    installed = found[0].parent.parent / "include" / "openfhe"
    headers = installed if installed.is_dir() else found[0].parent

    def notice(header: str) -> bytes:
        for path in sorted(headers.rglob(header)):
            opening = LEADING_COMMENTS.match(path.read_text("utf-8"))
            if opening and "Copyright" in opening[0]:
                return opening[0].strip().encode() + b"\n"
        raise PackagingError(f"no {header} under {headers} opens with a copyright notice")

    files: Files = {
        "LICENSE": notice("openfhe.h"),
        "blake2/LICENSE": notice("blake2.h"),
        "cereal/LICENSE": notice("cereal.hpp"),
        "cereal/external/rapidjson/NOTICE": notice("rapidjson.h"),
    }
    for external in headers.rglob("cereal/external"):
        files |= under("cereal/external", licence_files(external))
    return files


def libtorch(folder: Path) -> Files:
    """What the wheels of PyTorch and NVIDIA carry, or else what lies in libtorch's own folder."""
    files: Files = {}
    for wheel in folder.parent.glob("*.dist-info"):
        if wheel.name.startswith(("torch-", "nvidia_")):
            files |= under(wheel.stem, licence_files(wheel))
    files = files or licence_files(folder)
    if not files:
        raise PackagingError(f"{folder} has no licence file: put PyTorch's LICENSE there")
    # PyTorch ships GCC's OpenMP library without its licence. Debian's compiler comes with it.
    files["libgomp/NOTICE"] = NOTICES / "libgomp.txt"
    for text in map(
        Path, ["/usr/share/common-licenses/GPL-3", "/usr/share/doc/libgomp1/copyright"]
    ):
        if text.is_file():
            files[f"libgomp/{text.name}"] = text
    return files


def standard_library() -> Files:
    """Rust's standard library is linked in too."""
    sysroot = Path(output("rustc", "--print", "sysroot").strip())
    details = sysroot / "share/doc/rust/COPYRIGHT-library.html"
    files: Files = {"LICENSE-MIT": mit("The Rust Project Developers")}
    return files | ({details.name: details} if details.is_file() else {})


def crates(features: list[str]) -> Files:
    """Each crate of the binary and of the chat page, with an index."""
    host = output("rustc", "--print", "host-tuple").strip()
    linked = [
        *dependencies("cli", host, features),
        *dependencies("web-ui", "wasm32-unknown-unknown", []),
    ]
    files: Files = {}
    index = ["crate\tlicence\tsource\n"]
    for name, crate in sorted(dict(linked).items()):
        files |= under(name, licence_files(Path(crate["manifest_path"]).parent) or standard(crate))
        index.append(f"{name}\t{crate['license'] or ''}\t{crate['repository'] or ''}\n")
    return files | {"index.tsv": "".join(index).encode()}


def dependencies(folder: str, target: str, features: list[str]) -> Iterator[tuple[str, Any]]:
    """`cargo metadata`'s record of each outside crate that is linked into the one in `folder`."""
    flags = ["--locked", f"--manifest-path={folder}/Cargo.toml", f"--features={','.join(features)}"]
    edges = ["--edges=normal,no-proc-macro", "--prefix=none", f"--target={target}"]
    linked = set(re.findall(r"^(\S+) v(\S+)", output("cargo", "tree", *flags, *edges), re.M))
    known = output("cargo", "metadata", *flags, "--format-version=1", f"--filter-platform={target}")
    for crate in json.loads(known)["packages"]:
        if crate["source"] and (crate["name"], crate["version"]) in linked:
            yield f"{crate['name']}-{crate['version']}", crate


def licence_files(folder: Path) -> Files:
    """The files at any depth whose name, or whose folder's name, says that they are licences."""
    found = {path.relative_to(folder): path for path in folder.rglob("*") if path.is_file()}
    return {
        str(name): path
        for name, path in found.items()
        if name.suffix != ".rs" and any(map(LICENCE_FILE.match, name.parts))
    }


def standard(crate: Any) -> Files:
    """The usual text of a licence that a crate names and does not carry."""
    choices = re.split(" OR |/", crate["license"] or "")
    if "MIT" in choices:
        return {"LICENSE-MIT": mit(", ".join(crate["authors"]) or f"the {crate['name']} authors")}
    if "Apache-2.0" in choices:
        return {"LICENSE-APACHE": ROOT / "LICENSE"}
    raise PackagingError(f"the crate {crate['name']} ({crate['license']}) has no licence file")


def mit(holders: str) -> bytes:
    """The MIT licence, in the name of `holders`."""
    return (NOTICES / "MIT.txt").read_text("utf-8").format(holders=holders).encode()


def under(folder: str, files: Files) -> Files:
    """The same files, inside `folder`."""
    return {f"{folder}/{name}": source for name, source in files.items()}


def output(*command: str | Path) -> str:
    """What a command prints when it is run in the checkout."""
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    if done.returncode != 0:
        raise PackagingError(f"{command[0]} {command[1]} failed: {done.stderr.strip()}")
    return done.stdout
