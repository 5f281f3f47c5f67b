//! The audit log: a file with one line of JSON for each request. docs/access.md lists its fields.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    net::IpAddr,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use parking_lot::{Condvar, Mutex};
use serde::Serialize;

use crate::{
    Error, Result,
    metrics::{Counters, Metrics},
};

/// The rest after a write. Waking the writer for each line would slow small requests down.
const GATHERING: Duration = Duration::from_millis(25);
/// Beyond this, lines that wait for a stalled disk are dropped.
const MAX_WAITING_BYTES: usize = 16 << 20;
const LONGEST_FLUSH: Duration = Duration::from_secs(1);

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

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).mode(0o600).open(path)
}

struct Output {
    path: PathBuf,
    file: File,
    /// The last write failed, and may have left half a line.
    has_failed: bool,
}

impl Output {
    /// Begins a new file if the present one has been moved away. If that cannot be done, lines go on to the old one.
    fn write(&mut self, lines: &str) {
        let identity = |own: fs::Metadata| (own.dev(), own.ino());
        if fs::metadata(&self.path).map(identity).ok() != self.file.metadata().map(identity).ok()
            && let Ok(file) = append_to(&self.path)
        {
            self.file = file;
        }
        let start = if self.has_failed { "\n" } else { "" };
        let failure = self.file.write_all(start.as_bytes()).and_then(|()| self.file.write_all(lines.as_bytes())).err();
        if let Some(error) = failure.as_ref().filter(|_| !self.has_failed) {
            tracing::warn!("the audit log {} is losing lines: {error}", self.path.display());
        }
        self.has_failed = failure.is_some();
    }
}

#[derive(Debug, Default)]
struct Queue {
    lines: String,
    is_writing: bool,
}

/// A thread of its own writes the file, so that no disk can hold a request up. What is lost is counted.
#[derive(Debug, Default)]
pub struct AuditLog {
    queue: Mutex<Queue>,
    changed: Condvar,
    lost: Counters,
}

impl AuditLog {
    pub fn open(path: &Path) -> Result<Arc<Self>> {
        let unwritable = |error| Error::from(error).within(format!("cannot write the audit log {}", path.display()));
        let output = Output { path: path.to_owned(), file: append_to(path).map_err(unwritable)?, has_failed: false };
        let log = Arc::<Self>::default();
        let own = log.clone();
        thread::Builder::new().name("audit".to_owned()).spawn(move || own.keep_writing(output))?;
        Ok(log)
    }

    pub fn report_to(&self, metrics: &Metrics) {
        self.lost.add(Vec::new(), 0);
        metrics.add_counters("audit_lines_lost", "Lines that could not be written to the audit log", &self.lost);
    }

    pub fn write(&self, entry: &Entry) {
        let (line, mut queue) = (line(entry, SystemTime::now()), self.queue.lock());
        if queue.lines.len() >= MAX_WAITING_BYTES {
            return self.lost.add(Vec::new(), 1);
        }
        queue.lines += &line;
        self.changed.notify_all();
    }

    /// For a service that is stopping.
    pub fn flush(&self) {
        self.changed.wait_while_for(
            &mut self.queue.lock(),
            |queue| queue.is_writing || !queue.lines.is_empty(),
            LONGEST_FLUSH,
        );
    }

    fn keep_writing(&self, mut output: Output) {
        loop {
            self.changed.wait_while(&mut self.queue.lock(), |queue| queue.lines.is_empty());
            let Queue { lines, .. } =
                std::mem::replace(&mut *self.queue.lock(), Queue { lines: String::new(), is_writing: true });
            output.write(&lines);
            if output.has_failed {
                self.lost.add(Vec::new(), lines.lines().count() as u64);
            }
            self.queue.lock().is_writing = false;
            self.changed.notify_all();
            thread::sleep(GATHERING);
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

    fn lost_lines(log: &AuditLog) -> u64 {
        let metrics = Metrics::default();
        log.report_to(&metrics);
        let text = metrics.render();
        text.lines().find_map(|line| line.strip_prefix("restripe_audit_lines_lost_total{} ")).unwrap().parse().unwrap()
    }

    #[test]
    fn a_full_disk_is_counted() {
        let log = AuditLog::open("/dev/full".as_ref()).unwrap();
        log.write(&Entry::default());
        (0..60).for_each(|_| log.flush());
        assert_eq!(lost_lines(&log), 1);
    }

    #[test]
    fn a_disk_that_takes_nothing_holds_nobody_up_and_costs_bounded_memory() {
        let (log, entry) = (AuditLog::default(), Entry { request_id: "x".repeat(1 << 20), ..Entry::default() });
        (0..18).for_each(|_| log.write(&entry));
        assert_eq!(lost_lines(&log), 2);
    }
}
