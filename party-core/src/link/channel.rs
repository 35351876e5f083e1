//! Reading and writing flights.
//!
//! A reader always says how much it expects, so a peer never chooses the size of an allocation.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Link, Outlet};
use crate::domain::{Element, Format};
use crate::wire::{self, Frame, LARGEST_MESSAGE, Lane, PIECE};
use crate::{Error, ErrorKind, Result};

/// Values are packed this many at a time. It is a multiple of 8, so each lot ends on a byte.
const LOT: usize = 1 << 15;

/// Collects a flight, and sends it in one write if it is not long.
pub struct Writer {
    outlet: Arc<dyn Outlet>,
    lane: Lane,
    buffer: Vec<u8>,
}

impl Writer {
    /// A writer on one lane of `link`.
    pub fn new(link: &Arc<Link>, lane: Lane) -> Self {
        Self::through(link.clone(), lane)
    }

    pub(crate) fn through(outlet: Arc<dyn Outlet>, lane: Lane) -> Self {
        Self { outlet, lane, buffer: Vec::new() }
    }

    /// Adds a control message, after its length.
    pub fn message(&mut self, message: &impl Serialize) -> &mut Self {
        let bytes = zeroize::Zeroizing::new(wire::encode(message));
        self.buffer.extend((bytes.len() as u32).to_le_bytes());
        self.buffer.extend_from_slice(&bytes);
        self
    }

    /// Adds bytes, and sends the pieces that are full.
    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.buffer.extend_from_slice(bytes);
        self.spill()
    }

    /// Adds whole values, and sends the pieces that are full.
    pub(crate) fn values<N: Element>(&mut self, values: &[N]) -> Result<()> {
        values.chunks(LOT).try_for_each(|lot| self.bytes(bytemuck::cast_slice(lot)))
    }

    /// Ends the flight, if one has begun.
    pub fn flush(&mut self) -> Result<()> {
        let bytes = std::mem::take(&mut self.buffer);
        self.send(bytes.into(), true)
    }

    /// Sends all but the last piece, which is never empty.
    fn spill(&mut self) -> Result<()> {
        if self.buffer.len() <= 2 * PIECE {
            return Ok(());
        }
        let rest = self.buffer.split_off((self.buffer.len() - 1) / PIECE * PIECE);
        let full = std::mem::replace(&mut self.buffer, rest);
        self.send(full.into(), false)
    }

    fn send(&self, mut bytes: Bytes, ends: bool) -> Result<()> {
        let mut frames = Vec::new();
        while !bytes.is_empty() {
            let piece = bytes.split_to(bytes.len().min(PIECE));
            let last = ends && bytes.is_empty();
            frames.push(Frame::Piece { lane: self.lane, last, bytes: piece });
        }
        if frames.is_empty() { Ok(()) } else { self.outlet.send(frames) }
    }
}

/// Reads the flights on one lane.
pub struct Reader {
    link: Arc<Link>,
    lane: Lane,
    patience: Duration,
    piece: Bytes,
    /// Whether `piece` ends its flight.
    last: bool,
}

impl Reader {
    /// A reader that waits at most `patience` for each piece's worth of bytes.
    pub fn new(link: &Arc<Link>, lane: Lane, patience: Duration) -> Self {
        Self { link: Arc::clone(link), lane, patience, piece: Bytes::new(), last: true }
    }

