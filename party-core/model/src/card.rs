//! What the agent needs to turn messages into tokens and back.

use serde::{Deserialize, Serialize};

/// A model's text conventions. The provider reads them from the checkpoint and sends them to the
/// agent, which must treat them as a peer's input.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Card {
    /// The model's name, for display.
    pub name: String,
    /// How text becomes tokens.
    pub tokenizer: Tokenizer,
    /// The Jinja chat template. ChatGLM-6B has none: its tokenizer implies its prompt format.
    pub template: Option<String>,
    /// The template's variables that spell special tokens, such as `("bos_token", "<s>")`.
    pub special_tokens: Vec<(String, String)>,
    /// Every token that ends a reply.
    pub stop_tokens: Vec<u32>,
    /// The temperature that the model's makers suggest.
    pub temperature: Option<f32>,
    /// The top-p that the model's makers suggest.
    pub top_p: Option<f32>,
    /// The top-k that the model's makers suggest.
    pub top_k: Option<u32>,
}

/// A tokenizer, in the form in which its checkpoint holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Tokenizer {
    /// The text of a `tokenizer.json`.
    Json(String),
    /// The `tokenizer.ggml.*` keys of a GGUF file.
    Gguf(GgufTokenizer),
    /// ChatGLM-6B's `ice_text.model`.
    ChatGlm(ChatGlmTokenizer),
}

/// The `tokenizer.ggml.*` keys of a GGUF file, by their names there.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GgufTokenizer {
    /// `gpt2` for byte-level BPE, `llama` for SentencePiece BPE.
    pub model: String,
    /// The pre-tokenizer's name, such as `smollm`, `llama-bpe` or `qwen2`.
    pub pre: Option<String>,
    /// Each token's spelling.
    pub tokens: Vec<String>,
    /// Each token's type: 1 normal, 2 unknown, 3 control, 4 user-defined, 5 unused, 6 byte.
    pub token_type: Vec<i32>,
    /// Each token's score; empty for `gpt2`.
    pub scores: Vec<f32>,
    /// The merges, each two tokens with a space between; empty for `llama`.
    pub merges: Vec<String>,
    /// Whether SentencePiece puts a space before the text.
    pub add_space_prefix: Option<bool>,
}

/// ChatGLM-6B's SentencePiece model and the ids around it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChatGlmTokenizer {
    /// The bytes of `ice_text.model`.
    pub model: Vec<u8>,
    /// What is added to a piece's index to give its id (`num_image_tokens`).
    pub first_id: u32,
    /// The id of `[gMASK]`.
    pub gmask: u32,
    /// The id of `<sop>`.
    pub sop: u32,
    /// Whether text is trimmed and its runs of white space become one space (`remove_space`).
    pub remove_space: bool,
    /// Whether text is lower-cased (`do_lower_case`).
    pub lower_case: bool,
}
