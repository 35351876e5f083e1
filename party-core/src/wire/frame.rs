//! Frames: one websocket message each, a tag byte and a payload.

use std::fmt;

use bytes::Bytes;

use crate::{Error, ErrorKind, Party, Result};

/// The most payload bytes of a frame. A longer flight is cut into pieces.
pub const PIECE: usize = 256 << 10;
/// The most bytes of a frame.
pub const LARGEST_FRAME: usize = PIECE + 1;
/// The most characters of a peer's account of an error.
const LONGEST_DETAIL: usize = 400;

const LAST: u8 = 1;
const OFFLINE: u8 = 2;
const STOP: u8 = 4;
const FAREWELL: u8 = 5;

/// A link carries two independent byte streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// The handshake, and whatever a reply is waiting for.
    Online,
    /// Material for later.
    Offline,
}

/// What a link carries.
#[derive(Clone, PartialEq, Eq)]
pub enum Frame {
    /// Part of a flight.
    Piece {
        /// The stream that it belongs to.
        lane: Lane,
        /// Whether it ends the flight.
        last: bool,
        /// At most [`PIECE`] bytes, and at least one.
        bytes: Bytes,
    },
    /// The agent gives up the pass. It takes the place of a flight, or of the rest of one.
    Stop,
    /// Why the sender is closing the link.
    Farewell(Error),
}

impl Frame {
    /// The frame's bytes.
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Piece { lane, last, bytes } => {
                let tag = OFFLINE * u8::from(*lane == Lane::Offline) + LAST * u8::from(*last);
                [&[tag], &bytes[..]].concat()
            }
            Self::Stop => vec![STOP],
            Self::Farewell(error) => [vec![FAREWELL], super::message::encode(error)].concat(),
        }
    }

    /// Reads a frame that `sender` sent.
    pub fn decode(bytes: Bytes, sender: Party) -> Result<Self> {
        match *bytes {
            [tag, _, ..] if tag < STOP && bytes.len() <= LARGEST_FRAME => {
                let lane = if tag & OFFLINE == 0 { Lane::Online } else { Lane::Offline };
                Ok(Self::Piece { lane, last: tag & LAST != 0, bytes: bytes.slice(1..) })
            }
            [STOP] if sender == Party::Agent => Ok(Self::Stop),
            [FAREWELL, ..] => Ok(Self::Farewell(tame(super::decode(&bytes[1..], sender)?))),
            _ => Err(Error::protocol(sender, "it sent a malformed frame")),
        }
    }

    /// The lane that the frame is counted on.
    pub fn lane(&self) -> Lane {
        match self {
            Self::Piece { lane, .. } => *lane,
            Self::Stop | Self::Farewell(_) => Lane::Online,
        }
    }

    /// The length of its payload, if it is a piece.
    pub(crate) fn payload_len(&self) -> usize {
        if let Self::Piece { bytes, .. } = self { bytes.len() } else { 0 }
    }
}

/// Makes a peer's error fit for a terminal or a log, and final.
pub(crate) fn tame(error: Error) -> Error {
    let printable = error.detail.chars().filter(|c| !c.is_control());
    let kind = if error.kind == ErrorKind::Stopped { ErrorKind::Protocol } else { error.kind };
    Error { detail: printable.take(LONGEST_DETAIL).collect(), kind, party: error.party }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Piece { lane, last, bytes } => {
                write!(f, "Piece({lane:?}, {} bytes, last: {last})", bytes.len())
            }
            Self::Stop => f.write_str("Stop"),
            Self::Farewell(error) => write!(f, "Farewell({error})"),
        }
    }
}
