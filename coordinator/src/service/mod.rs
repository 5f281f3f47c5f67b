//! The gRPC handlers: each parses its request, calls one part through the [`Gate`], and writes the answer.

mod audit;
mod gate;
mod parts;

use std::{ops::Range, time::Duration};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
pub use gate::Gate;
pub use parts::Parts;
use restripe_common::{Error, Result};
use restripe_model::{
    AccessKey, Bucket, CodeId, Commit, ContentId, JobId, ListEntry, Object, ObjectSpec, Part, PartId, Precondition,
    RecordId, RuleSet, Upload, UploadName, Which, encryption::KeyId, requested_plan,
};
use restripe_proto::v1::{self, Empty, coordinator_server::Coordinator};
use restripe_replication::{Access, Standing};
use tonic::{Request, Response, Status, Streaming};

use self::{
    audit::{Audited, Subject},
    gate::name_of,
    parts::{fitting_a_message, outcome},
};
use crate::{
    backup,
    catalog::{Call, CallName, RawKey, codes, engine::only, keys, usage, versions},
    jobs::records,
    legacy::{self, Caller, Windows},
    namespace::{Allocation, Amendment, Deletion, InlinePut, PackCommit},
};

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

impl Gate<Parts> {
    fn audit(&self, operation: &'static str, request: &Request<impl Subject>) -> Audited {
        Audited::begin(self.inspect().audit_log.as_ref(), operation, request)
    }

    async fn backup_as(
        &self,
        encoder: impl FnMut(&v1::CopyFrame) -> Vec<u8> + Send + 'static,
    ) -> Reply<Replies<v1::Chunk>> {
        let bytes = self.step(|parts| backup::backup(&parts.catalog, encoder, parts.platform.now_ms())).await?;
        self.check_has_nodes().await?;
        reply(bytes.map_ok(|data| v1::Chunk { data, force: false }).err_into().boxed())
    }

    /// Deletes a key if it holds a given object. False if it does not.
    async fn delete_if(&self, name: CallName, key: String, precondition: Precondition) -> Result<bool> {
        let deletion = &Deletion::of_key(key, precondition)?;
        let removal = match self.step(|parts| parts.deletes.leaves_marker(&deletion.key)).await? {
            true => self.delete_once(name, |parts| parts.deletes.delete(deletion)).await?,
            false => Gate::delete(self, |parts| parts.deletes.delete(deletion)).await?,
        };
        Ok(removal.is_some())
    }
}

fn object(key: &str) -> Range<RawKey> {
    only(keys::OBJECTS.key(key).to_vec())
}

fn reply<T>(answer: T) -> Reply<T> {
    Ok(Response::new(answer))
}

fn outcomes(results: Vec<Result<Object>>, safety: Option<v1::Safety>) -> Reply<v1::Outcomes> {
    reply(v1::Outcomes { outcomes: results.iter().map(|result| outcome(result, safety.as_ref())).collect() })
}

fn done(result: Result<impl Sized>) -> Reply<Empty> {
    reply(result.map(|_| Empty {})?)
}

#[tonic::async_trait]
impl Coordinator for Gate<Parts> {
    type WatchJobStream = Replies<v1::JobUpdate>;
    type ListRulesStream = Replies<v1::RuleSet>;
    type ListAccessKeysStream = Replies<v1::AccessKey>;
    type ListUsageStream = Replies<v1::BucketUsage>;
    type SnapshotStream = Replies<v1::Chunk>;
    type BackupStream = Replies<v1::Chunk>;

    async fn register(&self, request: Request<v1::RegisterRequest>) -> Reply<v1::RegisterResponse> {
        reply(self.inspect().membership.register(request.into_inner()).await?)
    }

    async fn identify(&self, _: Request<Empty>) -> Reply<v1::CoordinatorIdentity> {
        let catalog = &self.inspect().catalog;
        let record = catalog.refresh().await?.value;
        if catalog.standing() != Standing::Loading {
            catalog.check(Access::Record)?;
        }
        reply(v1::CoordinatorIdentity { cluster: record.id.to_vec(), run: record.run.to_vec(), address: String::new() })
    }

