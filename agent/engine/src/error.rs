//! Why a request gets no reply.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use permllm_session::{ErrorKind, Party};

/// Why a request failed. Its message names the party and the cause, and quotes no conversation.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The private session failed.
    #[error(transparent)]
    Session(#[from] permllm_session::Error),
    /// The conversation leaves no room for a reply.
    #[error(
        "the conversation is too long: it has {tokens} tokens, and the model's context of \
         {context} tokens allows a prompt of at most {longest_prompt}"
    )]
    TooLong {
        /// The prompt's length.
        tokens: usize,
        /// The most tokens of prompt and reply together.
        context: usize,
        /// The most tokens of a prompt.
        longest_prompt: usize,
    },
    /// The request is at fault.
    #[error("invalid {parameter}: {reason}")]
    Invalid {
        /// The field of the [`Request`](crate::Request).
        parameter: &'static str,
        /// What is wrong with it.
        reason: String,
    },
    /// The tokenizer or chat template that the provider sent cannot be used.
    #[error("the provider's model cannot be used: {0}")]
    Model(String),
    /// Too many requests are waiting.
    #[error("the agent is busy: {0} requests are already waiting")]
    Busy(usize),
    /// A fault in the engine itself.
    #[error("the agent failed: {0}")]
    Internal(&'static str),
}

impl Error {
    /// Who failed. The agent stands for its user too.
    pub fn party(&self) -> Party {
        match self {
            Self::Session(error) => error.party,
            Self::Model(_) => Party::Provider,
            _ => Party::Agent,
        }
    }

    /// What went wrong, in the session's terms.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Session(error) => error.kind,
            Self::TooLong { .. } | Self::Invalid { .. } => ErrorKind::Refused,
            Self::Model(_) => ErrorKind::Protocol,
            Self::Busy(_) => ErrorKind::Busy,
            Self::Internal(_) => ErrorKind::Internal,
        }
    }

    pub(crate) fn invalid(parameter: &'static str, reason: impl Into<String>) -> Self {
        Self::Invalid { parameter, reason: reason.into() }
    }

    pub(crate) fn model(reason: impl Display) -> Self {
        Self::Model(printable(&reason.to_string()))
    }
}

/// Makes what a peer wrote fit to show in a terminal: one short line with no control characters.
pub(crate) fn printable(text: &str) -> String {
    text.chars().take(300).map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// Runs `work`, and gives `on_panic` as its error if it panics.
pub(crate) fn contained<T>(
    on_panic: Error,
    work: impl FnOnce() -> Result<T, Error>,
) -> Result<T, Error> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or(Err(on_panic))
}
