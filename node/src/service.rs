//! The gRPC handlers: each checks its input, calls the store, and maps the error.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{Stream, StreamExt, TryStreamExt, stream, stream::BoxStream};
use parking_lot::Mutex;
use restripe_common::{Error, Result, metrics::Metrics};
use restripe_model::{Fingerprints, JobId, Shard, ShardId, Window, copies::Wire, limits};
use restripe_proto::{
    checksum::RunningCrc,
    v1::{self, check_response::Finding, node_server::Node, write_request::Step},
};
use restripe_replication::{FileName, Position};
use restripe_transfer::{
    Read,
    rpc::{Purpose, bulk::Messages, header},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Request, Response, Status, Streaming};
use tracing::{Instrument, Span};

use crate::{
    copies::Copies,
    identity::Identity,
    legacy::Windows,
    registration::Enquirer,
    runner::Runner,
    store::{Fault, Store},
};

type Reply<T> = Result<Response<T>, Status>;

/// Payload that this run has served, by purpose.
type Served = Arc<Mutex<BTreeMap<&'static str, u64>>>;

#[derive(derive_new::new)]
pub struct Service {
    identity: Arc<Identity>,
    store: Arc<Store>,
    copies: Arc<Copies>,
    enquirer: Enquirer,
    runner: Runner,
    windows: Windows,
    metrics: Arc<Metrics>,
    #[new(default)]
    served: Served,
    #[new(value = "Arc::new(Semaphore::new(limits::MAX_NODE_STREAMS))")]
    streams: Arc<Semaphore>,
}

/// One admitted transfer. It records its bytes when it ends, however it ends.
struct Tally {
    purpose: Purpose,
    conversion: Option<JobId>,
    span: Span,
    metrics: Arc<Metrics>,
    served: Served,
    direction: &'static str,
    bytes: u64,
    _permit: OwnedSemaphorePermit,
}

impl Tally {
    fn count(&mut self, slice: &v1::Slice) {
        self.bytes += slice.payload_bytes();
        self.metrics.count_payload(self.purpose.name(), self.direction, slice.payload_bytes());
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        if self.bytes > 0 {
            *self.served.lock().entry(self.purpose.name()).or_default() += self.bytes;
            tracing::debug!(parent: &self.span, direction = self.direction, payload_bytes = self.bytes, "served");
        }
    }
}

impl Service {
    pub async fn write_shard(&self, request: Request<Messages<v1::WriteRequest>>) -> Result<v1::Fingerprints> {
        let (mut steps, mut tally) = self.admit(request, "received")?;
        let Step::Start(shard) = next_step(&mut steps).await? else {
            return Err(Error::invalid("a write begins with its start"));
        };
        Ok(self.store.write(Shard::parse(&shard)?, tally.purpose, slices(steps, &mut tally)).await?.message())
    }

    pub async fn read_shard(&self, request: Request<v1::ReadRequest>) -> Result<Messages<v1::Slice>> {
        let (request, mut tally) = self.admit(request, "sent")?;
        let read = Read::parse(request.shard.as_ref(), &request.subsymbols)?;
        let (range, slice_bytes) = (request.start..request.end, request.slice_bytes as usize);
        let slices = match Window::of(&read.shard)? {
            None => self.store.read(read, range, slice_bytes).await?,
            Some(window) => self.windows.read(window, range, slice_bytes).await?,
        };
        Ok(slices.inspect_ok(move |slice| tally.count(slice)).boxed())
    }

    fn accept<T>(&self, request: Request<T>) -> Result<T> {
        self.identity.check_addressee(request.metadata()).map(|()| request.into_inner())
    }

    fn admit<T>(&self, request: Request<T>, direction: &'static str) -> Result<(T, Tally)> {
        let named = |name: &str| request.metadata().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let (purpose, conversion) =
            (Purpose::from_name(named(header::PURPOSE)), named(header::CONVERSION).parse().ok());
        let request = self.accept(request)?;
        let busy =
            |_| Error::unreachable(format!("the node is serving its limit of {} streams", limits::MAX_NODE_STREAMS));
        let permit = self.streams.clone().try_acquire_owned().map_err(busy)?;
        let conversion_id = conversion.map(tracing::field::display);
        let span = tracing::debug_span!("node", id = %self.identity.node(), purpose = purpose.name(), conversion_id);
        Ok((
            request,
            Tally {
                purpose,
                conversion,
                span,
                metrics: self.metrics.clone(),
                served: self.served.clone(),
                direction,
                bytes: 0,
                _permit: permit,
            },
        ))
    }
}

