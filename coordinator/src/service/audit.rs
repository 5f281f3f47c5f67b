//! Writes a line to the audit log for each call that deletes something, changes a setting or starts a job.

use std::sync::Arc;

use restripe_common::{
    Error, ErrorKind, Result,
    audit::{ABANDONED, AuditLog, Entry},
};
use restripe_model::{JobId, JobKind, Which, is_dry_run};
use restripe_proto::v1::{self, configure_bucket_request::Setting, job_spec::Work};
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
        Setting::ObjectLock(_) => "object lock".to_owned(),
        Setting::Encrypts(is_on) => format!("encryption {}", if *is_on { "on" } else { "off" }),
        Setting::Quota(quota) => format!("quota {}", quota.bytes.map_or("none".to_owned(), |bytes| bytes.to_string())),
        Setting::Policy(_) => "policy".to_owned(),
        Setting::Cors(_) => "CORS".to_owned(),
        Setting::Block(_) => "public access block".to_owned(),
    })
}

fn job(spec: &Option<v1::JobSpec>) -> Entry {
    let job = v1::Job { spec: spec.clone(), ..Default::default() };
    let (entry, more) = match spec.as_ref().and_then(|spec| spec.work.as_ref()) {
        Some(Work::Convert(convert)) => (object(&convert.key), format!(" --to {}", convert.to)),
        Some(Work::Rewind(rewind)) => (object(&rewind.prefix), String::new()),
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
    v1::SetLockRequest: |own| version(&own.name);
    v1::SwapAttributesRequest: |own| own.before.as_ref().map(Subject::describe).unwrap_or_default();
    v1::UploadName: |own| object(&own.key);
    v1::Bucket: |own| bucket(&own.name);
    v1::ConfigureBucketRequest: |own| Entry { detail: setting(&own.setting), ..bucket(&own.name) };
    v1::RuleSet: |own| bucket(&own.bucket);
    v1::AccessKey: |own| detail(format!("{} {}", own.name, own.id).trim());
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
