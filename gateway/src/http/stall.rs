//! Dropping a client that sends or takes nothing.
//!
//! A stalled client keeps its buffers, which count towards the memory budget. So its timeout is
//! much shorter while other requests wait for memory, and stalled clients cannot starve them.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use binom_platform::budget::{self, Budget};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

/// The timeout while others wait for memory. It frees the memory well before they give up.
const UNDER_PRESSURE: Duration = Duration::from_secs(budget::MAX_WAIT.as_secs() / 3);

const POLL: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct StallTimeout {
    /// The timeout while memory is ample.
    pub longest: Duration,
    pub budget: Budget,
}

impl StallTimeout {
    /// Completes after `left`, or sooner if others wait for memory. Race it against the client.
    pub async fn expires(&self, left: Duration) {
        let pressed = async {
            sleep(UNDER_PRESSURE).await;
            while !self.budget.is_pressed() {
                sleep(POLL).await;
            }
        };
        let _ = timeout(left, pressed).await;
    }
}

/// A socket whose writes fail once its client has taken nothing for too long.
pub struct Socket {
    socket: TcpStream,
    stall: StallTimeout,
    waiting: Option<BoxFuture<'static, ()>>,
}

impl Socket {
    pub fn new(socket: TcpStream, stall: StallTimeout) -> Self {
        Self { socket, stall, waiting: None }
    }

    fn write(
        &mut self,
        context: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(written) = write(Pin::new(&mut self.socket), context) {
            self.waiting = None;
            return Poll::Ready(written);
        }
        let waiting = self.waiting.get_or_insert_with(|| {
            let stall = self.stall.clone();
            async move { stall.expires(stall.longest).await }.boxed()
        });
        std::task::ready!(waiting.poll_unpin(context));
        self.waiting = None;
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, into)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(context, |socket, context| socket.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(context, |socket, context| socket.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