    async fn list_nodes(&self, _: Request<Empty>) -> Reply<v1::Directory> {
        reply(
            self.step(|Parts { membership, .. }| async {
                membership.load().await.map(|()| membership.table().directory())
            })
            .await?,
        )
    }

    async fn undrain(&self, request: Request<v1::job_spec::Drain>) -> Reply<Empty> {
        let audited = self.audit("Undrain", &request);
        let undrain = async |Parts { membership, .. }: &Parts| {
            let nodes = membership.table().find_all(request.get_ref())?;
            // The call's receipt goes with the last change, so that a repeat finishes what was cut off.
            for &node in &nodes[1..] {
                Call::preparing(membership.set_draining(node, false)).await?;
            }
            membership.set_draining(nodes[0], false).await.map(drop)
        };
        done(audited.end(self.change_once(name_of(&request), Some(()), undrain).await))
    }

    async fn get_status(&self, _: Request<Empty>) -> Reply<v1::ClusterStatus> {
        let Parts { collector, membership, catalog, health, .. } = self.inspect();
        // So that a conversion that has just ended shows the space that it gained.
        collector.finish_deferred(Duration::from_secs(1)).await;
        membership.probe_quickly().await?;
        // What this finds out shows among the warnings.
        catalog.engine().tidy().await.ok();
        reply(health.status().await?)
    }

    async fn check_status(&self, _: Request<Empty>) -> Reply<v1::ClusterStatus> {
        reply(self.inspect().health.full_status().await?)
    }

    async fn check_stop(&self, request: Request<v1::CheckStopRequest>) -> Reply<v1::StopCheck> {
        reply(self.step(|parts| parts.health.check_stop(&request.get_ref().hosts)).await?)
    }

    async fn assess_content(&self, request: Request<v1::Id>) -> Reply<v1::Safety> {
        let content = ContentId::parse(&request.get_ref().id)?;
        reply(self.step(|parts| parts.health.report_content(content)).await?)
    }

    async fn assess_code(&self, request: Request<v1::CodeUse>) -> Reply<v1::Safety> {
        let Parts { uses, health, .. } = self.inspect();
        reply(uses.assess(request.into_inner(), &health.safety())?)
    }

    async fn begin_put(&self, request: Request<v1::BeginPutRequest>) -> Reply<v1::BeginPutResponse> {
        let (may_narrow, mut request) = (!legacy::is_unversioned(&request), request.into_inner());
        let parse = |first| {
            Allocation::parse(v1::AllocateRequest { upload: ContentId::default().to_vec(), ..first }, may_narrow)
        };
        let (first, cheap_repair) = (request.allocate.take().map(parse).transpose()?, request.cheap_repair);
        let (content, group) = if request.is_pack {
            let plan = requested_plan(&request)?;
            self.step(|parts| parts.puts.begin_new_pack(plan, &request.key, first)).await?
        } else {
            let (part, spec) = (request.part.clone().map(PartId::parse).transpose()?, ObjectSpec::parse(request)?);
            self.step(|parts| parts.puts.begin(spec, part, first)).await?
        };
        let allocated = match group {
            Some(group) => Some(self.inspect().with_directory(&[group]).await?),
            None => None,
        };
        reply(v1::BeginPutResponse { upload: content.to_vec(), cheap_repair, allocated })
    }

    async fn allocate(&self, request: Request<v1::AllocateRequest>) -> Reply<v1::Groups> {
        let may_narrow = !legacy::is_unversioned(&request);
        let allocation = Allocation::parse(request.into_inner(), may_narrow)?;
        reply(
            self.step(|parts| async { parts.with_directory(&[parts.groups.allocate(allocation).await?]).await })
                .await?,
        )
    }

    async fn seal(&self, request: Request<v1::SealRequest>) -> Reply<Empty> {
        done(self.step(|parts| parts.groups.seal(request.get_ref())).await)
    }

