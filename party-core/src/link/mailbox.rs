//! Frames that have arrived, sorted by lane.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::monitor::Monitor;
use crate::wire::{Frame, Lane};
use crate::{Error, Party, Result};

/// A lane holds this many bytes before the carrier must stop reading.
const CAPACITY: usize = 4 << 20;
/// What a frame counts for beyond its payload, so that tiny frames fill a lane too.
const FRAME_WEIGHT: usize = 256;

/// The receiving end of a link: a carrier fills it, and readers empty it.
pub struct Mailbox {
    sender: Party,
    lanes: [Monitor<Queue>; 2],
}

#[derive(Default)]
struct Queue {
    frames: VecDeque<Frame>,
    weight: usize,
    failure: Option<Error>,
}

impl Mailbox {
    /// An empty mailbox for frames from `sender`.
    pub fn new(sender: Party) -> Arc<Self> {
        Arc::new(Self { sender, lanes: Default::default() })
    }

    /// Takes in one encoded frame. An error, a farewell included, ends the link.
    pub fn deliver(&self, bytes: Bytes) -> Result<()> {
        let delivered = match Frame::decode(bytes, self.sender) {
            Ok(Frame::Farewell(error)) | Err(error) => Err(error),
            Ok(frame) => self.lanes[frame.lane() as usize].update(|queue| queue.push(frame)),
        };
        delivered.inspect_err(|error| self.fail(error.clone()))
    }

    /// Whether both lanes have room, or the link has ended, after waiting up to `patience` for each.
    pub fn await_room(&self, patience: Duration) -> bool {
        let room =
            |queue: &mut Queue| (queue.weight < CAPACITY || queue.failure.is_some()).then_some(());
        self.lanes.iter().all(|lane| lane.wait_for(patience, room).is_some())
    }

    /// Whether a reader of `lane` would not have to wait.
    pub fn is_ready(&self, lane: Lane) -> bool {
        let queue = self.lanes[lane as usize].lock();
        !queue.frames.is_empty() || queue.failure.is_some()
    }

    /// Ends the link. Readers get the frames that have arrived, and then the first error given.
    pub fn fail(&self, error: Error) {
        for lane in &self.lanes {
            lane.update(|queue| queue.failure = queue.failure.take().or(Some(error.clone())));
        }
    }

    /// Why the link has ended, if it has.
    pub fn failure(&self) -> Option<Error> {
        self.lanes[0].lock().failure.clone()
    }

    /// Who sends the frames.
    pub fn sender(&self) -> Party {
        self.sender
    }

    /// Ends the link, and forgets the frames that have arrived.
    pub(super) fn abandon(&self, error: Error) {
        self.fail(error);
        self.lanes.iter().for_each(|lane| lane.lock().frames.clear());
    }

    pub(super) fn await_failure(&self, patience: Duration) -> Option<Error> {
        self.lanes[0].wait_for(patience, |queue| queue.failure.clone())
    }

    /// The lane's next frame, or `None` if there is none within `patience`.
    pub(super) fn take(&self, lane: Lane, patience: Duration) -> Result<Option<Frame>> {
        let lane = &self.lanes[lane as usize];
        let taken = lane.wait_for(patience, |queue| Some((queue.weight >= CAPACITY, queue.pop()?)));
        let Some((was_full, frame)) = taken else { return Ok(None) };
        if was_full {
            lane.update(|_| ());
        }
        frame.map(Some)
    }
}

impl Queue {
    fn push(&mut self, frame: Frame) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)?;
        self.weight += FRAME_WEIGHT + frame.payload_len();
        self.frames.push_back(frame);
        Ok(())
    }

    fn pop(&mut self) -> Option<Result<Frame>> {
        let Some(frame) = self.frames.pop_front() else {
            return self.failure.clone().map(Err);
        };
        self.weight -= FRAME_WEIGHT + frame.payload_len();
        Some(Ok(frame))
    }
}
