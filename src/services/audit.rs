use std::{path::Path, sync::Arc};

use anyhow::Result;
use restripe_common::audit::AuditLog;

/// A service's audit log, if it has one. Dropping this writes its last lines out.
pub struct Audit(pub Option<Arc<AuditLog>>);

impl Audit {
    pub fn open(path: Option<&Path>) -> Result<Self> {
        Ok(Self(path.map(AuditLog::open).transpose()?))
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        self.0.iter().for_each(|log| log.flush());
    }
}