    async fn commit(&self, request: Request<v1::CommitRequest>) -> Reply<v1::Object> {
        let v1::CommitRequest { upload, key, size_bytes, part, etag, attributes, replaces, seal, only_adds, version } =
            request.into_inner();
        let commit = Commit::parse(etag, attributes, replaces, only_adds, &version)?;
        let (content, part) = (ContentId::parse(&upload)?, part.map(PartId::parse).transpose()?);
        let (object, safety) =
            self.change(|parts| parts.puts.commit((content, size_bytes), &key, part, seal, commit)).await?;
        reply(v1::Object { safety: Some(self.inspect().membership.report(&safety)), ..object.message() })
    }

    async fn commit_pack(&self, request: Request<v1::CommitPackRequest>) -> Reply<v1::Outcomes> {
        let commit = PackCommit::parse(request.into_inner())?;
        let (members, safety) = self.change(|parts| parts.packs.commit(commit)).await?;
        outcomes(members, Some(self.inspect().membership.report(&safety)))
    }

    async fn put_inline(&self, request: Request<v1::PutInlineRequest>) -> Reply<v1::Outcomes> {
        let Parts { inline, membership, .. } = self.inspect();
        let put = inline.check_engine().and_then(|()| InlinePut::parse(request.into_inner()))?;
        let (name, code) = (CallName::Id(put.commit.pack.into()), put.plan.written());
        let members = self.change_once(name, None, |parts| parts.inline.put(put)).await?;
        outcomes(members, Some(membership.report(&inline.assess(code))))
    }

    async fn renew(&self, request: Request<v1::Id>) -> Reply<Empty> {
        let content = ContentId::parse(&request.get_ref().id)?;
        done(self.step(|parts| parts.puts.renew(content)).await)
    }

    async fn abort(&self, request: Request<v1::Id>) -> Reply<Empty> {
        let content = ContentId::parse(&request.get_ref().id)?;
        done(self.step(|parts| parts.puts.abort(content)).await)
    }

    async fn stat(&self, request: Request<v1::StatRequest>) -> Reply<v1::Object> {
        let key = &request.get_ref().key;
        let found = Caller::of(&request).may_see(self.read(&[object(key)], |parts| parts.objects.get(key)).await?)?;
        if legacy::is_unversioned(&request) {
            self.inspect().windows.remember(&found);
        }
        reply(found.message())
    }

    async fn stat_many(&self, request: Request<v1::StatManyRequest>) -> Reply<v1::Outcomes> {
        let v1::StatManyRequest { keys: names, is_for_reading } = request.get_ref();
        let ranges = Vec::from_iter(names.iter().map(|key| object(key)));
        let found = self.read(&ranges, |parts| parts.objects.get_each(names)).await?;
        let found = found.into_iter().map(|object| Caller::of(&request).may_see(object?)).collect();
        if !is_for_reading {
            return outcomes(found, None);
        }
        reply(v1::Outcomes { outcomes: self.step(|parts| async { Ok(parts.for_reading(found).await) }).await? })
    }

    async fn stat_version(&self, request: Request<v1::VersionName>) -> Reply<v1::Object> {
        let (key, which) = Which::parse_name(Some(request.into_inner()))?;
        reply(
            self.read(&versions::ranges_of(&key), |parts| parts.objects.get_version(&key, which))
                .await?
                .value
                .message(),
        )
    }

    async fn list_groups(&self, request: Request<v1::ListGroupsRequest>) -> Reply<v1::Groups> {
        let &v1::ListGroupsRequest { ref content, offset, reads_packs } = request.get_ref();
        let content = ContentId::parse(content)?;
        reply(match legacy::is_unversioned(&request) {
            true => self.step(|parts| parts.legacy_groups_from(content, offset, reads_packs)).await?,
            false => self.step(|parts| parts.groups_from(content, offset)).await?,
        })
    }

    async fn hold(&self, request: Request<v1::HoldName>) -> Reply<v1::Object> {
        let (caller, v1::HoldName { key, id, holder, version }) = (Caller::of(&request), request.into_inner());
        let (id, which) = (RecordId::parse(&id)?, Which::parse(&version)?);
        if holder.is_empty() {
            let held = self.read(&versions::ranges_of(&key), |parts| parts.holds.take(&key, which, id)).await?;
            return reply(caller.may_see(held)?.message());
        }
        let holder = ContentId::parse(&holder)?;
        self.step(|parts| parts.holds.keep(&key, which, holder, id)).await?;
        reply(v1::Object::default())
    }

