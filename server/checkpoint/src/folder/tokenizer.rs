//! A folder's tokenizer, for every architecture but ChatGLM-6B.

use std::collections::BTreeMap;
use std::path::Path;

use permllm_model::card::{GgufTokenizer, Tokenizer};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::file::{ModelFile, is_listed};
use crate::settings::Settings;
use crate::{Context, Result};

pub const WHOLE: &str = "tokenizer.json";

/// What Qwen's tokenizer saves in place of [`WHOLE`] when it is not the fast one.
pub const PARTS: [&str; 2] = ["vocab.json", "merges.txt"];

/// A token outside the tokenizer's model, as `tokenizer.json` spells it.
#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
pub struct AddedToken {
    pub id: u32,
    pub content: String,
    single_word: bool,
    lstrip: bool,
    rstrip: bool,
    normalized: bool,
    special: bool,
}

/// The tokenizer, and all its added tokens.
pub fn read(
    folder: &Path,
    options: &Settings,
    vocabulary: usize,
) -> Result<(Tokenizer, Vec<AddedToken>)> {
    let added = options.or("added_tokens_decoder", BTreeMap::<u32, AddedToken>::new())?;
    let added: Vec<_> = added.into_iter().map(|(id, token)| AddedToken { id, ..token }).collect();
    let qwen = options.or("tokenizer_class", "")?.starts_with("Qwen2Tokenizer");
    if qwen && !is_listed(&folder.join(WHOLE)) && is_listed(&folder.join(PARTS[0])) {
        return Ok((Tokenizer::Gguf(from_parts(folder, &added, vocabulary)?), added));
    }
    whole(folder, added)
}

/// The text of `tokenizer.json`, with any tokens that only its config adds.
fn whole(folder: &Path, configured: Vec<AddedToken>) -> Result<(Tokenizer, Vec<AddedToken>)> {
    #[derive(Deserialize)]
    struct Outline {
        #[serde(default)]
        added_tokens: Vec<AddedToken>,
        #[serde(rename = "model")]
        _model: serde::de::IgnoredAny,
    }
    let invalid = format!("{WHOLE} is not a tokenizer");
    let mut text = ModelFile::open(&folder.join(WHOLE))?.text()?;
    let mut added = serde_json::from_str::<Outline>(&text).context(&invalid)?.added_tokens;
    let is_new = |token: &AddedToken| {
        added.iter().all(|known| known.id != token.id && known.content != token.content)
    };
    let new: Vec<_> = configured.into_iter().filter(is_new).collect();
    if !new.is_empty() {
        added.extend(new);
        added.sort_by_key(|token| token.id);
        let mut whole: Map<String, Value> = serde_json::from_str(&text).context(&invalid)?;
        whole.insert("added_tokens".into(), serde_json::to_value(&added).context(&invalid)?);
        text = Value::Object(whole).to_string();
    }
    Ok((Tokenizer::Json(text), added))
}

/// A vocabulary and its merges, which is the form that GGUF has too.
fn from_parts(folder: &Path, added: &[AddedToken], vocabulary: usize) -> Result<GgufTokenizer> {
    const NORMAL: i32 = 1;
    const CONTROL: i32 = 3;
    const USER_DEFINED: i32 = 4;
    const UNUSED: i32 = 5;

    let [pieces, merges] = PARTS.map(|name| folder.join(name));
    if added.is_empty() {
        refuse!("there is no {WHOLE}, and no `added_tokens_decoder` to go with {}", PARTS[0]);
    }
    let mut entries: Vec<_> = (0..vocabulary).map(|id| (format!("[PAD{id}]"), UNUSED)).collect();
    let mut place = |id: u32, token: &str, kind| {
        let entry = entries.get_mut(id as usize);
        let outside = format_args!("the tokenizer's id {id} is outside `vocab_size` {vocabulary}");
        entry.context(outside).map(|entry| *entry = (token.to_owned(), kind))
    };
    let pieces = Settings::read(&pieces)?;
    for token in pieces.values.keys() {
        place(pieces.require(token)?, token, NORMAL)?;
    }
    for token in added {
        place(token.id, &token.content, if token.special { CONTROL } else { USER_DEFINED })?;
    }
    let (tokens, token_type) = entries.into_iter().unzip();
    let merges = ModelFile::open(&merges)?.text()?;
    let merges = merges.lines().filter(|line| !line.is_empty() && !line.starts_with("#version"));
    Ok(GgufTokenizer {
        model: "gpt2".into(),
        pre: Some("qwen2".into()),
        tokens,
        token_type,
        scores: Vec::new(),
        merges: merges.map(str::to_owned).collect(),
        add_space_prefix: None,
    })
}
