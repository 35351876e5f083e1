"""The package works far from where it was built, and carries its licences."""

import re
import shutil
import signal
import subprocess
import tomllib
from pathlib import Path

import pytest
from chat_page import FRANCE
from openai import OpenAI
from release import package, run
from stack import BINARY, PATIENCE, ROOT, TINY_MODEL, environment

# Covers each folder up to `--` with an empty one, then runs the rest.
HIDE = 'while [ "$1" != -- ]; do mount -t tmpfs none "$1" || exit; shift; done; shift; exec "$@"'


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("some place")
    archive = package(folder)
    run("tar", "--extract", "--file", archive, "--directory", folder)
    archive.unlink()
    yield folder / archive.name.removesuffix(".tar.gz")
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def elsewhere(unshare):
    """A command's prefix, under which the checkout and the build's libraries are gone."""
    search_path = re.search(r"path: \[\$ORIGIN/\.\./lib:(.*)\]", run("readelf", "-d", BINARY))[1]
    # A library's neighbours go too: the build cache, and the wheels around libtorch.
    caches = {Path(folder).parent for folder in search_path.split(":")}
    folders = [ROOT, BINARY.parent, *caches]
    outermost = {x for x in folders if not any(other in x.parents for other in folders)}
    return [*unshare, "sh", "-c", HIDE, "sh", *outermost, "--", "env", "-u", "LD_LIBRARY_PATH"]


def test_the_demo_answers_without_the_checkout_and_the_caches(unpacked, elsewhere, tmp_path):
    model = shutil.copytree(TINY_MODEL, tmp_path / "model")
    link = tmp_path / "permllm"
    link.symlink_to(unpacked / "bin" / "permllm")
    with subprocess.Popen(
        [*elsewhere, link, "demo", "--model", model, "--listen", "127.0.0.1:0"],
        cwd=tmp_path,
        env=environment({"PERMLLM_DATA_DIR": str(tmp_path / "data")}),
        stdout=subprocess.PIPE,
        text=True,
    ) as demo:
        try:
            origin, token = demo.stdout.readline().strip().split("/?token=")
            reply = OpenAI(base_url=f"{origin}/v1", api_key=token).chat.completions.create(
                model=model.name, messages=[{"role": "user", "content": FRANCE[0]}], temperature=0
            )
            assert reply.choices[0].message.content == FRANCE[1]
            demo.send_signal(signal.SIGINT)
            assert demo.wait(PATIENCE) == 0
        finally:
            demo.kill()


def test_the_bare_binary_does_not_start_there(elsewhere, tmp_path):
    """Otherwise the test above would show nothing."""
    bare = shutil.copy(BINARY, tmp_path)
    assert run(bare, "--version").startswith("permllm")
    done = subprocess.run([*elsewhere, bare, "--version"], capture_output=True, text=True)
    assert "error while loading shared libraries" in done.stderr


def test_libraries_are_looked_for_in_the_package_alone(unpacked):
    assert "path: [$ORIGIN/../lib]" in run("readelf", "-d", unpacked / "bin" / "permllm")


def test_each_library_has_its_licence(unpacked):
    expected = {
        "permllm/LICENSE": "Apache License",
        "openfhe/LICENSE": "NJIT, Duality Technologies",
        "openfhe/blake2/LICENSE": "Samuel Neves",
        "openfhe/cereal/LICENSE": "Randolph Voorhies",
        "openfhe/cereal/external/LICENSE": "Nyffenegger",
        "rust/LICENSE-MIT": "The Rust Project Developers",
    }
    if (unpacked / "lib" / "libtorch_cpu.so").exists():
        expected["libtorch/torch-*/licenses/LICENSE"] = "From PyTorch"
        expected["libtorch/nvidia_cuda_runtime-*/licenses/License.txt"] = "NVIDIA"
        expected["libtorch/libgomp/NOTICE"] = "GCC Runtime Library"
    for pattern, words in expected.items():
        (path,) = (unpacked / "licences").glob(pattern)
        assert words in path.read_text(errors="replace"), path
    assert "POSSIBILITY OF SUCH DAMAGE" in (unpacked / "licences/openfhe/LICENSE").read_text()


def test_each_crate_in_the_binary_and_its_page_has_its_licence(unpacked):
    # Panic messages hold their source's path, which tells independently what was compiled in.
    code = (unpacked / "bin" / "permllm").read_bytes()
    seen = {x.decode() for x in re.findall(rb"/registry/src/[^/]+/([\w.+-]+)/src/", code)}
    locks = [tomllib.loads((ROOT / x / "Cargo.lock").read_text()) for x in (".", "web-ui")]
    # The standard library's own crates show too, and are under licences/rust. Only its hash table
    # is also in our lock files.
    seen = {name for name in seen if not name.startswith("hashbrown-")}
    ours = seen & {f"{x['name']}-{x['version']}" for lock in locks for x in lock["package"]}
    assert {"tokio", "ring", "reactive_graph"} <= {x.rsplit("-", 1)[0] for x in ours}
    licensed = {x.name for x in (unpacked / "licences" / "crates").glob("*/") if any(x.iterdir())}
    assert ours - licensed == set()