    async fn release(&self, request: Request<v1::HoldName>) -> Reply<Empty> {
        let v1::HoldName { key, id, holder, version } = request.into_inner();
        let (holder, id, which) = (ContentId::parse(&holder)?, RecordId::parse(&id)?, Which::parse(&version)?);
        done(self.step(|parts| parts.holds.release(&key, which, holder, id)).await)
    }

    async fn describe_pack(&self, request: Request<v1::Id>) -> Reply<v1::PackInfo> {
        let pack = ContentId::parse(&request.get_ref().id)?;
        reply(self.step(|parts| parts.packs.describe(pack)).await?)
    }

    async fn get_code(&self, request: Request<v1::Id>) -> Reply<v1::CodeMatrix> {
        let id = CodeId::parse(&request.get_ref().id)?;
        let code =
            self.step(|parts| codes::get(&parts.catalog, id)).await.or_else(|error| Windows::code(id).ok_or(error))?;
        reply(v1::CodeMatrix { stored: code.to_bytes() })
    }

    async fn list(&self, request: Request<v1::ListRequest>) -> Reply<v1::ListResponse> {
        let (caller, under) = (Caller::of(&request), [keys::OBJECTS.under(&request.get_ref().prefix).raw]);
        let entries = self.read(&under, |parts| parts.listings.objects(request.into_inner())).await?;
        reply(v1::ListResponse { objects: fitting_a_message(entries.iter().map(|entry| caller.listed(entry))) })
    }

    async fn list_versions(&self, request: Request<v1::ListVersionsRequest>) -> Reply<v1::ListResponse> {
        let v1::ListVersionsRequest { list, after_version } = request.into_inner();
        let (list, after) = (list.unwrap_or_default(), Which::parse(&after_version)?);
        let under = [keys::OBJECTS.under(&list.prefix).raw, keys::versions_under(&list.prefix).raw];
        let entries = self.read(&under, |parts| parts.listings.versions(list, after)).await?;
        reply(v1::ListResponse { objects: fitting_a_message(entries.iter().map(ListEntry::message)) })
    }

    async fn list_keys(&self, request: Request<v1::ListKeysRequest>) -> Reply<v1::Keys> {
        let under = [keys::OBJECTS.under(&request.get_ref().prefix).raw];
        reply(self.read(&under, |parts| parts.listings.keys(request.into_inner())).await?)
    }

    async fn delete(&self, request: Request<v1::Object>) -> Reply<Empty> {
        let audited = self.audit("Delete", &request);
        let (name, v1::Object { key, content, .. }) = (name_of(&request), request.into_inner());
        let deleting = async {
            if content.is_empty() {
                self.check_has_nodes().await?;
                return self.change_once(name, Some(()), |parts| parts.damaged.delete_object(&key)).await;
            }
            self.delete_if(name, key, Precondition::Content(ContentId::parse(&content)?)).await.map(drop)
        };
        done(audited.end(deleting.await))
    }

    async fn delete_exactly(&self, request: Request<v1::Object>) -> Reply<Empty> {
        let audited = self.audit("DeleteExactly", &request);
        let (name, v1::Object { key, content, modified_ms, .. }) = (name_of(&request), request.into_inner());
        let deleting = async {
            let version = match (ContentId::parse(&content)?, modified_ms) {
                (content, 0) => Precondition::Content(content),
                (content, modified_ms) => Precondition::Untouched(content, modified_ms),
            };
            self.delete_if(name, key, version).await?.then_some(()).ok_or_else(Precondition::unmet)
        };
        done(audited.end(deleting.await))
    }

    async fn remove(&self, request: Request<v1::RemoveRequest>) -> Reply<v1::Removal> {
        let audited = self.audit("Remove", &request);
        let removing = async {
            let (name, deletion) = (name_of(&request), &Deletion::parse(request.into_inner())?);
            self.delete_once(name, |parts| async {
                parts.deletes.delete(deletion).await?.ok_or_else(Precondition::unmet)
            })
            .await
        };
        reply(audited.end(removing.await)?)
    }

