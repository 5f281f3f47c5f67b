//! Writes a line to the audit log for each call that deletes something, changes a setting or starts a job.

use std::{
    fmt::Display,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use restripe_common::{
    Error, ErrorKind, Result,
    audit::{ABANDONED, AuditLog, Entry},
};
use restripe_model::{JobId, JobKind, Lock, ObjectLock, Which, is_dry_run};
use restripe_proto::v1::{self, configure_bucket_request::Setting, job_spec::Work, set_lock_request::Change};
use restripe_transfer::rpc::header;
use tonic::{Request, Streaming};

/// A request that can say what it is about. It must leave out secrets.
pub trait Subject {
    fn describe(&self) -> Entry;
}

fn detail(text: impl Into<String>) -> Entry {
    Entry { detail: Some(text.into()), ..Entry::default() }
}

fn bucket(name: &str) -> Entry {
    Entry { bucket: Some(name.to_owned()), ..Entry::default() }
}

fn object(key: &str) -> Entry {
    let (bucket, object) = key.split_once('/').map_or((None, key), |(bucket, rest)| (Some(bucket.to_owned()), rest));
    Entry { bucket, object: Some(object.to_owned()), ..Entry::default() }
}

fn version(name: &Option<v1::VersionName>) -> Entry {
    match Which::parse_name(name.clone()) {
        Ok((key, Which::Id(id))) => Entry { version: Some(id.to_string()), ..object(&key) },
        Ok((key, Which::Null)) => Entry { version: Some("null".to_owned()), ..object(&key) },
        Ok((key, _)) => object(&key),
        Err(_) => Entry::default(),
    }
}

fn setting(setting: &Option<Setting>) -> Option<String> {
    Some(match setting.as_ref()? {
        Setting::Versioning(state) => format!("versioning {}", v1::Versioning::try_from(*state).ok()?.as_str_name()),
        Setting::ObjectLock(lock) => format!("object lock {:?}", ObjectLock::parse(*lock).ok()?.default),
        Setting::Encrypts(is_on) => format!("encryption {}", if *is_on { "on" } else { "off" }),
        Setting::Quota(quota) => format!("quota {}", quota.bytes.map_or("none".to_owned(), |bytes| bytes.to_string())),
        Setting::Policy(text) => format!("policy {}", if text.is_empty() { "none" } else { text }),
        Setting::Cors(cors) => format!("CORS rules: {}", cors.rules.len()),
        Setting::Block(own) => format!("{:?}", own.block.unwrap_or_default()),
    })
}

fn date(ms: u64) -> impl Display {
    // The last that can be written.
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs((ms / 1000).min(253_402_300_799)))
}

fn key(key: &v1::AccessKey) -> Entry {
    let grants = [("read", &key.reads), ("append", &key.appends), ("write", &key.writes)];
    let grants = grants.iter().flat_map(|(flag, places)| places.iter().map(move |place| format!(" --{flag} {place}")));
    let expiry = (key.expires_ms > 0).then(|| format!(" --expires {}", date(key.expires_ms)));
    detail(format!("{} {}{}", key.name, key.id, String::from_iter(grants.chain(expiry))).trim())
}

fn rules(set: &v1::RuleSet) -> Entry {
    let describe = |rule: &v1::Rule| {
        let deletes = !rule.disabled && (rule.expiration.is_some() || rule.noncurrent_expiration.is_some());
        format!("{:?} on {:?}{}", rule.name, rule.prefix, if deletes { ", which deletes" } else { "" })
    };
    Entry {
        detail: Some(format!("rules: [{}]", Vec::from_iter(set.rules.iter().map(describe)).join("; "))),
        ..bucket(&set.bucket)
    }
}

fn lock(request: &v1::SetLockRequest) -> Entry {
    let change = request.change.map(|change| match change {
        Change::LegalHold(is_on) => format!("legal hold {}", if is_on { "on" } else { "off" }),
        Change::Retention(lock) => match Lock::parse(Some(lock)).ok().and_then(|own| own.retention) {
            Some(own) => format!("retention {} until {}", own.mode.name(), date(own.until.wall_ms)),
            None => "retention none".to_owned(),
        },
    });
    Entry { detail: change, ..version(&request.name) }
}

