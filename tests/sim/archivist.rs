//! A user who stores, locks, removes and rewinds versions, and checks every answer against their [`History`].

use bytes::Bytes;
use futures::TryStreamExt;
use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use restripe_client::{Error, ObjectVersion, internal::Protection};
use restripe_common::{Platform, Reason};
use restripe_model::{
    Bucket, BucketSetting, LockMode, NULL_VERSION, NoncurrentExpiration, Object, ObjectLock, Precondition, Retention,
    Rule, RuleSet, Versioning, Which,
};

use crate::{
    history::{History, Protected, Version},
    machine::Verdict,
    model::Value,
    user::{User, ensure, spec},
};

/// In a bucket with object lock.
pub const KEPT: &str = "vault/kept";
/// There too, under a rule that removes a version a second after it was replaced.
const BRIEF: &str = "vault/brief";
/// In a bucket whose versioning is suspended now and then.
const FICKLE: &str = "attic/fickle";
/// Longer than any run, and shorter than the jumps of the clock.
const RETENTION_MS: u64 = 3600 * 1000;

impl User {
    pub async fn open_the_archive(&self) {
        let enabled = |name: &str| Bucket { versioning: Versioning::Enabled, ..Bucket::named(name) };
        self.client.create_bucket(&enabled("attic")).await.unwrap();
        let vault = Bucket { object_lock: Some(ObjectLock::default()), ..enabled("vault") };
        self.client.create_bucket(&vault).await.unwrap();
        let noncurrent_expiration = Some(NoncurrentExpiration { after_seconds: 1, keep: 0 });
        let rule = Rule { name: "brief".into(), prefix: BRIEF.into(), noncurrent_expiration, ..Default::default() };
        let rules = RuleSet { bucket: "vault".to_owned(), rules: vec![rule], ..Default::default() };
        self.client.set_rules(&rules).await.unwrap();
    }

    pub fn history<T>(&self, key: &str, look: impl FnOnce(&mut History) -> T) -> T {
        look(self.machine.world.model.lock().histories.entry(key.to_owned()).or_default())
    }

    /// `answered` brings the history up to date. A refusal by a lock is an answer too, and changes nothing.
    async fn change<T>(
        &self,
        key: &str,
        what: String,
        call: impl Future<Output = Result<T, Error>>,
        answered: impl FnOnce(&mut History, T),
    ) -> Result<(), Error> {
        let model = &self.machine.world.model;
        let began = model.lock().tick();
        self.history(key, |history| history.doubts += 1);
        let outcome = call.await;
        self.machine.note(format!("{what} of {key}: {:?}", outcome.as_ref().map(drop)));
        let is_sure = model.lock().is_sure_since(began);
        let is_answered = is_sure && outcome.as_ref().err().is_none_or(|error| error.reason() == Some(Reason::Locked));
        let now = model.lock().tick();
        self.history(key, |history| {
            // Nobody is told when a rule removes a version.
            history.doubts -= usize::from(is_answered && !key.starts_with(BRIEF));
            history.changed = now;
            outcome.map(|answer| _ = is_sure.then(|| answered(history, answer)))
        })
    }

    /// A new version, or with no value a marker.
    async fn add_version(&self, key: &str, value: Value, call: impl Future<Output = Result<Object, Error>>) {
        self.history(key, |history| {
            history.written.extend(value.clone());
            history.endanger(NULL_VERSION);
        });
        let what = format!("a version with {:?} bytes", value.as_ref().map(Bytes::len));
        let add = |history: &mut History, object: Object| {
            // A retention may have been over from the start, by a clock that was ahead.
            let retention = object.lock.retention.filter(|own| own.until.wall_ms > object.modified_ms + 600_000);
            let protected = match retention.map(|own| own.mode) {
                _ if object.lock.legal_hold == Some(true) => Protected::ByHold,
                Some(LockMode::Governance) => Protected::ByGovernance,
                Some(LockMode::Compliance) => Protected::ByCompliance,
                None => Protected::No,
            };
            let is_promised = protected != Protected::No || !key.starts_with(BRIEF);
            let (id, modified_ms) = (object.version.label(), object.modified_ms);
            history.add(Version { id, value, modified_ms, protected, is_promised });
        };
        self.change(key, what, call, add).await.ok();
    }