    async fn swap_attributes(&self, request: Request<v1::SwapAttributesRequest>) -> Reply<v1::Object> {
        let audited = self.audit("SwapAttributes", &request);
        let (name, amendment) = (name_of(&request), Amendment::swapping(request.into_inner()));
        let amending = self.change_once(name, None, |parts| async { parts.amendments.amend(amendment?).await });
        reply(audited.end(amending.await)?.message())
    }

    async fn set_attributes(&self, request: Request<v1::Object>) -> Reply<v1::Object> {
        let audited = self.audit("SetAttributes", &request);
        let (name, amendment) = (name_of(&request), Amendment::setting(request.into_inner()));
        let amending = self.change_once(name, None, |parts| async { parts.amendments.amend(amendment?).await });
        reply(audited.end(amending.await)?.message())
    }

    async fn set_lock(&self, request: Request<v1::SetLockRequest>) -> Reply<v1::Object> {
        let audited = self.audit("SetLock", &request);
        let setting =
            self.change_once(name_of(&request), None, |parts| parts.amendments.set_lock(request.into_inner()));
        reply(audited.end(setting.await)?.message())
    }

    async fn create_bucket(&self, request: Request<v1::Bucket>) -> Reply<v1::Bucket> {
        let audited = self.audit("CreateBucket", &request);
        let creating = self.change_once(name_of(&request), None, |parts| parts.buckets.create(request.into_inner()));
        reply(audited.end(creating.await)?.message())
    }

    async fn configure_bucket(&self, request: Request<v1::ConfigureBucketRequest>) -> Reply<Empty> {
        let audited = self.audit("ConfigureBucket", &request);
        let changing =
            self.change_once(name_of(&request), Some(()), |parts| parts.buckets.configure(request.into_inner()));
        done(audited.end(changing.await))
    }

    async fn set_bucket_tags(&self, request: Request<v1::Bucket>) -> Reply<Empty> {
        let audited = self.audit("SetBucketTags", &request);
        let changing =
            self.change_once(name_of(&request), Some(()), |parts| parts.buckets.set_tags(request.into_inner()));
        done(audited.end(changing.await))
    }

    async fn get_bucket(&self, request: Request<v1::Bucket>) -> Reply<v1::Bucket> {
        let name = &request.get_ref().name;
        reply(self.read(&[only(keys::BUCKETS.key(name).to_vec())], |parts| parts.buckets.get(name)).await?.message())
    }

    async fn get_bucket_settings(&self, request: Request<v1::Bucket>) -> Reply<v1::Bucket> {
        let name = &request.get_ref().name;
        reply(
            self.read(&[only(keys::BUCKETS.key(name).to_vec())], |parts| parts.buckets.settings(name)).await?.message(),
        )
    }

    async fn list_usage(&self, _: Request<Empty>) -> Reply<Self::ListUsageStream> {
        self.check_has_nodes().await?;
        let buckets = self.read(&[keys::BUCKETS.all().raw], |parts| usage::list(&parts.catalog)).await?;
        let stored = self.step(|parts| parts.health.stored_by_bucket()).await?;
        let complete = move |own: v1::BucketUsage| {
            Ok(v1::BucketUsage { stored_bytes: stored.get(&own.name).copied().unwrap_or(0), ..own })
        };
        reply(stream::iter(buckets).map(complete).boxed())
    }

    async fn list_buckets(&self, _: Request<Empty>) -> Reply<v1::Buckets> {
        let buckets = self.read(&[keys::BUCKETS.all().raw], |parts| parts.buckets.list()).await?;
        reply(v1::Buckets { buckets: buckets.iter().map(Bucket::message).collect() })
    }

    async fn delete_bucket(&self, request: Request<v1::Bucket>) -> Reply<Empty> {
        let audited = self.audit("DeleteBucket", &request);
        let deleting =
            self.change_once(name_of(&request), Some(()), |parts| parts.buckets.delete(&request.get_ref().name));
        done(audited.end(deleting.await))
    }

