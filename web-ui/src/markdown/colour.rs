//! Colours code by what most languages have in common. A wrong guess changes no text.
//!
//! A library of real grammars would outweigh the rest of the page.

use std::collections::HashSet;
use std::sync::LazyLock;

const WORDS: &str = "and as async await break case catch class const continue def defer do done \
    elif else enum except export extends false False fi finally fn for from func function if impl \
    import in interface is lambda let loop match mut new nil None not null or package private pub \
    public raise return self static struct switch then this throw trait true True try type use var \
    void while with yield";

static KEYWORDS: LazyLock<HashSet<&str>> = LazyLock::new(|| WORDS.split(' ').collect());

/// Splits `code` into runs, each with its CSS class or none.
pub fn runs<'a>(language: &str, code: &'a str) -> Vec<(Option<&'static str>, &'a str)> {
    let (comment, quotes): (_, &[char]) = match language.to_lowercase().as_str() {
        "bash" | "py" | "python" | "ruby" | "sh" | "shell" | "toml" => ("#", &['"', '\'']),
        "rs" | "rust" => ("//", &['"']),
        "c" | "c++" | "cpp" | "csharp" | "go" | "java" | "javascript" | "js" | "json"
        | "kotlin" | "swift" | "ts" | "typescript" => ("//", &['"', '\'', '`']),
        _ => return vec![(None, code)],
    };
    let (mut runs, mut plain, mut at) = (Vec::new(), 0, 0);
    while at < code.len() {
        let (class, length) = token(&code[at..], comment, quotes);
        if class.is_some() {
            runs.extend([(None, &code[plain..at]), (class, &code[at..at + length])]);
            plain = at + length;
        }
        at += length;
    }
    runs.push((None, &code[plain..]));
    runs
}

/// The class and the length of the token that `rest` starts with.
fn token(rest: &str, comment: &str, quotes: &[char]) -> (Option<&'static str>, usize) {
    let end = |stop: fn(char) -> bool| rest.find(stop).unwrap_or(rest.len());
    match rest.chars().next() {
        _ if rest.starts_with(comment) => (Some("comment"), end(|letter| letter == '\n')),
        Some(quote) if quotes.contains(&quote) => (Some("string"), string(rest, quote)),
        Some(first) if first.is_alphanumeric() || first == '_' => {
            let (word, after) = rest.split_at(end(|x| !x.is_alphanumeric() && x != '_'));
            let class = match word {
                _ if first.is_ascii_digit() => Some("number"),
                _ if KEYWORDS.contains(word) => Some("keyword"),
                _ => after.starts_with('(').then_some("call"),
            };
            (class, word.len())
        }
        other => (None, other.map_or(0, char::len_utf8)),
    }
}

/// The length of a string, which ends with its line at the latest.
fn string(rest: &str, quote: char) -> usize {
    let mut letters = rest.char_indices().skip(1);
    while let Some((at, letter)) = letters.next() {
        match letter {
            '\\' => _ = letters.next(),
            '\n' => return at,
            _ if letter == quote => return at + 1,
            _ => {}
        }
    }
    rest.len()
}