fn job(spec: &Option<v1::JobSpec>) -> Entry {
    let job = v1::Job { spec: spec.clone(), ..Default::default() };
    let (entry, more) = match spec.as_ref().and_then(|spec| spec.work.as_ref()) {
        Some(Work::Convert(convert)) => (object(&convert.key), format!(" --to {}", convert.to)),
        Some(Work::Rewind(rewind)) => {
            let entry = if rewind.prefix.contains('/') { object(&rewind.prefix) } else { bucket(&rewind.prefix) };
            (entry, format!(" --to {}", date(rewind.to_ms)))
        }
        Some(Work::Drain(drain)) => (Entry::default(), format!(" {}{}", drain.node, drain.host)),
        Some(Work::Gc(gc)) if gc.unknown => (Entry::default(), " --unknown".to_owned()),
        Some(Work::Gc(gc)) if gc.purge => (Entry::default(), " --purge".to_owned()),
        _ => Default::default(),
    };
    let dry_run = if is_dry_run(&job) { " --dry-run" } else { "" };
    Entry { detail: Some(format!("{}{more}{dry_run}", JobKind::of(&job).name())), ..entry }
}

macro_rules! subjects {
    ($($message:ty: |$own:pat_param| $entry:expr;)*) => {
        $(impl Subject for $message {
            fn describe(&self) -> Entry {
                let $own = self;
                $entry
            }
        })*
    };
}

subjects! {
    v1::Object: |own| object(&own.key);
    v1::RemoveRequest: |own| version(&own.name);
    v1::SetLockRequest: |own| lock(own);
    v1::SwapAttributesRequest: |own| own.before.as_ref().map(Subject::describe).unwrap_or_default();
    v1::UploadName: |own| object(&own.key);
    v1::Bucket: |own| bucket(&own.name);
    v1::ConfigureBucketRequest: |own| Entry { detail: setting(&own.setting), ..bucket(&own.name) };
    v1::RuleSet: |own| rules(own);
    v1::AccessKey: |own| key(own);
    v1::UpdateAccessKeyRequest: |own| own.key.as_ref().map(Subject::describe).unwrap_or_default();
    v1::StartJobRequest: |own| job(&own.spec);
    v1::Id: |own| JobId::parse(&own.id).map(|id| detail(id.to_string())).unwrap_or_default();
    v1::job_spec::Drain: |own| detail(format!("{}{}", own.node, own.host));
    v1::RecordName: |own| detail(&own.name);
    v1::GiveUpRequest: |own| detail(format!("epochs {:?}", own.epochs));
    v1::RecoverRequest: |_| Entry::default();
    Streaming<v1::Chunk>: |_| Entry::default();
}

/// As the gateway would give it.
fn status_of(error: &Error) -> u16 {
    match error.kind() {
        ErrorKind::Invalid => 400,
        ErrorKind::Denied => 403,
        ErrorKind::NotFound => 404,
        ErrorKind::Conflict | ErrorKind::Refused => 409,
        ErrorKind::Unreachable | ErrorKind::Slow | ErrorKind::Full => 503,
        _ => 500,
    }
}

/// A call that is being served. Its line is written when this is dropped, so a caller cannot avoid that by leaving.
pub struct Audited(Option<(Arc<AuditLog>, Entry)>);

impl Audited {
    pub fn begin(log: Option<&Arc<AuditLog>>, operation: &'static str, request: &Request<impl Subject>) -> Self {
        Self(log.map(|log| {
            let address = request.remote_addr().map(|peer| peer.ip().to_canonical());
            let request_id =
                request.metadata().get(header::CALL).and_then(|id| id.to_str().ok()).unwrap_or_default().to_owned();
            (log.clone(), Entry { operation, address, request_id, status: ABANDONED, ..request.get_ref().describe() })
        }))
    }

    pub fn end<T>(mut self, outcome: Result<T>) -> Result<T> {
        if let Some((_, entry)) = &mut self.0 {
            entry.status = outcome.as_ref().map_or_else(status_of, |_| 200);
            entry.error = outcome.as_ref().err().map(|error| format!("{:?}", error.kind()));
        }
        outcome
    }
}

impl Drop for Audited {
    fn drop(&mut self) {
        self.0.iter().for_each(|(log, entry)| log.write(entry));
    }
}
