//! The audit log: a file with one line of JSON for each request. docs/access.md lists its fields.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    net::IpAddr,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use parking_lot::Mutex;
use serde::Serialize;

use crate::{
    Error, Result,
    metrics::{Counters, Metrics},
};

/// A file that has been renamed or deleted is left for a new one this soon.
const ROTATION_CHECK: Duration = Duration::from_secs(1);

/// The status of a request whose caller left before it was answered, as nginx has it. It may have taken effect.
pub const ABANDONED: u16 = 499;

#[derive(Clone, Default, Serialize)]
pub struct Entry {
    pub key_name: Option<String>,
    pub address: Option<IpAddr>,
    pub operation: &'static str,
    pub bucket: Option<String>,
    pub object: Option<String>,
    pub version: Option<String>,
    pub status: u16,
    pub bytes: u64,
    pub request_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// What else the operation names, such as the source of a copy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    #[serde(flatten)]
    entry: &'a Entry,
}

/// JSON leaves these as they are, and a terminal or a reader of lines would act on them.
fn is_unsafe(character: char) -> bool {
    matches!(character, '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn line(entry: &Entry, time: SystemTime) -> String {
    let line = Line { time: humantime::format_rfc3339_millis(time).to_string(), entry };
    let mut text = serde_json::to_string(&line).expect("strings and numbers are always JSON");
    if text.contains(is_unsafe) {
        let spell = |own: char| if is_unsafe(own) { format!("\\u{:04x}", u32::from(own)) } else { own.to_string() };
        text = text.chars().map(spell).collect();
    }
    text + "\n"
}

#[derive(Debug)]
struct Open {
    file: File,
    checked: Instant,
    /// The last write failed, and may have left half a line.
    has_failed: bool,
}

#[derive(Debug)]
pub struct AuditFile {
    path: PathBuf,
    open: Mutex<Open>,
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)
}

impl AuditFile {
    pub fn open(path: &Path) -> Result<Self> {
        let file = append_to(path)
            .map_err(|error| Error::from(error).within(format!("cannot write the audit log {}", path.display())))?;
        Ok(Self { path: path.to_owned(), open: Mutex::new(Open { file, checked: Instant::now(), has_failed: false }) })
    }

    /// Begins a new file if the present one has been moved away. If that fails, lines go on to the old one.
    pub fn follow_rotation(&self) {
        let (mut open, identity) = (self.open.lock(), |own: fs::Metadata| (own.dev(), own.ino()));
        open.checked = Instant::now();
        if fs::metadata(&self.path).map(identity).ok() != open.file.metadata().map(identity).ok() {
            match append_to(&self.path) {
                Ok(file) => open.file = file,
                Err(error) => tracing::warn!("cannot begin a new audit log {}: {error}", self.path.display()),
            }
        }
    }

    /// Each line is one write, so that a process which is killed loses none. False if it failed.
    fn write(&self, entry: &Entry) -> bool {
        if self.open.lock().checked.elapsed() >= ROTATION_CHECK {
            self.follow_rotation();
        }
        let (mut text, mut open) = (line(entry, SystemTime::now()), self.open.lock());
        if open.has_failed {
            text.insert(0, '\n');
        }
        let failure = open.file.write_all(text.as_bytes()).err();
        if let Some(error) = failure.as_ref().filter(|_| !open.has_failed) {
            tracing::warn!("the audit log {} is losing lines: {error}", self.path.display());
        }
        open.has_failed = failure.is_some();
        !open.has_failed
    }
}

/// One service's use of the file. A line that cannot be written is counted, and holds up no request.
pub struct AuditLog {
    file: Arc<AuditFile>,
    lost: Counters,
}

impl AuditLog {
    pub fn new(file: Arc<AuditFile>, metrics: &Metrics) -> Self {
        let lost = metrics.counters("audit_lines_lost", "Lines that could not be written to the audit log");
        lost.add(Vec::new(), 0);
        Self { file, lost }
    }

    pub fn write(&self, entry: &Entry) {
        if !self.file.write(entry) {
            self.lost.add(Vec::new(), 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_on_its_own_line() {
        let name = "a\"}\n{\u{1b}[2J\u{9b}\u{85}\u{2028}\u{202e}\u{7f}é";
        let text = line(&Entry { object: Some(name.into()), ..Entry::default() }, SystemTime::UNIX_EPOCH);
        assert!(text.trim_end().chars().all(|own| own == 'é' || own.is_ascii_graphic()), "{text}");
        let read: serde_json::Value = serde_json::from_str(&text).unwrap();
        assert_eq!((&read["object"], &read["time"]), (&name.into(), &"1970-01-01T00:00:00.000Z".into()));
    }

    #[test]
    fn a_full_disk_is_counted() {
        let metrics = Metrics::default();
        AuditLog::new(AuditFile::open("/dev/full".as_ref()).unwrap().into(), &metrics).write(&Entry::default());
        assert!(metrics.render().contains("restripe_audit_lines_lost_total{} 1"), "{}", metrics.render());
    }
}
