//! From what `--model` says to a path on this machine.

mod default;
mod hub;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use permllm_model::ModelError;

use crate::{Context, Result};

/// The path of a model, for [`open`](crate::open). It blocks while the model is fetched, and shows
/// that on standard error if `progress` is set.
///
/// `spec` is a path, or `hf:owner/name`, which may go on with `@revision` and with `/file.gguf`.
/// Without one, the model is SmolLM2-135M-Instruct.
pub fn locate(spec: Option<&str>, progress: bool) -> Result<PathBuf, ModelError> {
    let Some(spec) = spec else {
        return default::fetch(progress).context("cannot fetch the default model");
    };
    match spec.strip_prefix("hf:") {
        Some(name) => hub::fetch(name, progress).context(format_args!("cannot fetch {spec}")),
        None => Ok(spec.into()),
    }
}

/// Makes a folder, and waits until no other process is fetching into it. The lock lasts as long as
/// the file is open, so a process that dies lets go.
fn lock(folder: &Path) -> Result<File> {
    let locked = fs::create_dir_all(folder)
        .and_then(|()| File::create(folder.join(".permllm.lock")))
        .and_then(|file| file.lock().map(|()| file));
    locked.context(format_args!("cannot write to {}", folder.display()))
}
