//! Reads a snapshot or a log through, to learn how far it is sound.

use bytes::Bytes;
use restripe_common::{Error, Result};
use restripe_proto::v1::{self, CopyFrame, copy_frame::Quorum};
use restripe_replication::{File, FileName};

use super::frames::{self, Decoder};

/// What a file holds, apart from the records. The last frame to give each field counts.
#[derive(Default)]
pub struct Summary {
    pub file: File,
    /// The revision that a log goes on from, and the one that each of its frames reaches. A snapshot reaches one.
    pub after: u64,
    pub stops: Vec<u64>,
    /// Absent in the files of earlier releases.
    pub history: Option<v1::History>,
    pub quorum: Option<Quorum>,
    pub written_ms: Option<u64>,
    pub is_periodic: bool,
    /// Why it cannot be read to its end.
    pub problem: Option<Error>,
}

pub struct Summariser {
    decoder: Decoder,
    /// Only the last frame of a snapshot needs to be unpacked.
    last: Option<Bytes>,
    summary: Summary,
}

impl Summariser {
    pub fn new(name: FileName) -> Self {
        let summary = Summary { file: File { name, ..File::default() }, ..Summary::default() };
        Self { decoder: Decoder::default(), last: None, summary }
    }

    pub fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        self.decoder.feed(bytes);
        while let Some(body) = self.decoder.next_body()? {
            match self.summary.file.name.is_snapshot {
                true => self.last = Some(body),
                false => self.note(frames::unpack(&body)?),
            }
        }
        Ok(())
    }

    fn note(&mut self, CopyFrame { after, revision, history, quorum, taken_ms, written_ms, .. }: CopyFrame) {
        let summary = &mut self.summary;
        summary.after = if summary.stops.is_empty() { after } else { summary.after };
        summary.stops.push(revision);
        (summary.history, summary.quorum) = (history.or(summary.history.take()), quorum.or(summary.quorum.take()));
        (summary.written_ms, summary.is_periodic) = (written_ms.or(taken_ms), taken_ms.is_some());
        summary.file.revision = revision;
    }

    /// `reading` is how the feeding ended.
    pub fn finish(mut self, mut reading: Result<()>) -> Summary {
        if self.summary.file.name.is_snapshot && reading.is_ok() {
            let last = self.last.take().map(|body| frames::unpack(&body)).transpose();
            let last = last.map(|last| last.filter(frames::ends_snapshot).filter(|_| self.decoder.is_empty()));
            reading =
                last.and_then(|last| last.ok_or_else(|| Error::damaged("it is cut short"))).map(|last| self.note(last));
        }
        Summary {
            file: File { is_damaged: reading.is_err(), ..self.summary.file },
            problem: reading.err(),
            ..self.summary
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_with_any_byte_changed_or_cut_off_is_damaged() {
        let last = CopyFrame { revision: 9, quorum: Some(Quorum::default()), ..Default::default() };
        let first = CopyFrame { writes: vec![Default::default()], ..Default::default() };
        let file = [frames::encode(&frames::deflated(&first), 0), frames::encode(&frames::deflated(&last), 1)].concat();
        let read = |bytes: &[u8]| {
            let mut summariser = Summariser::new(FileName { is_snapshot: true, ..FileName::default() });
            let reading = summariser.feed(bytes);
            let Summary { file, stops, .. } = summariser.finish(reading);
            (file.is_damaged, stops)
        };
        assert_eq!(read(&file), (false, vec![9]));
        for place in 0..file.len() {
            let mut flipped = file.clone();
            flipped[place] ^= 4;
            assert_eq!([read(&flipped), read(&file[..place])], [(true, vec![]), (true, vec![])], "byte {place}");
        }
    }
}
