//! `--fail-on-damage`.

use anyhow::Result;

use crate::args::Verdict;

/// What `--fail-on-damage` found. It has an exit status of its own, which tells it from a command that failed.
#[derive(Debug, thiserror::Error)]
#[error("damage was found")]
pub struct DamageFound;

impl Verdict {
    pub fn judge(&self, damage_count: u64) -> Result<()> {
        if self.fail_on_damage && damage_count > 0 { Err(DamageFound.into()) } else { Ok(()) }
    }
}
