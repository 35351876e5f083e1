//! Turns an open websocket into a [`Link`].
//!
//! A task reads the socket into the link's mailbox and keeps the heartbeat. Writes are made by the
//! thread that sends, so a flight leaves without a hand-over.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use party_core::link::{Carrier, Link, Mailbox};
use party_core::{Error, ErrorKind, Party, Result};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use crate::RUNTIME;

/// A peer that sends nothing for this long, not even a ping, counts as gone.
pub const SILENCE: Duration = Duration::from_secs(15);
/// A link on which nothing was sent for one to two of these gets a ping.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A peer that pings but does not read has this long.
const WRITE_PATIENCE: Duration = Duration::from_secs(120);
const CLOSE_PATIENCE: Duration = Duration::from_secs(2);
/// The websocket library clears this much memory for each read.
pub(crate) const READ_BUFFER: usize = 64 << 10;

/// Axum's and tungstenite's messages are the same in all but name.
pub(crate) trait Message: Send + Unpin + 'static {
    /// Whether this is the end that masks its frames.
    const CLIENT: bool;
    fn binary(bytes: Vec<u8>) -> Self;
    fn ping() -> Self;
    fn classify(self) -> Incoming;
}

pub(crate) enum Incoming {
    Binary(Bytes),
    Text,
    Heartbeat,
    Close,
}

macro_rules! message {
    ($message:ty, client: $client:expr) => {
        impl Message for $message {
            const CLIENT: bool = $client;

            fn binary(bytes: Vec<u8>) -> Self {
                Self::Binary(bytes.into())
            }

            fn ping() -> Self {
                Self::Ping(Bytes::new())
            }

            fn classify(self) -> Incoming {
                match self {
                    Self::Binary(bytes) => Incoming::Binary(bytes),
                    Self::Text(_) => Incoming::Text,
                    Self::Close(_) => Incoming::Close,
                    _ => Incoming::Heartbeat,
                }
            }
        }
    };
}
message!(axum::extract::ws::Message, client: false);
message!(tokio_tungstenite::tungstenite::Message, client: true);

/// A websocket of either library.
pub(crate) trait Socket<M, E>:
    Stream<Item = Result<M, E>> + Sink<M, Error = E> + Send + Unpin + 'static
{
}

impl<M, E, S> Socket<M, E> for S where
    S: Stream<Item = Result<M, E>> + Sink<M, Error = E> + Send + Unpin + 'static
{
}

/// The next binary message from `peer`.
pub(crate) async fn receive<M: Message, E: Display>(
    stream: &mut (impl Stream<Item = Result<M, E>> + Unpin),
    peer: Party,
) -> Result<Bytes> {
    loop {
        let silent =
            |_| lost(peer, format!("it has been silent for {} seconds", SILENCE.as_secs()));
        let message = timeout(SILENCE, stream.next()).await.map_err(silent)?;
        let message = message.transpose().map_err(|error| broken(peer, error))?;
        match message.map_or(Incoming::Close, M::classify) {
            Incoming::Binary(bytes) => return Ok(bytes),
            Incoming::Text => return Err(Error::protocol(peer, "it sent text")),
            Incoming::Close => return Err(lost(peer, "it closed the connection")),
            Incoming::Heartbeat => {}
        }
    }
}

/// A link over `socket`, on which greetings have been exchanged.
pub(crate) fn link<M: Message, E: Display + Send + 'static>(
    socket: impl Socket<M, E>,
    mailbox: Arc<Mailbox>,
) -> Arc<Link> {
    let (sink, stream) = socket.split();
    let shared = Arc::new(Shared {
        peer: mailbox.sender(),
        sink: Mutex::new(Some(sink)),
        wrote: AtomicBool::new(false),
        ending: watch::Sender::new(None),
    });
    RUNTIME.spawn(Arc::clone(&shared).run(stream, Arc::clone(&mailbox)));
    Link::new(Sender(shared), mailbox)
}