    /// A control message of the usual size.
    pub fn message<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.long_message(LARGEST_MESSAGE)
    }

    /// A control message of at most `most` bytes.
    pub fn long_message<T: DeserializeOwned>(&mut self, most: usize) -> Result<T> {
        let length = self.bytes(4)?.get_u32_le() as usize;
        if length > most {
            return Err(self.broken("it announced a message that is too long"));
        }
        wire::decode(&self.within(length)?, self.link.peer())
    }

    /// The next `length` bytes, which lie in one flight.
    pub fn bytes(&mut self, length: usize) -> Result<Bytes> {
        if self.between_flights() {
            self.fetch(self.patience)?;
        }
        self.within(length)
    }

    /// The next `count` values.
    pub(crate) fn values<N: Element>(&mut self, count: usize, format: Format) -> Result<Vec<N>> {
        let mut values = Vec::with_capacity(count);
        while values.len() < count {
            let lot = LOT.min(count - values.len());
            N::unpack(&self.bytes(N::packed_len(lot, format))?, lot, format, &mut values);
        }
        Ok(values)
    }

    /// Refuses a flight that holds more than was read.
    pub fn finish(&self) -> Result<()> {
        if self.between_flights() { Ok(()) } else { Err(self.broken("its flight is too long")) }
    }

    /// Whether a flight has begun, after waiting up to `patience` for one.
    pub(crate) fn poll(&mut self, patience: Duration) -> Result<bool> {
        if !self.between_flights() {
            return Ok(true);
        }
        self.fetch_within(patience)
    }

    fn between_flights(&self) -> bool {
        self.last && self.piece.is_empty()
    }

    fn within(&mut self, length: usize) -> Result<Bytes> {
        if length <= self.piece.len() {
            return Ok(self.piece.split_to(length));
        }
        // The time is for the bytes, not the frames, so a peer gains nothing by dripping them.
        let (began, time) =
            (Instant::now(), self.patience.saturating_mul(1 + (length / PIECE) as u32));
        let mut joined = Vec::with_capacity(length.min(2 * PIECE));
        loop {
            joined.extend_from_slice(
                &self.piece.split_to(self.piece.len().min(length - joined.len())),
            );
            match (joined.len() == length, self.last) {
                (true, _) => return Ok(joined.into()),
                (false, true) => return Err(self.broken("its flight is too short")),
                (false, false) => self.fetch(time.saturating_sub(began.elapsed()))?,
            }
        }
    }

    fn fetch(&mut self, patience: Duration) -> Result<()> {
        if self.fetch_within(patience)? {
            return Ok(());
        }
        let detail = format!("it has not answered for {} seconds", self.patience.as_secs());
        Err(Error::new(self.link.peer(), ErrorKind::Unreachable, detail))
    }

    fn fetch_within(&mut self, patience: Duration) -> Result<bool> {
        match self.link.receive(self.lane, patience)? {
            Some(Frame::Piece { last, bytes, .. }) => (self.piece, self.last) = (bytes, last),
            Some(Frame::Stop | Frame::Farewell(_)) => {
                (self.piece, self.last) = (Bytes::new(), true);
                return Err(Error::stopped());
            }
            None => return Ok(false),
        }
        Ok(true)
    }

    fn broken(&self, detail: &str) -> Error {
        Error::protocol(self.link.peer(), detail)
    }
}

/// The online lane, on which two parties take turns.
///
/// What a party writes is held back until it must read something that the peer has not yet sent.
/// So protocols that follow each other share flights without knowing of each other.
pub struct Channel {
    writer: Writer,
    reader: Reader,
    /// The first bytes of the shares sent since it was last cleared, to show to the user.
    pub(crate) sample: Vec<u8>,
}

impl Channel {
    /// The most bytes of [`Channel::sample`].
    const SAMPLE: usize = 256;

    /// A channel that waits at most `patience` for each piece's worth of bytes.
    pub fn new(link: &Arc<Link>, patience: Duration) -> Self {
        Self::through(link.clone(), link, patience)
    }

    pub(crate) fn through(outlet: Arc<dyn Outlet>, link: &Arc<Link>, patience: Duration) -> Self {
        let reader = Reader::new(link, Lane::Online, patience);
        Self { writer: Writer::through(outlet, Lane::Online), reader, sample: Vec::new() }
    }

    /// Sends a message as a whole flight.
    pub fn tell(&mut self, message: &impl Serialize) -> Result<()> {
        self.writer.message(message).flush()
    }

    /// Receives a message that is a whole flight.
    pub fn hear<T: DeserializeOwned>(&mut self) -> Result<T> {
        let message = self.reader()?.message()?;
        self.reader.finish().map(|()| message)
    }

    /// This party's flight.
    pub fn writer(&mut self) -> &mut Writer {
        &mut self.writer
    }

    /// The peer's flight. If its last one is used up, this party's flight goes out first.
    pub fn reader(&mut self) -> Result<&mut Reader> {
        if self.reader.between_flights() {
            self.writer.flush()?;
        }
        Ok(&mut self.reader)
    }

    pub(crate) fn send<N: Element>(&mut self, values: &[N], format: Format) -> Result<()> {
        for lot in values.chunks(LOT) {
            let buffer = &mut self.writer.buffer;
            let before = buffer.len();
            N::pack(lot, format, buffer);
            self.sample.extend(buffer[before..].iter().take(Self::SAMPLE - self.sample.len()));
            // Were both parties to write at once, each could wait for the other to read.
            if self.reader.between_flights() {
                self.writer.spill()?;
            }
        }
        Ok(())
    }

    /// Sends what this party's flight holds so far, if it is this party's turn. More must follow.
    pub(crate) fn send_ahead(&mut self) -> Result<()> {
        if !self.reader.between_flights() {
            return Ok(());
        }
        let bytes = std::mem::take(&mut self.writer.buffer);
        self.writer.send(bytes.into(), false)
    }

    /// Ends a pass: nothing may be left to read, and nothing is left unsent.
    pub(crate) fn settle(&mut self) -> Result<()> {
        self.reader.finish()?;
        self.writer.flush()
    }

    /// Sends [`Frame::Stop`] in place of what is left of this party's flight.
    pub(crate) fn stop(&mut self) -> Result<()> {
        self.forget();
        self.writer.outlet.send(vec![Frame::Stop])
    }

    /// Drops what is left of this party's flight.
    pub(crate) fn forget(&mut self) {
        self.writer.buffer.clear();
    }
}