    async fn begin_upload(&self, request: Request<v1::BeginPutRequest>) -> Reply<v1::Object> {
        let (name, spec) = (name_of(&request), ObjectSpec::parse(request.into_inner())?);
        reply(self.change_once(name, None, |parts| parts.uploads.begin(spec)).await?.message())
    }

    async fn list_uploads(&self, request: Request<v1::ListUploadsRequest>) -> Reply<v1::ListResponse> {
        let under = [keys::UPLOADS.under(&request.get_ref().prefix).raw];
        let uploads = self.read(&under, |parts| parts.uploads.list(request.into_inner())).await?;
        reply(v1::ListResponse { objects: fitting_a_message(uploads.iter().map(Upload::message)) })
    }

    async fn list_parts(&self, request: Request<v1::PartName>) -> Reply<v1::Parts> {
        let v1::PartName { upload, number } = request.into_inner();
        let name = UploadName::parse(upload)?;
        // Each change to a part rewrites its upload's record too.
        let record = [only(keys::upload(&name.key, name.id).to_vec())];
        let (upload, page) = self.read(&record, |parts| parts.uploads.parts(name, number)).await?;
        reply(v1::Parts { upload: Some(upload.message()), parts: fitting_a_message(page.iter().map(Part::message)) })
    }

    async fn assemble(&self, request: Request<v1::AssembleRequest>) -> Reply<v1::Object> {
        let v1::AssembleRequest { upload, parts: chosen, etag, replaces, attributes, only_adds, version } =
            request.into_inner();
        let (name, commit) =
            (UploadName::parse(upload)?, Commit::parse(etag, attributes, replaces, only_adds, &version)?);
        reply(self.change(|parts| parts.uploads.assemble(name, &chosen, commit)).await?.message())
    }

    async fn abort_upload(&self, request: Request<v1::UploadName>) -> Reply<Empty> {
        let audited = self.audit("AbortUpload", &request);
        let name = UploadName::parse(Some(request.into_inner()));
        done(audited.end(Gate::delete(self, |parts| async { parts.uploads.abort(name?).await }).await))
    }

    async fn get_part_list(&self, request: Request<v1::Id>) -> Reply<v1::PartList> {
        let content = ContentId::parse(&request.get_ref().id)?;
        reply(self.step(|parts| parts.uploads.part_list(content)).await?)
    }

    async fn admit_key(&self, request: Request<v1::KeyIds>) -> Reply<Empty> {
        let ids: Vec<KeyId> = request.get_ref().ids.iter().map(|id| KeyId::parse(id)).collect::<Result<_>>()?;
        done(self.change(|parts| parts.known_keys.admit_caller(&ids)).await)
    }

    async fn create_access_key(&self, request: Request<v1::AccessKey>) -> Reply<Empty> {
        let audited = self.audit("CreateAccessKey", &request);
        let creating = self.change_once(name_of(&request), Some(()), |parts| async {
            parts.access_keys.create(AccessKey::parse(request.into_inner())?).await
        });
        done(audited.end(creating.await))
    }

    async fn update_access_key(&self, request: Request<v1::UpdateAccessKeyRequest>) -> Reply<Empty> {
        let audited = self.audit("UpdateAccessKey", &request);
        let changing =
            self.change_once(name_of(&request), Some(()), |parts| parts.access_keys.update(request.into_inner()));
        done(audited.end(changing.await))
    }

    async fn get_access_key(&self, request: Request<v1::AccessKey>) -> Reply<v1::AccessKey> {
        let id = &request.get_ref().id;
        let record = [keys::ACCESS_KEYS.all().raw];
        reply(Caller::of(&request).may_use(self.read(&record, |parts| parts.access_keys.get(id)).await?)?.message())
    }

    async fn delete_access_key(&self, request: Request<v1::AccessKey>) -> Reply<Empty> {
        let audited = self.audit("DeleteAccessKey", &request);
        let deleting =
            self.change_once(name_of(&request), Some(()), |parts| parts.access_keys.delete(&request.get_ref().id));
        done(audited.end(deleting.await))
    }

