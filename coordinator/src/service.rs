//! The gRPC handlers: each parses its request, calls one part, and writes the answer.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use prost::Message;
use restripe_common::{Error, Result};
use restripe_model::{
    AccessKey, CodeId, Commit, ContentId, Group, JobId, ListEntry, Object, ObjectSpec, Owner, Part, PartId,
    Precondition, RecordId, RuleSet, Upload, UploadName, check_plan, limits, non_empty, parse_plan,
};
use restripe_proto::v1::{self, Empty, coordinator_server::Coordinator};
use tonic::{Request, Response, Status, Streaming};

use crate::{
    backup::Backups,
    catalog::Catalog,
    copies::Recovery,
    garbage::Collector,
    health::Health,
    jobs::{Scheduler, records},
    membership::Membership,
    namespace::{
        AccessKeys, Allocation, Buckets, DamagedRecords, Holds, Objects, PackCommit, Packs, Puts, Rules, Uploads,
        Windows,
    },
};

type Reply<T> = Result<Response<T>, Status>;

pub struct Service {
    pub catalog: Arc<Catalog>,
    pub membership: Arc<Membership>,
    pub collector: Arc<Collector>,
    pub objects: Arc<Objects>,
    pub holds: Arc<Holds>,
    pub puts: Arc<Puts>,
    pub packs: Arc<Packs>,
    pub windows: Windows,
    pub uploads: Arc<Uploads>,
    pub buckets: Buckets,
    pub rules: Arc<Rules>,
    pub access_keys: AccessKeys,
    pub damaged: DamagedRecords,
    pub health: Arc<Health>,
    pub scheduler: Arc<Scheduler>,
    pub backups: Backups,
    pub recovery: Recovery,
}

impl Service {
    /// Makes a change, and returns only once it would survive the loss of the catalog's disk.
    async fn safely<T>(&self, change: impl Future<Output = Result<T>>) -> Result<T> {
        self.membership.check_catalog_is_not_lost().await?;
        self.catalog.safely(change).await
    }

    async fn with_directory(&self, groups: &[Group]) -> Reply<v1::Groups> {
        let messages = fitting_a_message(groups.iter().map(Group::message));
        let directory = Some(self.membership.directory_for(&groups[..messages.len()]).await?);
        reply(v1::Groups { groups: messages, directory })
    }
}

/// As many of `records` as leave room in a message for the rest of it.
fn fitting_a_message<T: Message>(records: impl Iterator<Item = T>) -> Vec<T> {
    let mut size_bytes = 0;
    let fits = |record: &T| {
        size_bytes += record.encoded_len();
        size_bytes <= limits::MAX_MESSAGE_BYTES / 2
    };
    records.take_while(fits).collect()
}

fn reply<T>(answer: T) -> Reply<T> {
    Ok(Response::new(answer))
}

fn outcomes(results: Vec<Result<Object>>) -> Reply<v1::Outcomes> {
    let outcome = |result: Result<Object>| match result {
        Ok(object) => v1::Outcome { object: Some(object.message()), ..Default::default() },
        Err(error) => v1::Outcome { object: None, error_code: error.code(), error: error.to_string() },
    };
    reply(v1::Outcomes { outcomes: results.into_iter().map(outcome).collect() })
}

fn done(result: Result<impl Sized>) -> Reply<Empty> {
    reply(result.map(|_| Empty {})?)
}

#[tonic::async_trait]
impl Coordinator for Service {
    type WatchJobStream = BoxStream<'static, Result<v1::JobUpdate, Status>>;
    type ListRulesStream = BoxStream<'static, Result<v1::RuleSet, Status>>;
    type ListAccessKeysStream = BoxStream<'static, Result<v1::AccessKey, Status>>;
    type BackupStream = BoxStream<'static, Result<v1::Chunk, Status>>;

    async fn register(&self, request: Request<v1::RegisterRequest>) -> Reply<v1::RegisterResponse> {
        reply(self.membership.register(request.into_inner()).await?)
    }

    async fn list_nodes(&self, _: Request<Empty>) -> Reply<v1::Directory> {
        reply(self.membership.load().await.map(|()| self.membership.table().directory())?)
    }

    async fn undrain(&self, request: Request<v1::job_spec::Drain>) -> Reply<Empty> {
        done(
            self.safely(self.membership.set_draining(self.membership.table().find(&request.get_ref().node)?, false))
                .await,
        )
    }

