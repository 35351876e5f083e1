//! A conversation as a file to keep.

use serde_json::json;

use crate::protocol::{Format, Turn, Update};

/// The version of the JSON export's layout.
const VERSION: u32 = 1;

pub fn export(title: &str, turns: &[Turn], format: Format) -> Update {
    let messages = turns
        .iter()
        .flat_map(|turn| [("user", &turn.prompt), ("assistant", &turn.reply)])
        .filter(|(_, content)| !content.is_empty());
    let (extension, content) = match format {
        Format::Markdown => {
            let sections = messages.map(|(role, content)| {
                format!("\n## {}\n\n{content}\n", if role == "user" { "You" } else { "Assistant" })
            });
            ("md", format!("# {title}\n{}", sections.collect::<String>()))
        }
        Format::Json => {
            let messages: Vec<_> =
                messages.map(|(role, content)| json!({"role": role, "content": content})).collect();
            let file = json!({"version": VERSION, "title": title, "messages": messages});
            ("json", format!("{file:#}\n"))
        }
    };
    Update::File { name: format!("{}.{extension}", file_stem(title)), content }
}

/// The title's first words, with nothing that a file system could take amiss.
fn file_stem(title: &str) -> String {
    let words = title.split(|letter: char| !letter.is_alphanumeric()).filter(|w| !w.is_empty());
    let stem: String =
        words.collect::<Vec<_>>().join("-").to_lowercase().chars().take(50).collect();
    if stem.is_empty() { "conversation".into() } else { stem }
}
