//! The gRPC handlers: each checks its input, calls one function, and maps the error.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use restripe_common::{Error, Result};
use restripe_model::{CodeId, ContentId, JobId};
use restripe_proto::v1::{self, Empty, coordinator_server::Coordinator};
use tonic::{Request, Response, Status, Streaming};

use crate::{catalog::keys, cluster::Cluster, garbage::Scope};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service(pub Arc<Cluster>);

fn reply<T>(result: Result<T>) -> Reply<T> {
    Ok(Response::new(result?))
}

fn done(result: Result<impl Sized>) -> Reply<Empty> {
    reply(result.map(|_| Empty {}))
}

#[tonic::async_trait]
impl Coordinator for Service {
    type WatchJobStream = BoxStream<'static, Result<v1::JobUpdate, Status>>;
    type ListRulesStream = BoxStream<'static, Result<v1::RuleSet, Status>>;
    type BackupStream = BoxStream<'static, Result<v1::Chunk, Status>>;

    async fn register(&self, request: Request<v1::RegisterRequest>) -> Reply<v1::RegisterResponse> {
        reply(self.0.register(request.into_inner()).await)
    }

    async fn list_nodes(&self, _: Request<Empty>) -> Reply<v1::Directory> {
        reply(self.0.load_nodes().await.map(|()| self.0.roster.directory()))
    }

    async fn undrain(&self, request: Request<v1::job_spec::Drain>) -> Reply<Empty> {
        done(self.0.set_draining(self.0.roster.find(&request.get_ref().node)?, false).await)
    }

    async fn get_status(&self, _: Request<Empty>) -> Reply<v1::ClusterStatus> {
        self.0.probe_disks().await?;
        // What this finds out shows among the warnings.
        self.0.catalog.engine().tidy().await.ok();
        reply(self.0.survey(drop).await)
    }

    async fn begin_put(&self, request: Request<v1::BeginPutRequest>) -> Reply<v1::BeginPutResponse> {
        reply(
            self.0
                .begin_put(request.into_inner())
                .await
                .map(|content| v1::BeginPutResponse { upload: content.to_vec() }),
        )
    }

    async fn allocate(&self, request: Request<v1::AllocateRequest>) -> Reply<v1::Groups> {
        reply(self.0.with_directory(&[self.0.allocate(request.into_inner()).await?]).await)
    }

