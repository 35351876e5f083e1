//! A TCP stream that can be taken off the async runtime while TLS and a websocket sit on top of it.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use party_core::lock;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A handle to the stream. The layers above hold one, and the code that opened it another.
#[derive(Clone)]
pub(crate) struct Plug(Arc<Mutex<Option<Stream>>>);

enum Stream {
    Driven(tokio::net::TcpStream),
    /// Non-blocking. It wakes nobody: whoever is told `Pending` must wait on the descriptor.
    Detached(Arc<TcpStream>),
}

impl Plug {
    pub fn new(stream: tokio::net::TcpStream) -> Self {
        Self(Arc::new(Mutex::new(Some(Stream::Driven(stream)))))
    }

    /// Takes the stream off the runtime, and returns it to be waited on.
    pub fn detach(&self) -> io::Result<Arc<TcpStream>> {
        let mut stream = lock(&self.0);
        let tcp = match stream.take().ok_or(io::ErrorKind::NotConnected)? {
            Stream::Driven(tcp) => Arc::new(tcp.into_std()?),
            Stream::Detached(tcp) => tcp,
        };
        *stream = Some(Stream::Detached(Arc::clone(&tcp)));
        Ok(tcp)
    }

    fn poll<T>(
        &self,
        driven: impl FnOnce(Pin<&mut tokio::net::TcpStream>) -> Poll<io::Result<T>>,
        detached: impl FnOnce(&TcpStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        match lock(&self.0).as_mut().ok_or(io::ErrorKind::NotConnected)? {
            Stream::Driven(tcp) => driven(Pin::new(tcp)),
            Stream::Detached(tcp) => match detached(tcp) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
                result => Poll::Ready(result),
            },
        }
    }
}

impl AsyncRead for Plug {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let buffer = std::cell::RefCell::new(buffer);
        self.poll(
            |tcp| tcp.poll_read(context, &mut buffer.borrow_mut()),
            |mut tcp| {
                let mut buffer = buffer.borrow_mut();
                tcp.read(buffer.initialize_unfilled()).map(|length| buffer.advance(length))
            },
        )
    }
}

impl AsyncWrite for Plug {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(|tcp| tcp.poll_write(context, bytes), |mut tcp| tcp.write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(|tcp| tcp.poll_shutdown(context), |tcp| tcp.shutdown(Shutdown::Write))
    }
}