    async fn get_status(&self, _: Request<Empty>) -> Reply<v1::ClusterStatus> {
        // So that a conversion that has just ended shows the space that it gained.
        self.collector.finish_deferred(Duration::from_secs(1)).await;
        self.membership.probe_quickly().await?;
        // What this finds out shows among the warnings.
        self.catalog.engine().tidy().await.ok();
        reply(self.health.status().await?)
    }

    async fn check_status(&self, _: Request<Empty>) -> Reply<v1::ClusterStatus> {
        self.membership.probe_disks().await?;
        reply(self.health.scan(drop).await?)
    }

    async fn begin_put(&self, request: Request<v1::BeginPutRequest>) -> Reply<v1::BeginPutResponse> {
        let request = request.into_inner();
        let content = if request.is_pack {
            let plan = parse_plan(&request.code, &request.plan, &request.split_for)?;
            check_plan(&plan)?;
            self.puts.begin_pack(plan, Owner::NewPack).await?
        } else {
            let part = request.part.clone().map(PartId::parse).transpose()?;
            self.puts.begin(ObjectSpec::parse(request)?, part).await?
        };
        reply(v1::BeginPutResponse { upload: content.to_vec() })
    }

    async fn allocate(&self, request: Request<v1::AllocateRequest>) -> Reply<v1::Groups> {
        self.with_directory(&[self.puts.allocate(Allocation::parse(request.into_inner())?).await?]).await
    }

