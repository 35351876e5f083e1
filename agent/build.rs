//! Compiles the chat page in `../web-ui` to WebAssembly, for `src/page.rs` to embed.
//!
//! The page's target folder is in the user's cache, so every profile and checkout shares its
//! dependencies.

use std::env;
use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use wasm_bindgen_cli_support::Bindgen;

const TARGET: &str = "wasm32-unknown-unknown";

const NO_TOOLCHAIN: &str = "the chat page needs a WebAssembly toolchain: run \
    `rustup target add wasm32-unknown-unknown`, or on Debian \
    `apt-get install rustc-web cargo-web rust-web-src lld-22`";

/// The outer cargo's settings that hold for the inner one too: where crates come from, and the
/// pool of jobs.
const INHERITED: [&str; 7] = [
    "CARGO_HOME",
    "CARGO_HTTP_",
    "CARGO_MAKEFLAGS",
    "CARGO_NET_",
    "CARGO_REGISTRIES_",
    "CARGO_REGISTRY_",
    "CARGO_SOURCE_",
];

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    if let Err(error) = build() {
        println!("cargo::error={error}");
    }
}

fn build() -> Result<()> {
    let out = path("OUT_DIR").ok_or("cargo set no OUT_DIR")?;
    let source = Path::new("../web-ui").canonicalize()?;
    for input in ["src", ".cargo", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed=../web-ui/{input}");
    }

    // Clippy links nothing and has an OUT_DIR of its own, so the files need only exist.
    if path("RUSTC_WORKSPACE_WRAPPER").is_some_and(|tool| tool.ends_with("clippy-driver")) {
        fs::write(out.join("app.js"), "")?;
        fs::write(out.join("app_bg.wasm"), "")?;
        return Ok(());
    }

    let module = compile(&source, &cache().unwrap_or_else(|| out.clone()).join("wasm"))?;
    Bindgen::new().input_path(module).out_name("app").web(true)?.typescript(false).generate(out)?;
    Ok(())
}

/// Builds the page's crate and returns the path of its module.
fn compile(source: &Path, target_dir: &Path) -> Result<PathBuf> {
    let mut cargo = rustup_cargo().or_else(debian_cargo).ok_or(NO_TOOLCHAIN)?;
    cargo.current_dir(source);
    cargo.args(["--release", "--locked", "--target", TARGET, "--target-dir"]).arg(target_dir);
    // Cargo judges freshness by timestamps, so it must be told one checkout from another.
    cargo.arg("--").arg(format!("-Cmetadata={}", source.display().to_string().replace(' ', "_")));
    if !cargo.status()?.success() {
        return Err("the chat page in web-ui did not compile".into());
    }
    Ok(target_dir.join(TARGET).join("release/permllm-web-ui.wasm"))
}

/// The cargo that runs this script, if its compiler has the target's standard library.
fn rustup_cargo() -> Option<Command> {
    let rustc = path("RUSTC")?;
    let query = ["--print", "target-libdir", "--target", TARGET];
    let library = String::from_utf8(Command::new(&rustc).args(query).output().ok()?.stdout).ok()?;
    Path::new(library.trim()).is_dir().then_some(cargo_rustc(&path("CARGO")?, &rustc))
}

/// Debian's cargo, set to build the standard library from Debian's sources.
fn debian_cargo() -> Option<Command> {
    let linker = Path::new("/usr/bin/wasm-ld-22");
    if !linker.exists() || !Path::new("/usr/lib/rustlib/src/rust/library").is_dir() {
        return None;
    }
    let mut cargo = cargo_rustc(Path::new("/usr/bin/cargo"), Path::new("/usr/bin/rustc"));
    cargo.arg("-Zbuild-std=std,panic_abort").env("RUSTC_BOOTSTRAP", "1");
    cargo.env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", "wasm-ld-22");
    Some(cargo)
}

/// `cargo rustc`, free of the flags and wrappers that were meant for the native build.
fn cargo_rustc(cargo: &Path, rustc: &Path) -> Command {
    let mut command = Command::new(cargo);
    for name in env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let outer = ["CARGO_", "RUSTC", "RUSTFLAGS"].iter().any(|start| name.starts_with(start));
        if outer && !INHERITED.iter().any(|start| name.starts_with(start)) {
            command.env_remove(name);
        }
    }
    command.arg("rustc").env("RUSTC", rustc);
    command
}

/// The project's build cache.
fn cache() -> Option<PathBuf> {
    path("PERMLLM_BUILD_CACHE").or_else(|| {
        let user = path("XDG_CACHE_HOME").or_else(|| Some(path("HOME")?.join(".cache")))?;
        Some(user.join("permllm-build"))
    })
}

fn path(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}