    /// Up to a few kilobytes are stored inline, and then packed.
    pub async fn put_version(&self, key: &str, length: usize, protected: Protected, protection: Protection) {
        let bytes = Bytes::from_iter((0..length).map(|_| self.machine.world.rng.lock().random::<u8>()));
        let (mut spec, until_ms) = (spec(key, "2+1,4+2"), self.machine.now_ms() + RETENTION_MS);
        match protected {
            Protected::No => {}
            Protected::ByGovernance => spec.lock.retention = Some(Retention::new(LockMode::Governance, until_ms)),
            Protected::ByCompliance => spec.lock.retention = Some(Retention::new(LockMode::Compliance, until_ms)),
            Protected::ByHold => spec.lock.legal_hold = Some(true),
        }
        let put = async {
            let staged = match length {
                ..2000 => self.client.stage_object(spec, &bytes[..], length as u64, protection).await?,
                _ => self.client.stage_stream(spec, None, &bytes[..], length as u64, protection).await?,
            };
            Object::parse(staged.commit(Default::default()).await?.message())
        };
        self.add_version(key, Some(bytes.clone()), put).await
    }

    pub async fn add_marker(&self, key: &str) {
        let delete = async {
            let removal = self.client.remove(key, Which::Current, Precondition::Anything, false, false).await?;
            removal.1.ok_or(Error::not_found("the answer names no marker"))
        };
        self.add_version(key, None, delete).await
    }

    pub async fn remove_version(&self, key: &str, version: &Version, bypass: bool) -> Verdict {
        let is_allowed = version.protected == Protected::No || bypass && version.protected == Protected::ByGovernance;
        self.history(key, |history| is_allowed.then(|| history.endanger(&version.id)));
        let remove = self.client.remove(key, version.id.parse().unwrap(), Precondition::Anything, false, bypass);
        let mut verdict = Ok(());
        let forget = |history: &mut History, _| {
            verdict = ensure(is_allowed || history.is_void, format!("version {} of {key} is lost: locked", version.id));
            history.versions.retain(|own| own.id != version.id);
        };
        self.change(key, format!("remove {}", version.id), remove, forget).await.ok();
        verdict
    }

    async fn lift_hold(&self, key: &str, id: &str) {
        self.history(key, |history| {
            history.versions.iter_mut().filter(|own| own.id == id).for_each(|own| own.protected = Protected::No);
            key.starts_with(BRIEF).then(|| history.endanger(id));
        });
        let lift = self.client.set_legal_hold(key, id.parse().unwrap(), false);
        self.change(key, format!("lift the hold on {id}"), lift, |_, _| {}).await.ok();
    }

    /// Back to the time at which `then` was stored.
    pub async fn rewind(&self, key: &str, then: &Version) -> Verdict {
        let was_exact = self.history(key, |history| {
            history.endanger(NULL_VERSION);
            history.is_exact()
        });
        let rewind = async {
            self.finish(self.client.rewind(key, then.modified_ms, false)).await?;
            let latest = self.client.find_version(key, Which::Latest).await?;
            let id = latest.version.label();
            let value = if latest.version.is_marker { None } else { Some(self.read_version(key, &id).await?) };
            let (protected, is_promised) = (Protected::No, was_exact);
            Ok(Version { id, value, modified_ms: latest.modified_ms, protected, is_promised })
        };
        let mut verdict = Ok(());
        let note = |history: &mut History, latest: Version| {
            let is_right = latest.value == then.value || !was_exact || history.is_void;
            verdict = ensure(is_right, format!("{key} reads back wrong after a rewind"));
            if was_exact && history.versions.last().is_none_or(|last| last.id != latest.id) {
                history.add(latest);
            }
        };
        self.change(key, format!("rewind to {}", then.id), rewind, note).await.ok();
        verdict
    }

    async fn read_version(&self, key: &str, id: &str) -> Result<Bytes, Error> {
        let (mut download, mut bytes) = (self.client.get_version(key, id, ..).await?, Vec::new());
        while let Some(piece) = download.next().await? {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.into())
    }

