//! What the page and the agent say to each other over the websocket, one JSON value a message.
//!
//! Both crates compile this file, and the agent serves the page, so the two sides never differ.
//! Types that hold a user's words do not implement `Debug`.

use serde::{Deserialize, Serialize};

/// The most bytes of a message or a system prompt.
pub const LONGEST_TEXT: usize = 1 << 20;

/// The most characters of a conversation's title.
pub const LONGEST_TITLE: usize = 120;

/// What a tab asks of the agent.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Follow this conversation from now on. One that does not exist yet is empty.
    Open(ChatId),
    /// Add a turn and reply to it. With `replace`, that turn and all later ones go first.
    Send {
        chat: ChatId,
        text: String,
        replace: Option<usize>,
    },
    /// End the reply in the making, and keep its text so far.
    Stop(ChatId),
    /// Count the tokens of the prompt that sending `draft` would make.
    Count {
        chat: ChatId,
        draft: String,
    },
    /// List only the conversations that contain this text, from now on.
    Search(String),
    Rename {
        chat: ChatId,
        title: String,
    },
    Delete(ChatId),
    Export {
        chat: ChatId,
        format: Format,
    },
    Configure(Settings),
}

/// What the agent tells a tab.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Update {
    Service(Service),
    Settings(Settings),
    /// The stored conversations that match the tab's search, the latest first.
    List(Vec<Summary>),
    /// All of the conversation that the tab follows.
    Conversation {
        chat: ChatId,
        turns: Vec<Turn>,
        phase: Option<Phase>,
    },
    /// The last turn has moved on, and `text` is to be appended to its reply.
    Progress {
        chat: ChatId,
        text: String,
        phase: Phase,
        cost: Cost,
    },
    /// The tab's `Send` is stored.
    Accepted,
    /// The tab's command was not carried out, for this reason.
    Refused(String),
    Counted {
        chat: ChatId,
        tokens: usize,
    },
    Deleted(ChatId),
    /// An export, for the browser to save.
    File {
        name: String,
        content: String,
    },
}

/// Names a conversation. The page draws the number.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChatId {
    pub number: i64,
    /// Whether it lives in the agent's memory alone.
    pub temporary: bool,
}

/// A line of the conversation list.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub chat: ChatId,
    pub title: String,
    /// When the last message was sent, in milliseconds since 1970.
    pub updated: i64,
    /// The words around a search's match in a message.
    pub excerpt: Option<String>,
}

/// A user's message and the model's reply.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Turn {
    pub prompt: String,
    pub reply: String,
    pub end: End,
    pub cost: Cost,
    /// Some of the bytes that the provider received for this prompt.
    pub sample: Vec<u8>,
}

/// How a reply ended.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum End {
    /// It has not, or the agent's process ended first.
    #[default]
    Unfinished,
    Complete,
    /// It reached the reply length or the end of the context.
    Length,
    /// The user stopped it.
    Stopped,
    Failed(Failure),
}

/// What a turn has cost so far, the reading of its prompt included.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cost {
    pub prompt_tokens: usize,
    pub tokens: usize,
    /// From the first token to the last.
    pub seconds: f64,
    pub flights: u64,
    pub online_bytes: u64,
    pub offline_bytes: u64,
}

/// What a reply in the making is waiting for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Starting,
    Queued,
    Connecting,
    Stocking,
    Reading { done: usize, total: usize },
    Writing,
}

/// Who failed, and a sentence that says how.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    /// `provider`, `dealer` or `agent`.
    pub party: String,
    pub message: String,
    /// Whether the conversation outgrew the context, which no retry can mend.
    pub too_long: bool,
}

/// Whom the agent works with.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub provider: Peer,
    pub dealer: Peer,
    /// Whether provider and dealer are on one host, and so not independent.
    pub same_host: bool,
    /// Whether values are shared as real numbers, under noise that does not hide them fully.
    pub real_sharing: bool,
    pub status: Status,
}

/// The provider or the dealer.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    pub url: String,
    pub encrypted: bool,
    pub loopback: bool,
}

/// Whether the agent can answer.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Connecting,
    Ready(Model),
    Failed(Failure),
}

/// The provider's model, and how it samples unless the settings say otherwise.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Model {
    pub name: String,
    pub context: usize,
    pub temperature: f32,
    pub top_p: f32,
}

/// The user's choices, for every conversation. `None` is the model's default.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub system: String,
    pub temperature: Option<f32>,
    pub top_p: Option<f32>,
    pub max_tokens: Option<usize>,
}

/// The kind of file that an export makes.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Markdown,
    Json,
}
