//! Rebuilds the tokenizer that a GGUF file was converted from.
//!
//! The file keeps the vocabulary, but only the name of the rule that splits a text into words.

use permllm_model::card::GgufTokenizer;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokenizers::models::bpe::{BPE, Merges, Vocab};
use tokenizers::normalizers::NFC;
use tokenizers::{AddedToken, DecoderWrapper, PreTokenizerWrapper, Tokenizer};

use super::malformed;
use crate::Error;

/// Values of `tokenizer.ggml.token_type`.
const NORMAL: i32 = 1;
const UNKNOWN: i32 = 2;
const CONTROL: i32 = 3;
const USER_DEFINED: i32 = 4;

/// The most bytes of a SentencePiece token that merges can reach. It bounds the search for them.
const LONGEST_PIECE: usize = 128;

pub(super) fn build(keys: &GgufTokenizer) -> Result<Tokenizer, Error> {
    if keys.token_type.len() != keys.tokens.len() {
        return Err(malformed("it has not one type for each token"));
    }
    let vocabulary: Vocab = keys.tokens.iter().cloned().zip(0..).collect();
    let mut tokenizer = match keys.model.as_str() {
        "gpt2" => byte_level(keys, vocabulary)?,
        "llama" => sentencepiece(keys, vocabulary)?,
        other => return Err(unsupported("tokenizer", other)),
    };
    let added = typed(keys).filter(|(_, kind)| matches!(*kind, UNKNOWN | CONTROL | USER_DEFINED));
    let added = added.map(|(token, kind)| AddedToken::from(token, kind != USER_DEFINED));
    tokenizer.add_tokens(added.map(|token| token.normalized(false))).map_err(malformed)?;
    Ok(tokenizer)
}

fn byte_level(keys: &GgufTokenizer, vocabulary: Vocab) -> Result<Tokenizer, Error> {
    let bytes = |gpt2_words: bool| {
        json!({
            "type": "ByteLevel", "use_regex": gpt2_words,
            "add_prefix_space": false, "trim_offsets": false,
        })
    };
    let by_pattern = |regex: String| {
        let pattern = json!({"Regex": regex});
        let split =
            json!({"type": "Split", "pattern": pattern, "behavior": "Isolated", "invert": false});
        vec![split, bytes(false)]
    };
    let (mut whole_words_first, mut normalizer) = (false, None);
    let steps = match keys.pre.as_deref().unwrap_or("default") {
        "default" | "gpt-2" | "phi-2" => vec![bytes(true)],
        "smollm" | "starcoder" | "refact" | "command-r" | "exaone" => {
            vec![json!({"type": "Digits", "individual_digits": true}), bytes(true)]
        }
        "llama-bpe" | "llama3" | "llama-v3" | "smaug-bpe" | "dbrx" | "glm4" | "chatglm-bpe" => {
            whole_words_first = true;
            by_pattern(words(3))
        }
        "qwen2" | "deepseek-r1-qwen" | "megrez" => {
            normalizer = Some(NFC);
            by_pattern(words(1))
        }
        "tekken" => {
            whole_words_first = true;
            by_pattern(cased_words())
        }
        other => return Err(unsupported("pre-tokenizer", other)),
    };

    let merge = |line: &String| {
        let (left, right) = line.split_once(' ')?;
        vocabulary.contains_key(&[left, right].concat()).then(|| (left.into(), right.into()))
    };
    let merges: Option<Merges> = keys.merges.iter().map(merge).collect();
    let merges = merges.ok_or_else(|| malformed("one of its merges makes no token"))?;
    let model =
        BPE::builder().vocab_and_merges(vocabulary, merges).ignore_merges(whole_words_first);
    let splitter = json!({"type": "Sequence", "pretokenizers": steps});
    let mut tokenizer = assemble(model.build().map_err(malformed)?, splitter, bytes(true))?;
    tokenizer.with_normalizer(normalizer).map_err(malformed)?;
    Ok(tokenizer)
}

/// The words of Llama 3 and Qwen, which differ in how many digits one may have.
fn words(digits: usize) -> String {
    let contraction = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)";
    let number = format!(r"\p{{N}}{{1,{digits}}}");
    let symbols = r" ?[^\s\p{L}\p{N}]+[\r\n]*";
    [contraction, &format!(r"{LEAD}\p{{L}}+"), &number, symbols, SPACE].join("|")
}

/// The words of Mistral's Tekken, which also end where lower case gives way to upper.
fn cased_words() -> String {
    let (upper, lower) = (r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]");
    let letters = format!("{LEAD}{upper}*{lower}+|{LEAD}{upper}+{lower}*");
    [&letters, r"\p{N}", r" ?[^\s\p{L}\p{N}]+[\r\n/]*", SPACE].join("|")
}

/// The space or symbol that a word of letters may start with.
const LEAD: &str = r"[^\r\n\p{L}\p{N}]?";
/// White space, less the last character if a word can take it.
const SPACE: &str = r"\s*[\r\n]+|\s+(?!\S)|\s+";

fn sentencepiece(keys: &GgufTokenizer, vocabulary: Vocab) -> Result<Tokenizer, Error> {
    if keys.scores.len() != keys.tokens.len() {
        return Err(malformed("it has not one score for each token"));
    }
    let merges = implied_merges(keys, &vocabulary);
    let mut model = BPE::builder().vocab_and_merges(vocabulary, merges).byte_fallback(true);
    if let Some((unknown, _)) = typed(keys).find(|&(_, kind)| kind == UNKNOWN) {
        model = model.unk_token(unknown.into()).fuse_unk(true);
    }
    let scheme = if keys.add_space_prefix.unwrap_or(true) { "first" } else { "never" };
    let spaces =
        json!({"type": "Metaspace", "replacement": "▁", "prepend_scheme": scheme, "split": false});
    assemble(model.build().map_err(malformed)?, spaces.clone(), spaces)
}

/// SentencePiece lists no merges: it joins whichever neighbours make the best-scoring token.
fn implied_merges(keys: &GgufTokenizer, vocabulary: &Vocab) -> Merges {
    let mut ranked: Vec<_> = typed(keys).zip(&keys.scores).collect();
    ranked.retain(|&((token, kind), _)| kind == NORMAL && token.len() <= LONGEST_PIECE);
    ranked.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    ranked
        .into_iter()
        .flat_map(|((token, _), _)| token.char_indices().rev().map(|(at, _)| token.split_at(at)))
        .filter(|&(left, right)| vocabulary.contains_key(left) && vocabulary.contains_key(right))
        .map(|(left, right)| (left.into(), right.into()))
        .collect()
}

/// Joins a model to its other steps, which are given as `tokenizer.json` would give them.
fn assemble(model: BPE, splitter: Value, decoder: Value) -> Result<Tokenizer, Error> {
    fn step<T: DeserializeOwned>(json: Value) -> Result<Option<T>, Error> {
        serde_json::from_str(&json.to_string()).map_err(malformed)
    }
    let mut tokenizer = Tokenizer::new(model);
    tokenizer.with_pre_tokenizer(step::<PreTokenizerWrapper>(splitter)?);
    tokenizer.with_decoder(step::<DecoderWrapper>(decoder)?);
    Ok(tokenizer)
}

fn typed(keys: &GgufTokenizer) -> impl Iterator<Item = (&str, i32)> {
    keys.tokens.iter().map(String::as_str).zip(keys.token_type.iter().copied())
}

fn unsupported(what: &str, name: &str) -> Error {
    Error::model(format_args!("its {what} `{name}` is not supported"))
}
