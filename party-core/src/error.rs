//! What went wrong, and at which party.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The result of a step that involves a peer.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. It may be logged and sent to a peer, so it never holds a prompt, share or seed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    /// Who failed, or refused.
    pub party: Party,
    /// What kind of failure it is.
    pub kind: ErrorKind,
    /// The cause, for people.
    pub detail: String,
}

/// One of the three parties.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Party {
    /// P0, who has the weights.
    Provider,
    /// P2, who has neither weights nor prompt.
    Dealer,
    /// P1, who has the prompt.
    Agent,
}

/// The kinds of failure. They cross the wire by number: add new ones at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// The party is absent, died or fell silent.
    Unreachable,
    /// The party speaks another version of the protocol.
    Version,
    /// The party sent something that the protocol does not allow.
    Protocol,
    /// A key is missing, wrong or revoked.
    Unauthorised,
    /// A quota is used up.
    Quota,
    /// A limit on concurrent work is reached; a later try may succeed.
    Busy,
    /// The session was unused for too long.
    Idle,
    /// The request cannot be served as it stands.
    Refused,
    /// A value left the range of the fixed-point numbers.
    Overflow,
    /// The party's own machine or code failed.
    Internal,
    /// The user stopped the work. The session stays usable.
    Stopped,
}

impl Error {
    /// A failure of `party`.
    pub fn new(party: Party, kind: ErrorKind, detail: impl fmt::Display) -> Self {
        Self { party, kind, detail: detail.to_string() }
    }

    /// `party` broke the protocol.
    pub fn protocol(party: Party, detail: impl fmt::Display) -> Self {
        Self::new(party, ErrorKind::Protocol, detail)
    }

    /// `party`, which is the caller, cannot go on.
    pub fn internal(party: Party, detail: impl fmt::Display) -> Self {
        Self::new(party, ErrorKind::Internal, detail)
    }

    pub(crate) fn stopped() -> Self {
        Self::new(Party::Agent, ErrorKind::Stopped, "the user asked for it")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.kind {
            ErrorKind::Unreachable => "is unreachable",
            ErrorKind::Version => "speaks another version",
            ErrorKind::Protocol => "broke the protocol",
            ErrorKind::Unauthorised => "denied access",
            ErrorKind::Quota => "enforces a quota",
            ErrorKind::Busy => "is busy",
            ErrorKind::Idle => "ended the session",
            ErrorKind::Refused => "refused",
            ErrorKind::Overflow => "saw a fixed-point overflow",
            ErrorKind::Internal => "failed",
            ErrorKind::Stopped => "stopped",
        };
        write!(f, "the {} {what}: {}", self.party, self.detail)
    }
}

impl std::error::Error for Error {}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Provider => "provider",
            Self::Dealer => "dealer",
            Self::Agent => "agent",
        })
    }
}
