//! A TCP relay that counts what passes, and knows nothing of the product.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    thread,
};

#[derive(Default)]
struct Shared {
    /// From the service behind the relay, and to it.
    counts: [AtomicU64; 2],
    is_closed: AtomicBool,
}

pub struct Relay {
    pub address: String,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn before(target: &str) -> Self {
        let (listener, target) = (TcpListener::bind("127.0.0.1:0").unwrap(), target.to_owned());
        let relay = Self { address: listener.local_addr().unwrap().to_string(), shared: Arc::default() };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for caller in listener.incoming().flatten().take_while(|_| !shared.is_closed.load(Ordering::Relaxed)) {
                let Ok(service) = TcpStream::connect(&target) else { continue };
                for (direction, (from, to)) in [(&service, &caller), (&caller, &service)].into_iter().enumerate() {
                    let (from, to, shared) = (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
                    thread::spawn(move || pump(from, to, &shared.counts[direction]));
                }
            }
        });
        relay
    }

    /// The bytes that the service has sent and received since the last call.
    pub fn take(&self) -> [u64; 2] {
        self.shared.counts.each_ref().map(|count| count.swap(0, Ordering::Relaxed))
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, count: &AtomicU64) {
    let mut buffer = vec![0; 128 << 10];
    to.set_nodelay(true).ok();
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        count.fetch_add(length as u64, Ordering::Relaxed);
        if to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both).ok();
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Ordering::Relaxed);
        TcpStream::connect(&self.address).ok();
    }
}
