use restripe_proto::v1::{self, job_spec::Work};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    Convert,
    Repair,
    Scrub,
    Gc,
    Drain,
    Rebalance,
    Compact,
    Widen,
    Rewind,
    /// A newer release started it.
    Unknown,
}

impl JobKind {
    pub fn of(job: &v1::Job) -> Self {
        match job.spec.as_ref().and_then(|spec| spec.work.as_ref()) {
            Some(Work::Convert(_)) => Self::Convert,
            Some(Work::Repair(_)) => Self::Repair,
            Some(Work::Scrub(_)) => Self::Scrub,
            Some(Work::Gc(_)) => Self::Gc,
            Some(Work::Drain(_)) => Self::Drain,
            Some(Work::Rebalance(_)) => Self::Rebalance,
            Some(Work::Compact(_)) => Self::Compact,
            Some(Work::Widen(_)) => Self::Widen,
            Some(Work::Rewind(_)) => Self::Rewind,
            None => Self::Unknown,
        }
    }

    /// As it appears in JSON, metrics and catalog keys.
    pub fn name(self) -> &'static str {
        match self {
            Self::Convert => "convert",
            Self::Repair => "repair",
            Self::Scrub => "scrub",
            Self::Gc => "gc",
            Self::Drain => "drain",
            Self::Rebalance => "rebalance",
            Self::Compact => "compact",
            Self::Widen => "widen",
            Self::Rewind => "rewind",
            Self::Unknown => "unknown",
        }
    }
}

pub fn is_dry_run(job: &v1::Job) -> bool {
    match job.spec.as_ref().and_then(|spec| spec.work.as_ref()) {
        Some(Work::Convert(convert)) => convert.dry_run,
        Some(Work::Rebalance(rebalance)) => rebalance.dry_run,
        Some(Work::Rewind(rewind)) => rewind.dry_run,
        _ => false,
    }
}
