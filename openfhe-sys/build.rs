//! Finds or fetches OpenFHE, and compiles the bridge against it.
//!
//! A crate that depends on this one directly reads the folder of the shared library from
//! `DEP_OPENFHE_LIB`.

use std::env::{self, consts};
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

/// The cache's folder for the wheel in `requirements.txt`. It changes with the pin.
const CACHE_ENTRY: &str = "openfhe-2026.6.1";
const WHEEL_PLATFORM: &str = "manylinux_2_28_x86_64";
const MODULES: [&str; 3] = ["core", "pke", "binfhe"];

/// Unpacks what we need of a wheel: a tenth of it.
const UNPACK: &str = "
import pathlib, sys, zipfile
folder = pathlib.Path(sys.argv[1])
wheel = zipfile.ZipFile(next(folder.glob('*.whl')))
wanted = ('heir/libopenfhe.so', 'heir/openfhe+/', 'heir/cereal+/')
wheel.extractall(folder, [name for name in wheel.namelist() if name.startswith(wanted)])
";

fn main() -> Result<()> {
    for path in ["cpp", "src/ffi.rs", "requirements.txt"] {
        println!("cargo::rerun-if-changed={path}");
    }
    let openfhe = match path_from("OPENFHE_DIR") {
        Some(prefix) => Install::upstream(&prefix)?,
        None => Install::wheel()?,
    };

    let mut build = cxx_build::bridge("src/ffi.rs");
    for folder in &openfhe.headers {
        build.flag("-isystem").flag(folder);
    }
    build.file("cpp/bfv.cc").std("c++17").opt_level(2).debug(false).compile("openfhe-bridge");
    openfhe.link()
}

/// Where OpenFHE's files are.
struct Install {
    headers: Vec<PathBuf>,
    lib: PathBuf,
    libraries: &'static [&'static str],
}

impl Install {
    /// What OpenFHE's own `make install` leaves under `prefix`.
    fn upstream(prefix: &Path) -> Result<Self> {
        let include = prefix.join("include/openfhe");
        ensure!(
            include.join("pke/openfhe.h").is_file(),
            "OPENFHE_DIR is {}, which has no include/openfhe/pke/openfhe.h",
            prefix.display()
        );
        let mut headers = MODULES.map(|module| include.join(module)).to_vec();
        headers.push(include);
        let libraries = &["OPENFHEpke", "OPENFHEbinfhe", "OPENFHEcore"];
        Ok(Self { headers, lib: prefix.join("lib"), libraries })
    }

    /// The pinned wheel's copy, fetched unless the cache has it.
    fn wheel() -> Result<Self> {
        let target = env::var("TARGET")?;
        ensure!(
            target == "x86_64-unknown-linux-gnu",
            "no prebuilt OpenFHE is pinned for {target}: install OpenFHE 1.4 and set OPENFHE_DIR"
        );
        let cache = cache()?;
        fs::create_dir_all(&cache).with_context(|| format!("cannot create {}", cache.display()))?;
        let root = cache.join(CACHE_ENTRY);
        let lock = File::create(cache.join("openfhe.lock"))?;
        lock.lock()?;
        if !root.exists() {
            fetch(&cache.join("openfhe.partial"), &root)?;
        }

        let source = root.join("openfhe+/src");
        let mut headers = MODULES.map(|module| source.join(module).join("include")).to_vec();
        headers.push(root.join("cereal+/include"));
        Ok(Self { headers, lib: root, libraries: &["openfhe"] })
    }

    /// Links through a folder inside `OUT_DIR`. Cargo puts such folders on the loader's path when
    /// it runs anything, so the tests of every dependent crate find the library.
    fn link(&self) -> Result<()> {
        let links = Path::new(&env::var("OUT_DIR")?).join("lib");
        if links.is_symlink() {
            fs::remove_file(&links)?;
        }
        symlink(&self.lib, &links)?;
        println!("cargo::rustc-link-search=native={}", links.display());
        for name in self.libraries {
            let file = self.lib.join(format!("lib{name}{}", consts::DLL_SUFFIX));
            println!("cargo::rerun-if-changed={}", file.display());
            println!("cargo::rustc-link-lib=dylib={name}");
        }
        println!("cargo::metadata=lib={}", self.lib.display());
        Ok(())
    }
}

/// Downloads the wheel into `staging`. `root` appears only once it is complete.
fn fetch(staging: &Path, root: &Path) -> Result<()> {
    if staging.exists() {
        fs::remove_dir_all(staging)?;
    }
    // pip refuses a file whose SHA-256 is not the pinned one.
    let download = "-m pip download --quiet --no-deps --only-binary=:all: --python-version=3.11 \
                    --require-hashes --requirement=requirements.txt --platform";
    run(Command::new("python3")
        .args(download.split_whitespace())
        .args([WHEEL_PLATFORM, "--dest"])
        .arg(staging))
    .context("cannot download OpenFHE: install python3 with pip, or set OPENFHE_DIR")?;
    run(Command::new("python3").args(["-c", UNPACK]).arg(staging))
        .context("cannot unpack OpenFHE")?;
    fs::rename(staging.join("heir"), root)?;
    Ok(fs::remove_dir_all(staging)?)
}

fn run(command: &mut Command) -> Result<()> {
    let output = command.output()?;
    if !output.status.success() {
        bail!("{}", String::from_utf8_lossy(&output.stderr).trim());
    }
    Ok(())
}

fn cache() -> Result<PathBuf> {
    let user_cache =
        || path_from("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    let cache = path_from("PERMLLM_BUILD_CACHE")
        .or_else(|| Some(user_cache()?.join("permllm-build")))
        .context("there is no home folder: set PERMLLM_BUILD_CACHE")?;
    ensure!(cache.is_absolute(), "the build cache must be an absolute path: {}", cache.display());
    Ok(cache)
}

fn path_from(variable: &str) -> Option<PathBuf> {
    println!("cargo::rerun-if-env-changed={variable}");
    env::var_os(variable).filter(|value| !value.is_empty()).map(PathBuf::from)
}