async fn next_step(steps: &mut Messages<v1::WriteRequest>) -> Result<Step> {
    loop {
        let request = tokio::time::timeout(limits::IDLE_WRITER, steps.try_next()).await;
        match request.map_err(|_| Error::slow("the writer went silent"))??.and_then(|request| request.step) {
            Some(Step::Wait(_)) => {}
            Some(step) => return Ok(step),
            // A cancelled stream can look like a normal end, so only `finish` counts as one.
            None => return Err(Error::invalid("the write ended without its finish")),
        }
    }
}

/// The slices of a write, ending cleanly only at a `finish` that agrees with them.
fn slices(steps: Messages<v1::WriteRequest>, tally: &mut Tally) -> impl Stream<Item = Result<v1::Slice>> {
    stream::try_unfold((steps, tally, RunningCrc::default()), |(mut steps, tally, mut crc)| async move {
        match next_step(&mut steps).await? {
            Step::Slice(slice) => {
                tally.count(&slice);
                crc.add_checksums(&slice);
                Ok(Some((slice, (steps, tally, crc))))
            }
            Step::Finish(finish) if (finish.total_bytes, finish.checksum) == (tally.bytes, crc.value()) => {
                // Reading to the end spares the stream a reset.
                tokio::time::timeout(Duration::from_secs(1), steps.try_next()).await.ok();
                Ok(None)
            }
            _ => Err(Error::damaged("the write's length or checksum is not what it declared")),
        }
    })
}

fn listing(files: Vec<(ShardId, u64)>) -> v1::ShardFiles {
    v1::ShardFiles {
        files: files.into_iter().map(|(id, size_bytes)| v1::ShardFile { id: id.to_vec(), size_bytes }).collect(),
        epoch: None,
    }
}

#[tonic::async_trait]
impl Node for Service {
    type ReadStream = BoxStream<'static, Result<v1::Slice, Status>>;
    type SumStream = BoxStream<'static, Result<v1::SumResponse, Status>>;
    type ListStream = BoxStream<'static, Result<v1::ShardFiles, Status>>;
    type ReadCopyStream = BoxStream<'static, Result<v1::CopyBytes, Status>>;

    async fn probe(&self, request: Request<v1::ProbeRequest>) -> Reply<v1::ProbeResponse> {
        let request = self.accept(request)?;
        self.identity.record_position(Position::parse(&request.position.unwrap_or_default())).await;
        self.copies.raise_fence(request.fence).await;
        self.runner.close_idle_connections();
        let health = self.store.health(request.test_disk).await?;
        let copies = self.copies.tidy(request).await?;
        let holder = self.identity.holder();
        Ok(Response::new(v1::ProbeResponse {
            has_copy: copies.iter().any(|file| file.is_snapshot),
            copies,
            furthest: Some(holder.told.message()),
            fence: holder.epoch(),
            run: self.identity.run().to_vec(),
            served_bytes: self.served.lock().iter().map(|(&purpose, &bytes)| (purpose.to_owned(), bytes)).collect(),
            derives: true,
            ..health
        }))
    }

    async fn write(&self, request: Request<Streaming<v1::WriteRequest>>) -> Reply<v1::Fingerprints> {
        Ok(Response::new(self.write_shard(request.map(|steps| steps.err_into().boxed())).await?))
    }

    async fn read(&self, request: Request<v1::ReadRequest>) -> Reply<Self::ReadStream> {
        Ok(Response::new(self.read_shard(request).await?.err_into().boxed()))
    }