    async fn versions(&self, key: &str) -> Result<Vec<(String, bool)>, Error> {
        let name = |version: ObjectVersion| (version.object.version_id.unwrap(), version.delete_marker);
        self.client.list_versions(key).map_ok(name).try_collect().await
    }

    /// The outer error is a wrong answer, and the inner one is no answer.
    async fn check_history(&self, key: &str) -> Result<Result<(), Error>, String> {
        let began = self.machine.world.model.lock().tick();
        let read = async {
            let mut found = Vec::new();
            for (id, is_marker) in self.versions(key).await?.into_iter().rev() {
                found.push((id.clone(), if is_marker { None } else { Some(self.read_version(key, &id).await?) }));
            }
            Ok(found)
        };
        let found: Result<Vec<(String, Value)>, Error> = read.await;
        let ids = found.as_ref().map(|found| Vec::from_iter(found.iter().map(|(id, _)| id)));
        self.machine.note(format!("versions of {key}: {ids:?}"));
        let is_sure = self.machine.world.model.lock().is_sure_since(began);
        match found {
            Ok(found) if is_sure => self.history(key, |history| history.check(key, &found)).map(Ok),
            found => Ok(found.map(drop)),
        }
    }

    /// Once every fault is over. What a restore may have lost is removed, so that upkeep has no cause to complain.
    pub async fn verify_histories(&self) -> Verdict {
        let histories = self.machine.world.model.lock().histories.clone();
        for (key, history) in &histories {
            let mut outcome = self.check_history(key).await?;
            // The rule may still be at work.
            for _ in (0..3).filter(|_| key.starts_with(BRIEF)) {
                outcome = self.check_history(key).await?;
            }
            match outcome {
                _ if history.is_void => self.erase(key).await.map_err(|error| format!("{key} stays: {error}"))?,
                outcome => outcome.map_err(|error| format!("a version of {key} is lost: {error}"))?,
            }
        }
        Ok(())
    }

    async fn erase(&self, key: &str) -> Result<(), Error> {
        for (id, _) in self.versions(key).await? {
            self.client.set_legal_hold(key, id.parse()?, false).await.ok();
            self.client.remove(key, id.parse()?, Precondition::Anything, false, true).await?;
        }
        Ok(())
    }

    /// Without `is_forever`, every lock is one that can be got round.
    pub async fn work_on_versions(&self, is_forever: bool, rng: &mut StdRng) -> Verdict {
        let family = *[KEPT, KEPT, KEPT, BRIEF, FICKLE].choose(rng).unwrap();
        // Mostly a key about which there is no doubt.
        let mut keys = (0..).map(|number| format!("{family}{number:03}"));
        let is_fit = |key: &String| family == BRIEF || rng.random_bool(0.1) || self.history(key, |own| own.is_exact());
        let key = &keys.find(is_fit).unwrap();
        let history = self.history(key, |history| history.clone());
        let (any, landmark) = (history.versions.choose(rng), history.landmarks().choose(rng).copied());
        match (rng.random_range(0..20), any, landmark) {
            (0..2, Some(_), _) => self.add_marker(key).await,
            (2..6, Some(version), _) => self.remove_version(key, version, rng.random()).await?,
            (6, Some(version), _) if version.protected == Protected::ByHold => self.lift_hold(key, &version.id).await,
            (7..10, _, Some(then)) => self.rewind(key, then).await?,
            (10..12, Some(_), _) => _ = self.check_history(key).await?,
            (12, Some(_), _) => _ = self.convert_prefix(key, ["4+2", "3+1"].choose(rng).unwrap()).await,
            (13..16, ..) if family == FICKLE => {
                let state = *[Versioning::Enabled, Versioning::Suspended].choose(rng).unwrap();
                self.client.configure_bucket("attic", BucketSetting::Versioning(state)).await.ok();
            }
            _ => {
                use Protected::*;
                let choices = [No, No, No, ByGovernance, ByHold, ByCompliance];
                let choices = &choices[..if family == FICKLE { 1 } else { 5 + usize::from(is_forever) }];
                let protection = if rng.random() { Protection::ClusterKey } else { Protection::AsBucketSays };
                let length = *[700, 900, 5000].choose(rng).unwrap();
                self.put_version(key, length, *choices.choose(rng).unwrap(), protection).await
            }
        }
        Ok(())
    }
}
