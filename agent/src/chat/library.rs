//! All conversations, stored and temporary, with their titles and search.

use std::path::Path;

use crate::protocol::{ChatId, Summary, Turn};
use crate::store::{Result, Store};

/// The most characters of a title that is taken from a first message.
const TITLE: usize = 60;

/// The characters that an excerpt shows before a match, and in all.
const EXCERPT: (usize, usize) = (16, 80);

pub struct Library {
    pub disk: Store,
    memory: Store,
}

impl Library {
    pub fn open(folder: &Path) -> Result<Self> {
        Ok(Self { disk: Store::open(folder)?, memory: Store::in_memory()? })
    }

    /// Where `chat` lives.
    pub fn store(&self, chat: ChatId) -> &Store {
        if chat.temporary { &self.memory } else { &self.disk }
    }

    /// The title that `chat` should have once `prompt` is at `position`. A title that the user
    /// did not choose follows the first message, so that no edited-out words live on in it.
    pub fn title(
        &self,
        chat: ChatId,
        turns: &[Turn],
        position: usize,
        prompt: &str,
    ) -> Result<String> {
        let automatic = |text: &str| one_line(text, TITLE);
        let follows = |title: &String| {
            position == 0 && turns.first().is_some_and(|first| *title == automatic(&first.prompt))
        };
        let kept = self.store(chat).title(chat)?.filter(|title| !follows(title));
        Ok(kept.unwrap_or_else(|| automatic(prompt)))
    }

    /// The stored conversations with `query` in their title or text, in any case.
    pub fn search(&self, query: &str) -> Result<Vec<Summary>> {
        let query = fold(query.trim());
        let mut found = Vec::new();
        for mut summary in self.disk.list()? {
            if !fold(&summary.title).contains(&query) {
                let turns = self.disk.turns(summary.chat)?;
                let mut texts = turns.iter().flat_map(|turn| [&turn.prompt, &turn.reply]);
                summary.excerpt = texts.find_map(|text| excerpt(text, &query));
                if summary.excerpt.is_none() {
                    continue;
                }
            }
            found.push(summary);
        }
        Ok(found)
    }
}

/// `text` on one line of at most `limit` characters, the last an ellipsis if any were cut.
pub fn one_line(text: &str, limit: usize) -> String {
    let line = text.split_whitespace().take(limit).collect::<Vec<_>>().join(" ");
    if line.chars().count() <= limit {
        return line;
    }
    line.chars().take(limit - 1).collect::<String>().trim_end().to_owned() + "…"
}

/// The words of `text` around the first match of the folded `query`.
fn excerpt(text: &str, query: &str) -> Option<String> {
    let folded = fold(text);
    let start = folded[..folded.find(query)?].chars().count().saturating_sub(EXCERPT.0);
    let cut = if start > 0 { "…" } else { "" };
    Some(one_line(&cut.chars().chain(text.chars().skip(start)).collect::<String>(), EXCERPT.1))
}

/// Lower case, one character for one, so that positions carry over. SQLite folds only ASCII.
fn fold(text: &str) -> String {
    text.chars().map(|letter| letter.to_lowercase().next().unwrap_or(letter)).collect()
}