    async fn check(&self, request: Request<v1::CheckRequest>) -> Reply<v1::CheckResponse> {
        let request = self.accept(request)?;
        limits::at_most("the number of shards to check", request.shards.len(), limits::MAX_LISTED_SHARDS)?;
        let finding = |checked: Result<Fingerprints, Fault>| match checked {
            Ok(fingerprints) => Finding { fingerprints: Some(fingerprints.message()), ..Finding::default() },
            Err(Fault { error, bad_blocks }) => Finding { problem: error.to_string(), fingerprints: None, bad_blocks },
        };
        let checked = self.store.check(Shard::parse_all(&request.shards)?, request.depth()).await?;
        Ok(Response::new(v1::CheckResponse { findings: checked.into_iter().map(finding).collect() }))
    }

    async fn delete(&self, request: Request<v1::ShardFiles>) -> Reply<v1::ShardFiles> {
        let v1::ShardFiles { files, epoch } = self.accept(request)?;
        limits::at_most("the number of shards to delete", files.len(), limits::MAX_LISTED_SHARDS)?;
        let shards =
            files.iter().map(|file| Ok((ShardId::parse(&file.id)?, file.size_bytes))).collect::<Result<_>>()?;
        Ok(Response::new(listing(self.store.delete(shards, epoch).await?)))
    }

    async fn list(&self, request: Request<v1::Empty>) -> Reply<Self::ListStream> {
        self.accept(request)?;
        Ok(Response::new(self.store.list().await?.map_ok(listing).err_into().boxed()))
    }

    async fn describe(&self, request: Request<v1::ShardFile>) -> Reply<v1::Shard> {
        let v1::ShardFile { id, size_bytes } = self.accept(request)?;
        Ok(Response::new(self.store.describe(ShardId::parse(&id)?, size_bytes).await?.message()))
    }

    async fn append_copy(&self, request: Request<v1::AppendCopyRequest>) -> Reply<v1::Empty> {
        self.copies.append(self.accept(request)?).await?;
        Ok(Response::new(v1::Empty {}))
    }

    async fn list_copies(&self, request: Request<v1::ListCopiesRequest>) -> Reply<v1::CopyFiles> {
        let v1::ListCopiesRequest { fence, verify, ask_coordinator } = self.accept(request)?;
        self.copies.raise_fence(fence).await;
        if verify {
            self.copies.verify().await?;
        }
        let coordinator = match self.identity.cluster().filter(|_| ask_coordinator) {
            Some(cluster) => self.enquirer.coordinator_of(cluster).await,
            None => None,
        };
        Ok(Response::new(v1::CopyFiles { coordinator, ..self.copies.list().await? }))
    }

    async fn read_copy(&self, request: Request<v1::CopyFile>) -> Reply<Self::ReadCopyStream> {
        let pieces = self.copies.read(FileName::parse(&self.accept(request)?)).await?;
        Ok(Response::new(pieces.map_ok(|data| v1::CopyBytes { data }).err_into().boxed()))
    }

    async fn run(&self, request: Request<v1::RunRequest>) -> Reply<v1::RunResponse> {
        let (request, tally) = self.admit(request, "none")?;
        let response = self.runner.run(request, tally.purpose, tally.conversion).instrument(tally.span.clone()).await?;
        for transfer in response.transfers.iter().filter(|transfer| transfer.adder.is_empty()) {
            let direction = if transfer.direction() == v1::transfer::Direction::Read { "received" } else { "sent" };
            self.metrics.count_payload(tally.purpose.name(), direction, transfer.bytes);
        }
        Ok(Response::new(response))
    }

    async fn sum(&self, request: Request<v1::SumRequest>) -> Reply<Self::SumStream> {
        let ((request, mut tally), mut counted) = (self.admit(request, "sent")?, 0);
        let answers = self.runner.sum(request, tally.purpose, tally.conversion).await?;
        let count = move |answer: &v1::SumResponse| {
            let received: u64 = answer.report.iter().flat_map(|own| &own.transfers).map(|own| own.bytes).sum();
            let more = received - std::mem::replace(&mut counted, received);
            tally.metrics.count_payload(tally.purpose.name(), "received", more);
            answer.slice.iter().for_each(|slice| tally.count(slice));
        };
        Ok(Response::new(answers.inspect(count).map(Ok).boxed()))
    }
}
