//! However a reply is cut into tokens, its streamed pieces add up to the same text.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::reply::{Reply, Style};

/// The pieces that are released, the last of them by the flush.
fn stream<'a>(style: Style, stops: &[&str], tokens: impl Iterator<Item = &'a [u8]>) -> Vec<String> {
    let stops: Vec<String> = stops.iter().map(|&stop| stop.into()).collect();
    let mut reply = Reply::new(style, &stops);
    let mut pieces: Vec<String> = tokens.map(|bytes| reply.push(bytes)).collect();
    pieces.push(reply.flush());
    assert_eq!(pieces.concat(), reply.into_text());
    pieces
}

#[track_caller]
fn assert_becomes(style: Style, stops: &[&str], raw: &str, expected: &str) {
    for size in 1..=raw.len() {
        assert_eq!(stream(style, stops, raw.as_bytes().chunks(size)).concat(), expected);
    }
}

#[test]
fn a_character_comes_whole_and_as_early_as_it_can() {
    let pieces = stream(Style::Verbatim, &[], "a👋é".as_bytes().chunks(1));
    assert_eq!(pieces, ["a", "", "", "", "👋", "", "é", ""]);
}

#[test]
fn any_bytes_decode_as_they_would_at_once() {
    let mut random = StdRng::seed_from_u64(1);
    let alphabet = ["a é你👋".as_bytes(), &[0xC0, 0xED, 0xFF]].concat();
    for _ in 0..2000 {
        let bytes: Vec<u8> = (0..12).map(|_| *alphabet.choose(&mut random).unwrap()).collect();
        let pieces = stream(Style::Verbatim, &[], bytes.chunks(random.random_range(1..5)));
        assert_eq!(pieces.concat(), String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_stop_string_is_found_across_tokens_and_never_shown() {
    assert_becomes(Style::Verbatim, &["aab"], "xaaaabc", "xaa");
    assert_becomes(Style::Verbatim, &["", "later", "好世"], "你好世界 later", "你");
    assert_becomes(Style::Verbatim, &["abc"], "ab ab", "ab ab");
    assert_becomes(Style::ChatGlm, &["，"], "你好,世界", "你好");
    let pieces = stream(Style::Verbatim, &["abc"], "abxa".as_bytes().chunks(1));
    assert_eq!(pieces, ["", "", "abx", "", "a"]);
}

#[test]
fn only_the_first_space_is_a_dummy() {
    assert_becomes(Style::DummyPrefix, &[], "  a b ", " a b ");
    assert_becomes(Style::DummyPrefix, &[], "a b", "a b");
}

#[test]
fn chatglm_trims_and_widens() {
    for (raw, expected) in [
        (" \n a, b!\n\n c? \n", "a, b!\n\n c?"),
        ("你,a;好:!? ,,中 ?", "你，a；好：!? ,，中 ?"),
        ("在[[训练时间]],[[训练 ", "在2023年，[[训练"),
        (" \t", ""),
    ] {
        assert_becomes(Style::ChatGlm, &[], raw, expected);
    }
}
