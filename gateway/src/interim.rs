//! Sends `100 Continue` for a request with an empty body, which hyper does not.
//!
//! botocore asks for it even then. If the final answer comes in its place, it misreads the next answer on that
//! connection, and hangs.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use hyper::{
    Request, Version,
    body::{Body, Incoming},
};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

#[derive(Default)]
struct State {
    /// Goes out before hyper's next bytes.
    owed: &'static [u8],
    /// hyper has written and not yet flushed, so it may hold the rest of an answer.
    is_sending: bool,
}

/// Is shared by a connection's socket and its service.
#[derive(Clone, Default)]
pub struct Interim(Arc<Mutex<State>>);

impl Interim {
    /// Has to be called as soon as hyper has read the request's head.
    pub fn note(&self, request: &Request<Incoming>) {
        let expects =
            request.headers().get("expect").is_some_and(|own| own.as_bytes().eq_ignore_ascii_case(b"100-continue"));
        let mut state = self.0.lock();
        // A client that has not waited for its last answer gets none, since it would land in the middle of that.
        if expects && request.version() == Version::HTTP_11 && request.body().is_end_stream() && !state.is_sending {
            state.owed = CONTINUE;
        }
    }

    pub fn wrap<S>(&self, socket: S) -> Socket<S> {
        Socket { inner: socket, interim: self.clone() }
    }
}

pub struct Socket<S> {
    inner: S,
    interim: Interim,
}

impl<S: AsyncWrite + Unpin> Socket<S> {
    fn poll_owed(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.interim.0.lock();
        while !state.owed.is_empty() {
            state.is_sending = true;
            match ready!(Pin::new(&mut self.inner).poll_write(context, state.owed))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => state.owed = &state.owed[count..],
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_owed(context))?;
        self.interim.0.lock().is_sending = true;
        Pin::new(&mut self.inner).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_owed(context))?;
        ready!(Pin::new(&mut self.inner).poll_flush(context))?;
        self.interim.0.lock().is_sending = false;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
