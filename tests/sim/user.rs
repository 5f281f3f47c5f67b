//! A user of the simulated cluster, who checks every answer against the model.

use std::time::Duration;

use bytes::Bytes;
use rand::RngCore;
use restripe_client::{ConvertOptions, Error, ErrorKind, Job, JobState, PutOptions, Route, Scheme, internal::Session};
use restripe_model::{
    Expiration, Filter, Object, ObjectSpec, PartId, Rule, RuleSet, Shard, Upload, UploadName, plan_for, tags::Tags,
};

use crate::{
    audit,
    cluster::{NODES, keyring},
    inspector,
    machine::{Machine, Verdict},
    model::Value,
    settings::Setting,
};

pub fn path_of(shard: &Shard) -> String {
    format!("shards/{}.{}.shard", shard.id, shard.size_bytes())
}

/// Codes that end in this are to have cheap repair.
pub const CHEAP: &str = " cheap";

/// `codes` is the code to write, then its plan.
pub fn spec(key: &str, codes: &str) -> ObjectSpec {
    let codes = Scheme::parse_list(codes).unwrap();
    ObjectSpec::new(key, plan_for(codes[0], &codes[1..], false).unwrap())
}

fn converting(to: &str) -> ConvertOptions {
    ConvertOptions::new(to.trim_end_matches(CHEAP).parse().unwrap()).cheap_repair(to.ends_with(CHEAP))
}

pub fn small_keys(numbers: std::ops::Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("s{number:02}")).collect()
}

pub struct User {
    pub machine: Machine,
    pub client: Session,
}