    async fn seal(&self, request: Request<v1::SealRequest>) -> Reply<Empty> {
        done(self.puts.seal(request.into_inner()).await)
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::Object> {
        let v1::CommitRequest { upload, key, size_bytes, part, etag, attributes, replaces } = request.into_inner();
        let commit =
            Commit { etag: non_empty(etag), attributes, precondition: Precondition::parse(replaces.as_deref())? };
        let part = part.map(PartId::parse).transpose()?;
        reply(
            self.safely(self.puts.commit(ContentId::parse(&upload)?, &key, part, size_bytes, commit)).await?.message(),
        )
    }

    async fn commit_pack(&self, request: Request<v1::CommitPackRequest>) -> Reply<v1::Outcomes> {
        outcomes(self.safely(self.packs.commit(PackCommit::parse(request.into_inner())?)).await?)
    }

    async fn renew(&self, request: Request<v1::Id>) -> Reply<Empty> {
        done(self.puts.renew(ContentId::parse(&request.get_ref().id)?).await)
    }

    async fn abort(&self, request: Request<v1::Id>) -> Reply<Empty> {
        done(self.puts.abort(ContentId::parse(&request.get_ref().id)?).await)
    }

    async fn stat(&self, request: Request<v1::StatRequest>) -> Reply<v1::Object> {
        self.membership.check_catalog_is_not_lost().await?;
        reply(self.objects.get(&request.get_ref().key).await.inspect(|object| self.windows.remember(object))?.message())
    }

    async fn stat_many(&self, request: Request<v1::StatManyRequest>) -> Reply<v1::Outcomes> {
        self.membership.check_catalog_is_not_lost().await?;
        outcomes(self.objects.get_each(&request.get_ref().keys).await?)
    }

    async fn list_groups(&self, request: Request<v1::ListGroupsRequest>) -> Reply<v1::Groups> {
        let v1::ListGroupsRequest { content, offset, reads_packs } = request.into_inner();
        let content = ContentId::parse(&content)?;
        if !reads_packs && let Some(groups) = self.windows.groups(content, offset).await? {
            return self.with_directory(&groups).await;
        }
        self.with_directory(&self.objects.groups_from(content, offset).await?).await
    }

    async fn hold(&self, request: Request<v1::HoldName>) -> Reply<v1::Object> {
        let v1::HoldName { key, id, holder } = request.into_inner();
        if holder.is_empty() {
            self.membership.check_catalog_is_not_lost().await?;
            return reply(self.holds.take(&key, RecordId::parse(&id)?).await?.message());
        }
        self.holds.keep(&key, ContentId::parse(&holder)?, RecordId::parse(&id)?).await?;
        reply(v1::Object::default())
    }

    async fn release(&self, request: Request<v1::HoldName>) -> Reply<Empty> {
        let v1::HoldName { key, id, holder } = request.into_inner();
        done(self.holds.release(&key, ContentId::parse(&holder)?, RecordId::parse(&id)?).await)
    }

    async fn describe_pack(&self, request: Request<v1::Id>) -> Reply<v1::PackInfo> {
        reply(self.packs.describe(ContentId::parse(&request.get_ref().id)?).await?)
    }

    async fn get_code(&self, request: Request<v1::Id>) -> Reply<v1::CodeMatrix> {
        let id = CodeId::parse(&request.get_ref().id)?;
        let code = self.catalog.code(id).await.or_else(|error| Windows::code(id).ok_or(error))?;
        reply(v1::CodeMatrix { stored: code.to_bytes() })
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        self.membership.check_catalog_is_not_lost().await?;
        let entries = self.objects.list(request.into_inner()).await?;
        reply(v1::ListResponse { objects: fitting_a_message(entries.iter().map(ListEntry::message)) })
    }

    async fn list_keys(&self, request: Request<v1::ListKeysRequest>) -> Reply<v1::Keys> {
        self.membership.check_catalog_is_not_lost().await?;
        reply(self.objects.list_keys(request.into_inner()).await?)
    }

    async fn delete(&self, request: Request<v1::Object>) -> Reply<Empty> {
        let v1::Object { key, content, .. } = request.into_inner();
        self.membership.check_has_nodes().await?;
        match content.is_empty() {
            true => done(self.safely(self.damaged.delete_object(&key)).await),
            false => done(self.safely(self.objects.delete(&key, ContentId::parse(&content)?)).await),
        }
    }

    async fn delete_exactly(&self, request: Request<v1::Object>) -> Reply<Empty> {
        let v1::Object { key, content, .. } = request.into_inner();
        self.membership.check_has_nodes().await?;
        let is_deleted = self.safely(self.objects.delete(&key, ContentId::parse(&content)?)).await?;
        done(is_deleted.then_some(()).ok_or_else(Precondition::unmet))
    }

    async fn swap_attributes(&self, request: Request<v1::SwapAttributesRequest>) -> Reply<v1::Object> {
        let v1::SwapAttributesRequest { before, attributes } = request.into_inner();
        let mut object = before.unwrap_or_default();
        let expected = std::mem::replace(&mut object.attributes, attributes);
        reply(self.safely(self.objects.set_attributes(object, Some(expected))).await?.message())
    }

    async fn set_attributes(&self, request: Request<v1::Object>) -> Reply<v1::Object> {
        reply(self.safely(self.objects.set_attributes(request.into_inner(), None)).await?.message())
    }

    async fn create_bucket(&self, request: Request<v1::Bucket>) -> Reply<v1::Bucket> {
        reply(self.safely(self.buckets.create(&request.get_ref().name)).await?)
    }

    async fn get_bucket(&self, request: Request<v1::Bucket>) -> Reply<v1::Bucket> {
        self.membership.check_catalog_is_not_lost().await?;
        reply(self.buckets.get(&request.get_ref().name).await?)
    }

    async fn list_buckets(&self, _: Request<Empty>) -> Reply<v1::Buckets> {
        self.membership.check_catalog_is_not_lost().await?;
        reply(v1::Buckets { buckets: self.buckets.list().await? })
    }

    async fn delete_bucket(&self, request: Request<v1::Bucket>) -> Reply<Empty> {
        done(self.safely(self.buckets.delete(&request.get_ref().name)).await)
    }

    async fn begin_upload(&self, request: Request<v1::BeginPutRequest>) -> Reply<v1::Object> {
        reply(self.safely(self.uploads.begin(ObjectSpec::parse(request.into_inner())?)).await?.message())
    }

    async fn list_uploads(&self, request: Request<v1::ListUploadsRequest>) -> Reply<v1::ListResponse> {
        let uploads = self.uploads.list(request.into_inner()).await?;
        reply(v1::ListResponse { objects: fitting_a_message(uploads.iter().map(Upload::message)) })
    }

    async fn list_parts(&self, request: Request<v1::PartName>) -> Reply<v1::Parts> {
        let v1::PartName { upload, number } = request.into_inner();
        let (upload, parts) = self.uploads.parts(UploadName::parse(upload)?, number).await?;
        reply(v1::Parts { upload: Some(upload.message()), parts: fitting_a_message(parts.iter().map(Part::message)) })
    }

    async fn assemble(&self, request: Request<v1::AssembleRequest>) -> Reply<v1::Object> {
        let v1::AssembleRequest { upload, parts, etag, replaces, attributes } = request.into_inner();
        let precondition = Precondition::parse(replaces.as_deref())?;
        let commit = Commit { etag: non_empty(etag), attributes, precondition };
        reply(self.safely(self.uploads.assemble(UploadName::parse(upload)?, &parts, commit)).await?.message())
    }

    async fn abort_upload(&self, request: Request<v1::UploadName>) -> Reply<Empty> {
        done(self.safely(self.uploads.abort(UploadName::parse(Some(request.into_inner()))?)).await)
    }

    async fn get_part_list(&self, request: Request<v1::Id>) -> Reply<v1::PartList> {
        reply(self.uploads.part_list(ContentId::parse(&request.get_ref().id)?).await?)
    }

    async fn create_access_key(&self, request: Request<v1::AccessKey>) -> Reply<Empty> {
        done(self.safely(self.access_keys.create(AccessKey::parse(request.into_inner()))).await)
    }

    async fn get_access_key(&self, request: Request<v1::AccessKey>) -> Reply<v1::AccessKey> {
        self.membership.check_catalog_is_not_lost().await?;
        reply(self.access_keys.get(&request.get_ref().id).await?.message())
    }

    async fn delete_access_key(&self, request: Request<v1::AccessKey>) -> Reply<Empty> {
        done(self.safely(self.access_keys.delete(&request.get_ref().id)).await)
    }

    async fn list_access_keys(&self, _: Request<Empty>) -> Reply<Self::ListAccessKeysStream> {
        self.membership.check_catalog_is_not_lost().await?;
        reply(self.access_keys.list().map_ok(|key| key.message()).err_into().boxed())
    }

    async fn list_rules(&self, _: Request<Empty>) -> Reply<Self::ListRulesStream> {
        reply(self.rules.all().map_ok(|set| set.message()).err_into().boxed())
    }

    async fn get_rules(&self, request: Request<v1::Bucket>) -> Reply<v1::RuleSet> {
        reply(self.rules.of(request.into_inner().name).await?.message())
    }

    async fn set_rules(&self, request: Request<v1::RuleSet>) -> Reply<Empty> {
        let knows_expiration = request.get_ref().knows_expiration;
        let mut set = RuleSet::parse(request.into_inner())?;
        if !knows_expiration && set.version.is_some() {
            self.rules.restore_unknown_parts(&mut set).await?;
        }
        done(self.safely(self.rules.set(set)).await)
    }

    async fn start_job(&self, request: Request<v1::StartJobRequest>) -> Reply<v1::Job> {
        let v1::StartJobRequest { id, spec } = request.into_inner();
        reply(self.scheduler.start(JobId::parse(&id)?, spec.unwrap_or_default()).await?)
    }

    async fn watch_job(&self, request: Request<v1::Id>) -> Reply<Self::WatchJobStream> {
        reply(self.scheduler.watch(JobId::parse(&request.get_ref().id)?).err_into().boxed())
    }

    async fn list_jobs(&self, _: Request<Empty>) -> Reply<v1::Jobs> {
        reply(v1::Jobs { jobs: records::list(&self.catalog).await? })
    }

    async fn cancel_job(&self, request: Request<v1::Id>) -> Reply<Empty> {
        done(records::cancel(&self.catalog, JobId::parse(&request.get_ref().id)?).await)
    }

    async fn backup(&self, _: Request<Empty>) -> Reply<Self::BackupStream> {
        reply(self.backups.backup().await?.map_ok(|data| v1::Chunk { data }).err_into().boxed())
    }

    async fn restore(&self, request: Request<Streaming<v1::Chunk>>) -> Reply<v1::RestoreResponse> {
        let chunks = request.into_inner().map_ok(|chunk| chunk.data).map_err(Error::from);
        reply(v1::RestoreResponse { objects: self.backups.restore(chunks).await? })
    }

    async fn recover(&self, request: Request<v1::RecoverRequest>) -> Reply<v1::RecoverResponse> {
        let is_damaged = self.health.status().await.is_ok_and(|status| status.damaged_records > 0);
        let recovered = self.recovery.recover(request.into_inner(), is_damaged).await?;
        // With too few nodes up for new copies, the old ones stand, and `status` says so.
        self.catalog.wait_until_safe().await.ok();
        reply(recovered)
    }

    async fn discard_record(&self, request: Request<v1::RecordName>) -> Reply<Empty> {
        done(self.safely(self.damaged.discard(&request.get_ref().name)).await)
    }
}
