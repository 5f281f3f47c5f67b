use std::{path::Path, sync::Arc};

use anyhow::Result;
use restripe_common::audit::AuditLog;
use tokio::signal::unix::{SignalKind, signal};

/// A service's audit log, if it has one. Dropping this writes its last lines out.
pub struct Audit(pub Option<Arc<AuditLog>>);

impl Audit {
    pub fn open(path: Option<&Path>) -> Result<Self> {
        // logrotate is often told to send this, which would end the service. A handler stays for good.
        path.map(|_| signal(SignalKind::hangup())).transpose()?;
        Ok(Self(path.map(AuditLog::open).transpose()?))
    }
}

impl Drop for Audit {
    fn drop(&mut self) {
        self.0.iter().for_each(|log| log.flush());
    }
}