pub fn ensure(holds: bool, complaint: String) -> Verdict {
    holds.then_some(()).ok_or(complaint)
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Verdict {
    for _ in 0..300 {
        if holds().await {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    Err(format!("gave up waiting until {what}"))
}

impl User {
    pub fn new(machine: Machine) -> Self {
        let client = Session::with_keys(machine.dialer(), &machine.world.setup.addresses(), keyring()).unwrap();
        Self { client, machine }
    }

    pub async fn write<T>(
        &self,
        key: &str,
        value: Value,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<(), Error> {
        let (model, length) = (&self.machine.world.model, value.as_ref().map(Bytes::len));
        let write = model.lock().begin_write(key, value);
        let outcome = call.await.map(drop);
        // Only settings can be stored in what takes itself for a new cluster, and they are not promised to outlast it.
        let is_promised = Setting::named(key).is_none() || !model.lock().is_catalog_lost();
        if outcome.is_ok() && is_promised {
            model.lock().acknowledge(key, write);
        }
        self.machine.note(format!("write {length:?} bytes to {key}: {outcome:?}"));
        outcome
    }

    /// `codes` is the code to write, then its plan.
    pub async fn put(&self, key: &str, length: usize, codes: &str, shard_bytes: u64) -> Result<(), Error> {
        let (mut bytes, is_cheap) = (vec![0; length], codes.ends_with(CHEAP));
        let codes = Scheme::parse_list(codes.trim_end_matches(CHEAP)).unwrap();
        self.machine.world.rng.lock().fill_bytes(&mut bytes);
        let options = PutOptions::new(codes[0]).plan(&codes[1..]).shard_size(shard_bytes).cheap_repair(is_cheap);
        self.write(key, Some(bytes.clone().into()), self.client.put_bytes(key, bytes, &options)).await
    }

    /// Puts small objects at the same moment, so that they share packs.
    pub async fn put_together(&self, keys: &[String], codes: &str) -> Result<(), Error> {
        let put = |(index, key): (usize, &String)| {
            let key = key.clone();
            async move { self.put(&key, 500 + 100 * (index % 7), codes, 4 << 20).await }
        };
        futures::future::join_all(keys.iter().enumerate().map(put)).await.into_iter().collect()
    }

    /// The same as the gateway does it, which stores them inline if it can.
    pub async fn put_inline(&self, keys: &[String], codes: &str) -> Result<(), Error> {
        let put = async |key: &String| {
            let mut bytes = vec![0; 700];
            self.machine.world.rng.lock().fill_bytes(&mut bytes);
            let put = async {
                self.client
                    .stage_object(spec(key, codes), &bytes[..], 700, Default::default())
                    .await?
                    .commit(Default::default())
                    .await
            };
            self.write(key, Some(bytes.clone().into()), put).await
        };
        futures::future::join_all(Vec::from_iter(keys.iter().map(put))).await.into_iter().collect()
    }

    pub async fn convert_prefix(&self, prefix: &str, to: &str) -> Result<Job, Error> {
        self.finish(self.client.convert_prefix(prefix, &converting(to))).await
    }

    /// Stores `bytes`, and runs `meanwhile` between their writing and the commit.
    pub async fn put_slowly(
        &self,
        key: &str,
        bytes: Vec<u8>,
        code: &str,
        meanwhile: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let put = async {
            let staged = self
                .client
                .stage_stream(spec(key, code), None, &bytes[..], bytes.len() as u64, Default::default())
                .await?;
            meanwhile.await;
            self.commit_whole(staged.commit(Default::default())).await
        };
        self.write(key, Some(bytes.clone().into()), put).await
    }

    /// An object that is acknowledged must not rely on a shard that was gone before its commit was asked for.
    async fn commit_whole(&self, commit: impl Future<Output = Result<Object, Error>>) -> Result<(), Error> {
        let world = &self.machine.world;
        let gone = world.sabotaged.lock().clone();
        let object = commit.await?;
        let is_whole = !inspector::groups_of(world, &object.message())
            .iter()
            .flat_map(inspector::paths_in)
            .any(|path| gone.contains(&path));
        world.judge(ensure(is_whole, format!("{} was acknowledged, and a shard of it is lost", object.key)));
        Ok(())
    }

    pub async fn uploads(&self) -> Result<Vec<UploadName>, Error> {
        Ok(self.client.uploads("", ("", None), 0).await?.iter().map(Upload::name).collect())
    }

    /// Stores `bytes` in two parts, and a third that is not chosen. With `resumes`, carries on an open upload.
    pub async fn put_in_parts(&self, key: &str, bytes: Vec<u8>, resumes: bool) -> Result<(), Error> {
        let (client, spec) = (&self.client, spec(key, "2+1,4+2"));
        let upload = async {
            let name = match self.uploads().await?.pop().filter(|_| resumes) {
                Some(name) => name,
                None => client.begin_upload(&spec, &Default::default()).await?.name(),
            };
            let stored = client.parts(&name, 0, 0).await?.1.len();
            for (number, bytes) in (1..).zip([&bytes[..1000], &bytes[1000..], b"unused"]).skip(stored) {
                let part = Some(PartId { upload: name.id, number });
                client
                    .stage_stream(spec.clone(), part, bytes, bytes.len() as u64, Default::default())
                    .await?
                    .commit(Default::default())
                    .await?;
            }
            let chosen: Vec<_> = client.parts(&name, 0, 0).await?.1.into_iter().take(2).collect();
            self.commit_whole(client.assemble(&name, &chosen, "", Default::default())).await
        };
        self.write(key, Some(bytes.clone().into()), upload).await
    }

    pub async fn delete(&self, key: &str) -> Result<(), Error> {
        self.write(key, None, self.client.delete(key)).await
    }

    /// Replaces the rules with one that deletes what is a second old and has a prefix and tags, or with none.
    pub async fn set_expiry(&self, covered: Option<(&str, Tags)>) -> Result<(), Error> {
        let rule = covered.map(|(prefix, tags)| Rule {
            name: "tidy".to_owned(),
            prefix: prefix.to_owned(),
            filter: Filter { tags, ..Default::default() },
            expiration: Some(Expiration::AfterSeconds(1)),
            ..Default::default()
        });
        self.client.set_rules(&RuleSet { rules: Vec::from_iter(rule), ..Default::default() }).await
    }

    /// Has a rule delete `key`. Nobody is told of that delete, so it never counts as acknowledged.
    pub async fn expire(&self, key: &str) -> Result<(), Error> {
        self.machine.world.model.lock().begin_write(key, None);
        self.set_expiry(Some((key, Tags::new()))).await?;
        let is_gone = async || {
            // A recovered catalog deletes nothing until this has run.
            self.keep_the_catalog().await.ok();
            self.finish(self.client.gc_unknown()).await.ok();
            self.client.head(key).await.is_err_and(|error| error.kind() == ErrorKind::NotFound)
        };
        eventually("it has expired", is_gone).await.map_err(Error::slow)?;
        self.set_expiry(None).await
    }

    /// The outer error is a wrong answer, and the inner one is no answer.
    pub async fn get(&self, key: &str) -> Result<Result<Value, Error>, String> {
        self.read(key, self.client.get_bytes(key, ..)).await
    }

    pub async fn read(
        &self,
        key: &str,
        call: impl Future<Output = Result<Vec<u8>, Error>>,
    ) -> Result<Result<Value, Error>, String> {
        let began = self.machine.world.model.lock().tick();
        let outcome = match call.await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(|bytes| Some(Bytes::from(bytes))),
        };
        let seen = outcome.as_ref().map(|value| value.as_ref().map(Bytes::len));
        self.machine.note(format!("get {key}: {seen:?}"));
        let is_allowed = outcome.iter().all(|value| self.machine.world.model.lock().allows(key, began, value));
        ensure(is_allowed, format!("{key} reads back wrong: {seen:?}")).map(|()| outcome)
    }

    pub async fn finish(&self, start: impl Future<Output = Result<Job, Error>>) -> Result<Job, Error> {
        let outcome = async { self.client.wait(&start.await?.id, |_| {}).await?.check() }.await;
        self.machine.note(format!("job: {:?}", outcome.as_ref().map(|job| (job.kind, &job.subject, &job.id))));
        outcome
    }

    pub async fn convert(&self, key: &str, to: &str, route: Route) -> Result<Job, Error> {
        self.finish(self.client.convert(key, &converting(to).route(route))).await
    }

    pub async fn shards(&self, key: &str) -> Vec<Shard> {
        audit::groups(self.client.coordinators(), key).await.iter().flat_map(|group| group.shards().copied()).collect()
    }

    pub async fn wait_for_calm(&self) -> Verdict {
        let is_calm = async || {
            let (Ok(status), Ok(jobs)) = (self.client.status().await, self.client.jobs().await) else { return false };
            status.nodes.iter().filter(|node| node.up).count() == NODES
                && jobs.iter().all(|job| job.state != JobState::Running)
        };
        eventually("all nodes are up and no job runs", is_calm).await
    }
}
