//! Finds the server that takes writes, and keeps connections to it.

use std::{
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use deadpool::managed::{Manager, Metrics, Object, Pool, PoolError, QueueMode, RecycleError, RecycleResult};
use parking_lot::Mutex;
use restripe_common::{Error, ErrorKind, Result, timeouts, timeouts::in_time};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};
use tokio_postgres::Client;

use super::{
    schema, settings,
    statements::{Connection, translate},
    url::{Host, PostgresUrl},
};

/// With one more to look for the primary, three coordinators fit in PostgreSQL's default of 100.
const CONNECTIONS: usize = 28;
/// The others are closed once they have been unused for a while, or one burst could keep every other program out.
const KEPT_CONNECTIONS: usize = 4;
const CLOSE_AFTER: Duration = Duration::from_secs(10);
/// Commits and snapshots keep a connection for long, and must leave some for reads.
const WRITERS: usize = 16;
const SNAPSHOTS: usize = 8;
/// A revision that has been used up stays in `commits` until its writer's statement has long timed out.
const PRUNE_AFTER: Duration = Duration::from_secs(30);
const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);

pub const STALLED: &str = ". It may be waiting for a synchronous standby";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Read,
    Write,
    Snapshot,
}

pub struct Lease {
    connection: Object<Connector>,
    _place: Option<OwnedSemaphorePermit>,
}

impl Deref for Lease {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

async fn connect(host: &Host, schema: &schema::Name) -> Result<(Client, Arc<AtomicBool>)> {
    let connecting = async {
        let (client, is_unconfirmed) = host.connect().await?;
        settings::apply(&client, schema).await.map(|()| (client, is_unconfirmed))
    };
    in_time(timeouts::CATALOG_SERVER, connecting).await
}

/// Connects to one run of one server, and to no other that has taken its address.
struct Connector {
    host: Host,
    schema: schema::Name,
    id: String,
    settled: Arc<AtomicU64>,
    /// The last failure to connect. A server that has no connection left would still start a process for each try.
    refusal: Mutex<Option<(Instant, Error)>>,
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection> {
        if let Some((_, error)) = self.refusal.lock().as_ref().filter(|(when, _)| when.elapsed() < RECONNECT_INTERVAL) {
            return Err(error.clone());
        }
        let connected = connect(&self.host, &self.schema).await;
        let (client, is_unconfirmed) =
            connected.inspect_err(|error| *self.refusal.lock() = Some((Instant::now(), error.clone())))?;
        if schema::server_id(&client).await.ok().as_ref() != Some(&self.id) {
            return Err(Error::unreachable("the server has been restarted or replaced"));
        }
        Box::pin(Connection::prepare(client, is_unconfirmed, self.schema.0.clone(), self.settled.clone())).await
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        if connection.client.is_closed() { Err(RecycleError::message("closed")) } else { Ok(()) }
    }
}

/// One run of one server.
pub struct Server {
    pool: Pool<Connector>,
    writers: Arc<Semaphore>,
    snapshots: Arc<Semaphore>,
    /// A revision with no gap before it, and when it was the latest.
    mark: Mutex<(u64, Instant)>,
}

impl Server {
    fn new(connector: Connector) -> Result<Self> {
        // The connection that was used last has the warmest process behind it.
        let pool =
            Pool::builder(connector).max_size(CONNECTIONS).queue_mode(QueueMode::Lifo).build().map_err(Error::other)?;
        let [writers, snapshots] = [WRITERS, SNAPSHOTS].map(|count| Arc::new(Semaphore::new(count)));
        Ok(Self { pool, writers, snapshots, mark: Mutex::new((0, Instant::now())) })
    }

    pub async fn lease(&self, purpose: Use) -> Result<Lease> {
        let place = match purpose {
            Use::Read => None,
            Use::Write => self.writers.clone().acquire_owned().await.ok(),
            Use::Snapshot => self.snapshots.clone().acquire_owned().await.ok(),
        };
        match self.pool.get().await {
            Ok(connection) => Ok(Lease { connection, _place: place }),
            Err(PoolError::Backend(error)) => Err(error),
            Err(error) => Err(Error::unreachable(error)),
        }
    }

