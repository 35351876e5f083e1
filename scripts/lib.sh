# shellcheck shell=bash
# shellcheck disable=SC2034  # The scripts that source this use its variables.
# What the scripts share. Sourcing it moves to the top of the checkout.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# The build scripts of openfhe-sys and the agent find the cache by the same rule.
cache=${PERMLLM_BUILD_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/permllm-build}
venv=$cache/venv
export LIBTORCH=${LIBTORCH:-$cache/libtorch/torch}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}

WASM=wasm32-unknown-unknown
# Linting and testing name the same packages and features, so each dependency is compiled once.
WORKSPACE=(--release --locked --workspace --features permllm/torch)

say() {
    printf '==> %s\n' "$*" >&2
}

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

has() {
    command -v "$1" >/dev/null
}

has_gpu() {
    [[ $(nvidia-smi --list-gpus 2>/dev/null) == GPU* ]]
}

# Whether the default Rust toolchain has the standard library for WebAssembly.
has_wasm_target() {
    [[ -d $(rustc --print target-libdir --target "$WASM") ]]
}

# Installs Debian packages, or tells a user who cannot what to ask for.
install_packages() {
    has apt-get || die "install your system's equivalent of these Debian packages: $*"
    [[ $(id -u) == 0 ]] || die "this needs root. Run it, then try again:

    sudo apt-get install --no-install-recommends $*"
    say "Installing $*"
    apt-get update -qq >&2
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -o Dpkg::Use-Pty=0 \
        --no-install-recommends "$@" >&2
}

[[ $cache == /* ]] || die "the build cache must be an absolute path: $cache"