    async fn list_access_keys(&self, _: Request<Empty>) -> Reply<Self::ListAccessKeysStream> {
        let listed = self.read(&[keys::ACCESS_KEYS.all().raw], |parts| async { Ok(parts.access_keys.list()) }).await?;
        reply(listed.map_ok(|key| key.message()).err_into().boxed())
    }

    async fn list_rules(&self, _: Request<Empty>) -> Reply<Self::ListRulesStream> {
        let sets = self.read(&[keys::RULES.all().raw], |parts| async { Ok(parts.rules.all()) }).await?;
        reply(sets.map_ok(|set| set.message()).err_into().boxed())
    }

    async fn get_rules(&self, request: Request<v1::Bucket>) -> Reply<v1::RuleSet> {
        let name = request.into_inner().name;
        reply(self.read(&[only(keys::RULES.key(&name).to_vec())], |parts| parts.rules.of(name)).await?.message())
    }

    async fn set_rules(&self, request: Request<v1::RuleSet>) -> Reply<Empty> {
        let audited = self.audit("SetRules", &request);
        let (name, caller, knows_expiration) =
            (name_of(&request), Caller::of(&request), request.get_ref().knows_expiration);
        let setting = self.change_once(name, Some(()), |Parts { rules, .. }| async move {
            let mut set = RuleSet::parse(request.into_inner())?;
            if !(knows_expiration && caller.is_aware) && set.version.is_some() {
                legacy::restore_unknown_parts(rules, &mut set, knows_expiration).await?;
            }
            rules.set(set).await
        });
        done(audited.end(setting.await))
    }

    async fn start_job(&self, request: Request<v1::StartJobRequest>) -> Reply<v1::Job> {
        let audited = self.audit("StartJob", &request);
        let (name, v1::StartJobRequest { id, spec }) = (name_of(&request), request.into_inner());
        let starting = self.step_once(name, |parts| async {
            parts.scheduler.start(JobId::parse(&id)?, spec.unwrap_or_default()).await
        });
        reply(audited.end(starting.await)?)
    }

    async fn watch_job(&self, request: Request<v1::Id>) -> Reply<Self::WatchJobStream> {
        let id = JobId::parse(&request.get_ref().id)?;
        reply(self.step(|parts| async move { Ok(parts.scheduler.watch(id)) }).await?.err_into().boxed())
    }

    async fn list_jobs(&self, _: Request<Empty>) -> Reply<v1::Jobs> {
        reply(v1::Jobs { jobs: records::list(&self.inspect().catalog).await? })
    }

    async fn cancel_job(&self, request: Request<v1::Id>) -> Reply<Empty> {
        let audited = self.audit("CancelJob", &request);
        let id = JobId::parse(&request.get_ref().id);
        done(audited.end(self.step(|parts| async { records::cancel(&parts.catalog, id?).await }).await))
    }

    async fn snapshot(&self, _: Request<Empty>) -> Reply<Self::SnapshotStream> {
        self.backup_as(backup::encoder()).await
    }

    async fn backup(&self, _: Request<Empty>) -> Reply<Self::BackupStream> {
        self.backup_as(legacy::backup_encoder()).await
    }

    async fn restore(&self, request: Request<Streaming<v1::Chunk>>) -> Reply<v1::RestoreResponse> {
        let audited = self.audit("Restore", &request);
        reply(audited.end(self.inspect().rescue.restore(request.into_inner().map_err(Error::from)).await)?)
    }

    async fn recover(&self, request: Request<v1::RecoverRequest>) -> Reply<v1::RecoverResponse> {
        let audited = self.audit("Recover", &request);
        reply(audited.end(self.inspect().rescue.recover(request.into_inner()).await)?)
    }

    async fn give_up(&self, request: Request<v1::GiveUpRequest>) -> Reply<Empty> {
        let audited = self.audit("GiveUp", &request);
        done(audited.end(self.inspect().rescue.give_up(&request.get_ref().epochs).await))
    }

    async fn discard_record(&self, request: Request<v1::RecordName>) -> Reply<Empty> {
        let audited = self.audit("DiscardRecord", &request);
        let discarding =
            self.change_once(name_of(&request), Some(()), |parts| parts.damaged.discard(&request.get_ref().name));
        done(audited.end(discarding.await))
    }
}