struct Shared<S, M> {
    peer: Party,
    /// Taken when the link ends, so that the socket closes though the link is still held.
    sink: Mutex<Option<SplitSink<S, M>>>,
    wrote: AtomicBool,
    /// Set once the link is ending, with the farewell to send if there is one.
    ending: watch::Sender<Option<Option<Vec<u8>>>>,
}

impl<S, M: Message, E: Display> Shared<S, M>
where
    S: Socket<M, E> + Sink<M, Error = E>,
{
    async fn run(self: Arc<Self>, mut stream: SplitStream<S>, mailbox: Arc<Mailbox>) {
        let read = async {
            loop {
                std::future::poll_fn(|context| mailbox.poll_room(context)).await;
                if let Err(error) =
                    receive(&mut stream, self.peer).await.and_then(|frame| mailbox.deliver(frame))
                {
                    return error;
                }
            }
        };
        let beat = async {
            loop {
                sleep(HEARTBEAT).await;
                if !self.wrote.swap(false, Ordering::Relaxed) {
                    // If the socket is broken, the reader will say how.
                    drop(self.write([M::ping()]).await);
                }
            }
        };
        tokio::select! {
            error = read => mailbox.fail(error),
            () = beat => {}
            () = self.ended() => {}
        }
        self.end(None);
        let farewell = self.ending.borrow().clone().flatten();
        let Some(mut sink) = self.sink.lock().await.take() else { return };
        let goodbye = async {
            if let Some(farewell) = farewell {
                drop(sink.feed(M::binary(farewell)).await);
            }
            drop(sink.close().await);
        };
        // Closing a socket with unread data resets it, and the farewell would be lost.
        let drain = async { while stream.next().await.is_some_and(|message| message.is_ok()) {} };
        drop(timeout(CLOSE_PATIENCE, async { tokio::join!(goodbye, drain) }).await);
    }

    async fn write(&self, messages: impl IntoIterator<Item = M>) -> Result<()> {
        let mut sink = self.sink.lock().await;
        let sink = sink.as_mut().ok_or_else(|| lost(self.peer, "the link is closed"))?;
        for message in messages {
            sink.feed(message).await.map_err(|error| broken(self.peer, error))?;
        }
        sink.flush().await.map_err(|error| broken(self.peer, error))
    }

    async fn ended(&self) {
        drop(self.ending.subscribe().wait_for(Option::is_some).await);
    }

    fn end(&self, farewell: Option<Vec<u8>>) {
        self.ending.send_modify(|ending| *ending = ending.take().or(Some(farewell)));
    }
}

struct Sender<S, M>(Arc<Shared<S, M>>);

impl<S, M: Message, E: Display> Carrier for Sender<S, M>
where
    S: Socket<M, E> + Sink<M, Error = E>,
{
    fn send(&self, frames: Vec<Vec<u8>>) -> Result<()> {
        let shared = &self.0;
        shared.wrote.store(true, Ordering::Relaxed);
        RUNTIME.handle().block_on(async {
            tokio::select! {
                biased;
                written = shared.write(frames.into_iter().map(M::binary)) => written,
                () = shared.ended() => Err(lost(shared.peer, "the link is closed")),
                () = sleep(WRITE_PATIENCE) => Err(lost(shared.peer, "it has stopped reading")),
            }
        })
    }

    fn close(&self, farewell: Option<Vec<u8>>) {
        self.0.end(farewell);
    }

    fn overhead(&self, length: usize) -> [usize; 2] {
        let header = match length {
            0..126 => 2,
            126..0x1_0000 => 4,
            _ => 10,
        };
        [M::CLIENT, !M::CLIENT].map(|masked| header + 4 * usize::from(masked))
    }
}

pub(crate) fn lost(peer: Party, detail: impl Display) -> Error {
    Error::new(peer, ErrorKind::Unreachable, detail)
}

pub(crate) fn broken(peer: Party, cause: impl Display) -> Error {
    lost(peer, format!("the connection was lost ({cause})"))
}