    async fn seal(&self, request: Request<v1::SealRequest>) -> Reply<Empty> {
        done(self.0.seal(request.into_inner()).await)
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::Object> {
        reply(self.0.commit(request.into_inner()).await)
    }

    async fn renew(&self, request: Request<v1::Id>) -> Reply<Empty> {
        done(self.0.renew(&keys::intent(ContentId::parse(&request.get_ref().id)?)).await)
    }

    async fn abort(&self, request: Request<v1::Id>) -> Reply<Empty> {
        done(self.0.abandon(&keys::intent(ContentId::parse(&request.get_ref().id)?), &Scope::All).await)
    }

    async fn stat(&self, request: Request<v1::StatRequest>) -> Reply<v1::Object> {
        reply(self.0.checked_object(&request.get_ref().key).await)
    }

    async fn list_groups(&self, request: Request<v1::ListGroupsRequest>) -> Reply<v1::Groups> {
        reply(self.0.groups_from(ContentId::parse(&request.get_ref().content)?, request.get_ref().offset).await)
    }

    async fn get_code(&self, request: Request<v1::Id>) -> Reply<v1::CodeMatrix> {
        reply(
            self.0
                .catalog
                .code(CodeId::parse(&request.get_ref().id)?)
                .await
                .map(|code| v1::CodeMatrix { stored: code.to_bytes() }),
        )
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        reply(self.0.list(request.into_inner()).await.map(|objects| v1::ListResponse { objects }))
    }

    async fn delete(&self, request: Request<v1::Object>) -> Reply<Empty> {
        let v1::Object { key, content, .. } = request.into_inner();
        match content.is_empty() {
            true => done(self.0.delete_damaged(&key).await),
            false => done(self.0.delete(&key, ContentId::parse(&content)?).await),
        }
    }

    async fn set_attributes(&self, request: Request<v1::Object>) -> Reply<v1::Object> {
        reply(self.0.set_attributes(request.into_inner()).await)
    }

    async fn create_bucket(&self, request: Request<v1::Bucket>) -> Reply<v1::Bucket> {
        reply(self.0.create_bucket(&request.get_ref().name).await)
    }

    async fn get_bucket(&self, request: Request<v1::Bucket>) -> Reply<v1::Bucket> {
        reply(self.0.bucket(&request.get_ref().name).await)
    }

    async fn list_buckets(&self, _: Request<Empty>) -> Reply<v1::Buckets> {
        reply(self.0.buckets().await.map(|buckets| v1::Buckets { buckets }))
    }

    async fn delete_bucket(&self, request: Request<v1::Bucket>) -> Reply<Empty> {
        done(self.0.delete_bucket(&request.get_ref().name).await)
    }

    async fn begin_upload(&self, request: Request<v1::BeginPutRequest>) -> Reply<v1::Object> {
        reply(self.0.begin_upload(request.into_inner()).await)
    }

    async fn list_uploads(&self, request: Request<v1::ListUploadsRequest>) -> Reply<v1::ListResponse> {
        reply(self.0.list_uploads(request.into_inner()).await.map(|objects| v1::ListResponse { objects }))
    }

    async fn list_parts(&self, request: Request<v1::PartName>) -> Reply<v1::Parts> {
        reply(self.0.list_parts(request.into_inner()).await)
    }

    async fn assemble(&self, request: Request<v1::AssembleRequest>) -> Reply<v1::Object> {
        reply(self.0.assemble(request.into_inner()).await)
    }

    async fn abort_upload(&self, request: Request<v1::UploadName>) -> Reply<Empty> {
        done(self.0.abort_upload(request.get_ref()).await)
    }

    async fn list_rules(&self, _: Request<Empty>) -> Reply<Self::ListRulesStream> {
        reply(Ok(self.0.rule_sets().err_into().boxed()))
    }

    async fn set_rules(&self, request: Request<v1::RuleSet>) -> Reply<Empty> {
        done(self.0.set_rules(request.into_inner()).await)
    }

    async fn start_job(&self, request: Request<v1::StartJobRequest>) -> Reply<v1::Job> {
        let v1::StartJobRequest { id, spec } = request.into_inner();
        reply(self.0.start_job(JobId::parse(&id)?, spec.unwrap_or_default()).await)
    }

    async fn watch_job(&self, request: Request<v1::Id>) -> Reply<Self::WatchJobStream> {
        reply(Ok(self.0.watch_job(JobId::parse(&request.get_ref().id)?).err_into().boxed()))
    }

    async fn list_jobs(&self, _: Request<Empty>) -> Reply<v1::Jobs> {
        reply(self.0.list_jobs().await.map(|jobs| v1::Jobs { jobs }))
    }

    async fn cancel_job(&self, request: Request<v1::Id>) -> Reply<Empty> {
        done(self.0.cancel_job(JobId::parse(&request.get_ref().id)?).await)
    }

    async fn backup(&self, _: Request<Empty>) -> Reply<Self::BackupStream> {
        reply(Ok(self.0.backup().await?.map_ok(|data| v1::Chunk { data }).err_into().boxed()))
    }

    async fn restore(&self, request: Request<Streaming<v1::Chunk>>) -> Reply<v1::RestoreResponse> {
        let chunks = request.into_inner().map_ok(|chunk| chunk.data).map_err(Error::from);
        reply(self.0.restore(chunks).await.map(|objects| v1::RestoreResponse { objects }))
    }

    async fn discard_record(&self, request: Request<v1::RecordName>) -> Reply<Empty> {
        done(self.0.discard_record(&request.get_ref().name).await)
    }
}
