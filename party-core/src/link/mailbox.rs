//! Frames that have arrived, sorted by lane.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::monitor::Monitor;
use crate::wire::{Frame, Lane};
use crate::{Error, Party, Result};

/// A lane holds this many bytes before the carrier must stop reading.
const CAPACITY: usize = 4 << 20;
/// What a frame counts for beyond its payload, so that tiny frames fill a lane too.
const FRAME_WEIGHT: usize = 256;
/// An online reader looks this long before it sleeps. A near peer answers sooner than a sleeping
/// thread wakes.
const SPIN: Duration = Duration::from_micros(60);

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
    /// The carrier, if it is waiting for room.
    carrier: Option<Waker>,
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

    /// Ready once both lanes have room, or the link has ended.
    pub fn poll_room(&self, context: &mut Context<'_>) -> Poll<()> {
        for lane in &self.lanes {
            let mut queue = lane.lock();
            if queue.weight >= CAPACITY && queue.failure.is_none() {
                queue.carrier = Some(context.waker().clone());
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    /// Ends the link. Readers get the frames that have arrived, and then the first error given.
    pub fn fail(&self, error: Error) {
        for lane in &self.lanes {
            lane.update(|queue| {
                queue.failure.get_or_insert_with(|| error.clone());
                queue.carrier.take().into_iter().for_each(Waker::wake);
            });
        }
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

    pub(super) fn failure(&self) -> Option<Error> {
        self.lanes[0].lock().failure.clone()
    }

    pub(super) fn await_failure(&self, patience: Duration) -> Option<Error> {
        self.lanes[0].wait_for(patience, |queue| queue.failure.clone())
    }

    /// The lane's next frame, or `None` if there is none within `patience`.
    pub(super) fn take(&self, lane: Lane, patience: Duration) -> Result<Option<Frame>> {
        let (queue, began) = (&self.lanes[lane as usize], Instant::now());
        while lane == Lane::Online && began.elapsed() < SPIN {
            if let Some(frame) = queue.lock().pop() {
                return frame.map(Some);
            }
            std::thread::yield_now();
        }
        queue.wait_for(patience, Queue::pop).transpose()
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
        self.carrier.take_if(|_| self.weight < CAPACITY / 2).into_iter().for_each(Waker::wake);
        Some(Ok(frame))
    }
}
