//! Tells the `permllm` binary where its shared libraries are.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");

    // A package's own `lib` folder comes first, then wherever this build found each library.
    // Cargo passes those on from direct dependencies only, and libtorch's with feature `torch`.
    let packaged = match env::var("CARGO_CFG_TARGET_OS").as_deref() {
        Ok("macos") => "@loader_path/../lib",
        _ => "$ORIGIN/../lib",
    };
    let found = ["DEP_OPENFHE_LIB", "DEP_TCH_LIBTORCH_LIB"].into_iter().flat_map(env::var);
    for folder in [packaged.to_owned()].into_iter().chain(found) {
        println!("cargo::rustc-link-arg=-Wl,-rpath,{folder}");
    }

    // libtorch_cuda registers itself when it is loaded. Nothing names a symbol of it, so the linker
    // would drop it.
    if env::var_os("CARGO_FEATURE_CUDA").is_some() {
        println!("cargo::rustc-link-arg=-Wl,--push-state,--no-as-needed,-ltorch_cuda,--pop-state");
    }
}
