//! Counts flights and bytes.

use std::time::Instant;

use crate::wire::Lane;

/// Totals for one link, in both directions. Bytes include the carrier's framing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Runs of online frames in one direction.
    pub flights: u64,
    /// Bytes on the online lane.
    pub online_bytes: u64,
    /// Bytes on the offline lane.
    pub offline_bytes: u64,
}

/// One run of online frames in one direction.
#[derive(Clone, Copy, Debug)]
pub struct Flight {
    /// Whether this end sent it.
    pub sent: bool,
    /// Its size.
    pub bytes: u64,
    /// When its last frame was handed to the carrier, or taken from it.
    pub at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Sent,
    Received,
}

#[derive(Default)]
pub(super) struct Meter {
    pub traffic: Traffic,
    pub trace: Option<Vec<Flight>>,
    direction: Option<Direction>,
}

impl Meter {
    pub fn count(&mut self, lane: Lane, direction: Direction, bytes: usize) {
        let bytes = bytes as u64;
        if lane == Lane::Offline {
            self.traffic.offline_bytes += bytes;
            return;
        }
        let turned = self.direction.replace(direction) != Some(direction);
        self.traffic.flights += u64::from(turned);
        self.traffic.online_bytes += bytes;
        if let Some(trace) = &mut self.trace {
            let so_far = trace.pop_if(|_| !turned).map_or(0, |flight| flight.bytes);
            let sent = direction == Direction::Sent;
            trace.push(Flight { sent, bytes: so_far + bytes, at: Instant::now() });
        }
    }
}
