//! Text as editors save it.

use std::fs;

use permllm_checkpoint::decode_text;

use crate::scratch::{Scratch, assert_names};

/// Each encoding, with and without its mark, with each line ending.
fn spellings(text: &str) -> Vec<Vec<u8>> {
    let ended = [text.to_owned(), text.replace('\n', "\r\n"), text.replace('\n', "\r")];
    let marked = ended.into_iter().flat_map(|text| [format!("\u{FEFF}{text}"), text]);
    let encode = |text: String| {
        let wide = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        [wide(u16::to_le_bytes), wide(u16::to_be_bytes), text.clone().into_bytes()]
    };
    marked.flat_map(encode).collect()
}

#[test]
fn every_spelling_decodes_to_the_same_text() {
    // 一 and 最 have a zero low byte, as ASCII has a zero high one.
    for text in ["", "[]", "[{\"content\":\n\"一一最 café 🙂\"}]\n", "一 and more\n"] {
        for bytes in spellings(text) {
            assert_eq!(decode_text(&bytes).unwrap(), text, "{bytes:?}");
        }
    }
}

#[test]
fn other_bytes_are_refused_without_being_quoted() {
    for (bytes, cause) in [
        (&b"secret caf\xE9"[..], "neither UTF-8 nor UTF-16"),
        (b"\xFF\xFEs\0e", "half a character"),
        (b"\xFF\xFEs\0\x00\xD8", "surrogate"),
        (b"\xFF\xFE\0\0s\0\0\0", "UTF-32"),
        (b"s\0\0\0e\0\0\0", "zero character"),
        (b"secrets\0", "zero character"),
    ] {
        let message = decode_text(bytes).unwrap_err().to_string();
        assert_names(&message, &[cause]);
        assert!(!message.contains("secret"));
    }
}

#[test]
fn every_spelling_of_the_config_files_gives_the_same_model() {
    for fixture in ["tiny-chatglm", "tiny-glm", "tiny-massive"] {
        let scratch = Scratch::of(fixture);
        let clean = scratch.open();
        for path in fs::read_dir(scratch.path()).unwrap().map(|entry| entry.unwrap().path()) {
            if path.extension().is_some_and(|kind| kind == "json" || kind == "jinja") {
                for bytes in spellings(&fs::read_to_string(&path).unwrap()) {
                    fs::write(&path, bytes).unwrap();
                    let model = scratch.open();
                    assert_eq!(model.weights.shape(), clean.weights.shape());
                    assert!(model.card == clean.card, "{}", path.display());
                }
            }
        }
    }
}
