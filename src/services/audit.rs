use std::{path::Path, sync::Arc};

use anyhow::Result;
use restripe_common::audit::AuditFile;
use tokio::signal::unix::{SignalKind, signal};

/// Opens the audit log, if there is to be one. logrotate is often told to send SIGHUP, which would end the service.
pub fn open(path: Option<&Path>) -> Result<Option<Arc<AuditFile>>> {
    let Some(path) = path else { return Ok(None) };
    let (file, mut hangups) = (Arc::new(AuditFile::open(path)?), signal(SignalKind::hangup())?);
    let rotated = file.clone();
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            rotated.follow_rotation();
        }
    });
    Ok(Some(file))
}
