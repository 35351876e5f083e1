//! The bytes behind a vocabulary's entries.
//!
//! The library decodes to text, and so has no answer for a token that is part of a character.

use serde_json::Value;

use crate::Error;
use crate::reply::Style;

pub(super) enum Spelling {
    /// GPT-2's: each byte is one printable character.
    ByteLevel,
    /// SentencePiece's: `▁` is a space, and `<0x41>` is a byte.
    Pieces { dummy_prefix: bool },
    /// Whole words, with spaces between.
    Words,
}

impl Spelling {
    /// Recognises the `decoder` of a `tokenizer.json`.
    pub(super) fn of(decoder: &Value) -> Result<Self, Error> {
        if decoder.is_null() {
            return Ok(Self::Words);
        }
        let steps = decoder["decoders"].as_array().map_or(std::slice::from_ref(decoder), |all| all);
        let (mut byte_level, mut dummy_prefix) = (false, false);
        for step in steps {
            match step["type"].as_str().unwrap_or_default() {
                "ByteLevel" => byte_level = true,
                "ByteFallback" | "Fuse" => {}
                "Replace" if step["pattern"]["String"] == "▁" && step["content"] == " " => {}
                "Metaspace" if step["replacement"] == "▁" => {
                    dummy_prefix = step["prepend_scheme"] != "never";
                }
                "Strip" if step["content"] == " " && step["stop"] == 0 => {
                    dummy_prefix = step["start"] != 0;
                }
                other => {
                    return Err(Error::model(format_args!(
                        "its tokenizer's decoder `{other}` is not supported"
                    )));
                }
            }
        }
        Ok(if byte_level { Self::ByteLevel } else { Self::Pieces { dummy_prefix } })
    }

    pub(super) fn bytes(&self, token: &str) -> Vec<u8> {
        match self {
            // An added token is stored as it reads.
            Self::ByteLevel => {
                token.chars().map(byte_of).collect::<Option<_>>().unwrap_or_else(|| token.into())
            }
            Self::Pieces { .. } => {
                byte_piece(token).map_or_else(|| token.replace('▁', " ").into(), |byte| vec![byte])
            }
            Self::Words => format!(" {token}").into(),
        }
    }

    pub(super) fn style(&self) -> Style {
        match self {
            Self::ByteLevel | Self::Pieces { dummy_prefix: false } => Style::Verbatim,
            Self::Words | Self::Pieces { dummy_prefix: true } => Style::DummyPrefix,
        }
    }
}

/// The byte that a piece such as `<0x41>` stands for.
pub(crate) fn byte_piece(piece: &str) -> Option<u8> {
    let digits = piece.strip_prefix("<0x")?.strip_suffix('>').filter(|digits| digits.len() == 2)?;
    u8::from_str_radix(digits, 16).ok()
}

/// Printable Latin-1 characters stand for themselves. The other bytes count up from U+0100.
fn byte_of(character: char) -> Option<u8> {
    let printable = |byte: &u8| matches!(byte, b'!'..=b'~' | 0xA1..=0xAC | 0xAE..);
    match u8::try_from(character) {
        Ok(byte) => Some(byte).filter(printable),
        Err(_) => (0..=u8::MAX).filter(|byte| !printable(byte)).nth(character as usize - 0x100),
    }
}
