//! Locks, which keep a version from being removed: a retention until some date, and a legal hold until it is lifted.

use std::time::{Duration, UNIX_EPOCH};

use restripe_common::{Error, Reason, Result};
use restripe_proto::v1;

use crate::limits;

/// The end of the year 9999.
pub(crate) const LAST_MS: u64 = 253_402_300_799_999;

/// A moment by two clocks. Either can be wrong, so a retention ends only when both say so.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    pub wall_ms: u64,
    /// By the catalog's clock, which does not follow jumps, and stands still while the cluster is off.
    pub steady_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    /// A caller with the right to can bypass it.
    Governance,
    /// Nobody can.
    Compliance,
}

impl LockMode {
    pub fn name(self) -> &'static str {
        if self == Self::Governance { "GOVERNANCE" } else { "COMPLIANCE" }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Governance, Self::Compliance].into_iter().find(|mode| mode.name() == name)
    }

    pub fn parse(mode: i32) -> Result<Option<Self>> {
        let mode = v1::lock::Mode::try_from(mode).map_err(|_| Error::invalid("the lock has an unknown mode"))?;
        Ok(Self::from_name(mode.as_str_name()))
    }

    pub fn message(mode: Option<Self>) -> i32 {
        mode.and_then(|mode| v1::lock::Mode::from_str_name(mode.name())).unwrap_or_default().into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub mode: LockMode,
    pub until: Moment,
}

impl Retention {
    /// As a caller asks for it.
    pub fn new(mode: LockMode, until_ms: u64) -> Self {
        Self { mode, until: Moment { wall_ms: until_ms, steady_ms: 0 } }
    }

    /// As it is stored, with as long to go on the steady clock as on the other.
    pub fn starting(self, now: Moment) -> Self {
        let steady_ms = now.steady_ms + self.until.wall_ms.saturating_sub(now.wall_ms);
        Self { until: Moment { steady_ms, ..self.until }, ..self }
    }

    fn binds(&self, now: Moment, bypass_governance: bool) -> bool {
        (now.wall_ms < self.until.wall_ms || now.steady_ms < self.until.steady_ms)
            && !(bypass_governance && self.mode == LockMode::Governance)
    }

    fn refusal(&self, now: Moment) -> Error {
        let date = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(self.until.wall_ms));
        let mut text = format!("the version is locked in {} mode until {date}", self.mode.name().to_lowercase());
        if now.wall_ms >= self.until.wall_ms {
            let left = Duration::from_secs((self.until.steady_ms - now.steady_ms).div_ceil(1000));
            let left = humantime::format_duration(left);
            text += &format!(", and for {left} more, because the clock has jumped or the cluster was off");
        }
        Error::refused(text).because(Reason::Locked)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lock {
    pub retention: Option<Retention>,
    /// None if it has never been set.
    pub legal_hold: Option<bool>,
}

impl Lock {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn check_removal(&self, now: Moment, bypass_governance: bool) -> Result<()> {
        if self.legal_hold == Some(true) {
            return Err(Error::refused("the version is under a legal hold").because(Reason::Locked));
        }
        self.retention.filter(|own| own.binds(now, bypass_governance)).map_or(Ok(()), |own| Err(own.refusal(now)))
    }

    /// A retention that binds can only be made longer. Even a stricter mode would take the bypass from those who have it.
    pub fn with_retention(self, asked: Option<Retention>, now: Moment, bypass_governance: bool) -> Result<Self> {
        let mut retention = asked.map(|asked| asked.starting(now));
        if let Some(old) = self.retention.filter(|old| old.binds(now, bypass_governance)) {
            let is_longer = |new: &&mut Retention| new.mode == old.mode && new.until.wall_ms >= old.until.wall_ms;
            let new = retention.as_mut().filter(is_longer).ok_or_else(|| old.refusal(now))?;
            // Or setting it again while the clock is ahead would end it early.
            new.until.steady_ms = new.until.steady_ms.max(old.until.steady_ms);
        }
        Ok(Self { retention, ..self })
    }

    pub fn parse(lock: Option<v1::Lock>) -> Result<Self> {
        let v1::Lock { mode, until_ms, steady_until_ms, legal_hold } = lock.unwrap_or_default();
        limits::at_most("the end of a retention in milliseconds", until_ms, LAST_MS)?;
        let until = Moment { wall_ms: until_ms, steady_ms: steady_until_ms };
        Ok(Self { retention: LockMode::parse(mode)?.map(|mode| Retention { mode, until }), legal_hold })
    }

    pub fn message(&self) -> Option<v1::Lock> {
        let until = self.retention.map(|own| own.until).unwrap_or_default();
        (!self.is_empty()).then(|| v1::Lock {
            mode: LockMode::message(self.retention.map(|own| own.mode)),
            until_ms: until.wall_ms,
            steady_until_ms: until.steady_ms,
            legal_hold: self.legal_hold,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{LockMode::*, *};

    fn at(wall_ms: u64, steady_ms: u64) -> Moment {
        Moment { wall_ms, steady_ms }
    }

    fn locked(mode: LockMode) -> Lock {
        Lock::default().with_retention(Some(Retention::new(mode, 200)), at(100, 10), false).unwrap()
    }

    #[test]
    fn a_retention_ends_only_by_both_clocks() {
        for (now, has_ended) in [(at(199, 110), false), (at(9000, 109), false), (at(200, 110), true)] {
            assert_eq!(locked(Compliance).check_removal(now, true).is_ok(), has_ended, "{now:?}");
            assert_eq!(locked(Governance).check_removal(now, false).is_ok(), has_ended, "{now:?}");
            assert!(locked(Governance).check_removal(now, true).is_ok());
            assert!(Lock { legal_hold: Some(true), ..locked(Governance) }.check_removal(now, true).is_err());
        }
    }

    #[test]
    fn only_a_bypass_of_governance_weakens_a_retention() {
        for (old, new, plainly, with_bypass) in [
            (Governance, Some((Governance, 200)), true, true),
            (Governance, Some((Compliance, 300)), false, true),
            (Governance, Some((Compliance, 199)), false, true),
            (Governance, None, false, true),
            (Compliance, Some((Compliance, 201)), true, true),
            (Compliance, Some((Compliance, 199)), false, false),
            (Compliance, Some((Governance, 300)), false, false),
            (Compliance, None, false, false),
        ] {
            let asked = new.map(|(mode, until_ms)| Retention::new(mode, until_ms));
            let is_taken = |bypass: bool| locked(old).with_retention(asked, at(150, 60), bypass).is_ok();
            assert_eq!([false, true].map(is_taken), [plainly, with_bypass], "{old:?} to {new:?}");
        }
    }

    #[test]
    fn an_extension_while_the_clock_is_ahead_does_not_shorten_it() {
        let longer = Some(Retention::new(Compliance, 9001));
        let lock = locked(Compliance).with_retention(longer, at(9000, 20), false).unwrap();
        assert!(lock.check_removal(at(9050, 70), false).is_err());
    }
}