    pub fn close_unused(&self) {
        let mut open = self.pool.status().size;
        self.pool.retain(|_, metrics| {
            let stays = open <= KEPT_CONNECTIONS || metrics.last_used() < CLOSE_AFTER;
            open -= usize::from(!stays);
            stays
        });
    }

    /// Drops the rows of `commits` that nobody will look at again.
    pub async fn prune(&self) -> Result<()> {
        let (revision, when) = *self.mark.lock();
        if when.elapsed() < PRUNE_AFTER {
            return Ok(());
        }
        *self.mark.lock() = (self.pool.manager().settled.load(Ordering::Relaxed), Instant::now());
        let lease = self.lease(Use::Write).await?;
        // The last row stays whatever the mark says, in case older rows have been put in the tables' place.
        let delete = "DELETE FROM commits WHERE revision < least($1, (SELECT max(revision) FROM commits))";
        let pruning = tokio::spawn(async move { lease.client.execute(delete, &[&(revision as i64)]).await });
        pruning.await.map_err(Error::other)?.map(drop).map_err(translate)
    }
}

pub struct Primary {
    url: PostgresUrl,
    schema: schema::Name,
    current: Mutex<Option<Arc<Server>>>,
    term: AtomicU64,
    /// When the last search ended, and how.
    searched: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
}

impl Primary {
    pub fn new(url: PostgresUrl, schema: schema::Name) -> Self {
        Self { url, schema, current: Mutex::default(), term: AtomicU64::new(0), searched: Default::default() }
    }

    pub fn host_count(&self) -> usize {
        self.url.hosts.len()
    }

    pub fn term(&self) -> u64 {
        self.term.load(Ordering::SeqCst)
    }

    /// As it was last found.
    pub fn get(&self) -> Option<Arc<Server>> {
        self.current.lock().clone()
    }

    /// For a caller whose try began at `since`, and has failed. Callers who fail together share one search.
    pub async fn look_again(&self, since: Instant) -> Result<()> {
        let mut searched = self.searched.lock().await;
        match searched.as_ref().filter(|(ended, _)| *ended > since || ended.elapsed() < RECONNECT_INTERVAL) {
            Some((_, outcome)) => outcome.clone(),
            None => {
                let outcome = self.search().await;
                searched.insert((Instant::now(), outcome)).1.clone()
            }
        }
    }

    async fn search(&self) -> Result<()> {
        // The present one comes first, so that an old primary which comes back does not draw this coordinator away.
        let (current, mut hosts) = (self.get(), Vec::from_iter(&self.url.hosts));
        let known = current.as_ref().map(|server| server.pool.manager());
        hosts.sort_by_key(|host| known.is_none_or(|known| known.host.name != host.name));
        let (mut failures, mut may_pass) = (Vec::new(), false);
        for host in hosts {
            let open = async {
                let (mut client, _) = connect(host, &self.schema).await?;
                let opened =
                    in_time(timeouts::CATALOG_SERVER, schema::open(&mut client, &self.schema, known.is_none()));
                opened.await.map_err(|error| {
                    if error.kind() == ErrorKind::Slow { Error::slow(format!("{error}{STALLED}")) } else { error }
                })
            };
            match open.await {
                Ok(id) if known.is_some_and(|known| known.id == id && known.host.name == host.name) => return Ok(()),
                Ok(id) => {
                    tracing::info!("the catalog is on PostgreSQL at {}", host.name);
                    let (host, schema) = (host.clone(), self.schema.clone());
                    let server = Server::new(Connector {
                        host,
                        schema,
                        id,
                        settled: Arc::default(),
                        refusal: Mutex::default(),
                    })?;
                    let mut current = self.current.lock();
                    self.term.fetch_add(1, Ordering::SeqCst);
                    *current = Some(Arc::new(server));
                    return Ok(());
                }
                Err(error) => {
                    may_pass |= matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Slow);
                    failures.push(format!("at {}: {error}", host.name));
                }
            }
        }
        let text = failures.join("; ");
        Err(if may_pass { Error::unreachable(text) } else { Error::other(format!("PostgreSQL {text}")) })
    }
}
