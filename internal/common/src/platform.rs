//! All that the services take from the machine except its disks, so that a simulation can stand in for it.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use futures::{StreamExt, stream::BoxStream};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    runtime::{Handle, RuntimeFlavor},
};

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub struct Listener {
    pub address: SocketAddr,
    /// Each with the address of its peer.
    pub sockets: BoxStream<'static, (Box<dyn Socket>, SocketAddr)>,
}

/// A defence that the simulation can take out, to show that it then finds the loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Safeguard {
    /// A catalog transaction lands at most once.
    CommitOnce,
    /// Garbage is checked against the live records before it is deleted.
    SpareLive,
    /// A put is seen to be whole before it is acknowledged.
    CheckWhole,
    /// Repair looks for shards that were moved since a backup.
    Relink,
    /// A write is acknowledged, and its garbage deleted, only once the nodes have a copy of it.
    WaitForCopies,
    /// A catalog that lacks what the nodes have seen is not served.
    KnowHistory,
    /// A rescue leaves the nodes to a coordinator that is serving them.
    SpareRival,
    /// A pack is deleted only once each of its objects is known to have left.
    ProveDepartures,
    /// A call takes effect at most once.
    CallOnce,
    /// A lock does not end because a clock has jumped.
    SteadyClock,
    /// Bytes that several versions share are let go only with the last of them.
    CountShares,
}

#[async_trait]
pub trait Platform: Send + Sync + 'static {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Socket>>;

    async fn listen(&self, address: &str) -> io::Result<Listener>;

    /// Milliseconds since 1970. It may jump, so only dates and schedules use it.
    fn now_ms(&self) -> u64;

    /// Keys are made of this, so on a real machine it must be unpredictable.
    fn random(&self) -> u128;

    /// Whether blocking work may go to another thread.
    fn has_threads(&self) -> bool {
        true
    }

    /// A named step at which the simulation may crash or pause the process. It does nothing on a real machine.
    async fn failpoint(&self, _point: &'static str) {}

    /// Tells the simulation of a panic that a worker has survived, which would otherwise pass unseen there.
    fn note_panic(&self, _message: &str) {}

    /// Lets a test damage a result between its multiplication and its checksum.
    fn tamper(&self, _result: &mut [u8]) {}

    /// Always true, except in the tests of the simulation itself.
    fn has_safeguard(&self, _safeguard: Safeguard) -> bool {
        true
    }
}

/// Runs disk work without holding up the runtime.
pub async fn blocking<T: Send + 'static>(platform: &dyn Platform, work: impl FnOnce() -> T + Send + 'static) -> T {
    if !platform.has_threads() {
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}

/// The same for disk work with failpoints between its steps, which then needs only one change of thread.
pub async fn blocking_steps<T: Send + 'static>(
    platform: &dyn Platform,
    steps: impl Future<Output = T> + Send + 'static,
) -> T {
    if !platform.has_threads() {
        return steps.await;
    }
    blocking(platform, || Handle::current().block_on(steps)).await
}

/// For disk work that code on the runtime meets only now and then. The other tasks move to another thread meanwhile.
pub fn blocking_in_place<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

// tonic's own TCP_NODELAY setting does not apply to sockets that it is handed.
async fn connect(address: &str) -> io::Result<TcpStream> {
    TcpStream::connect(address).await.and_then(|socket| socket.set_nodelay(true).map(|()| socket))
}

async fn accept(listener: &TcpListener) -> io::Result<(TcpStream, SocketAddr)> {
    let (socket, peer) = listener.accept().await?;
    socket.set_nodelay(true).map(|()| (socket, peer))
}

/// The real machine.
pub struct SystemPlatform;

#[async_trait]
impl Platform for SystemPlatform {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Socket>> {
        Ok(Box::new(connect(address).await?))
    }

    async fn listen(&self, address: &str) -> io::Result<Listener> {
        let listener = TcpListener::bind(address).await?;
        let address = listener.local_addr()?;
        let sockets = futures::stream::unfold(listener, |listener| async {
            loop {
                match accept(&listener).await {
                    Ok((socket, peer)) => return Some(((Box::new(socket) as Box<dyn Socket>, peer), listener)),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        });
        Ok(Listener { address, sockets: sockets.boxed() })
    }

    fn now_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
    }

    fn random(&self) -> u128 {
        rand::random()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn neither_end_holds_small_requests_back() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let caller = connect(&listener.local_addr().unwrap().to_string()).await.unwrap();
        assert!(caller.nodelay().unwrap() && accept(&listener).await.unwrap().0.nodelay().unwrap());
    }
}
