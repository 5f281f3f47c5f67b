//! The types of `restripe-replication`, as they are sent and stored.

use restripe_proto::v1;
use restripe_replication::{File, FileName, History, Position};

/// A value and its message.
pub trait Wire {
    type Message;

    fn message(&self) -> Self::Message;
    fn parse(message: &Self::Message) -> Self;
}

impl Wire for Position {
    type Message = v1::CatalogPosition;

    fn message(&self) -> v1::CatalogPosition {
        v1::CatalogPosition { epoch: self.epoch, revision: self.revision }
    }

    fn parse(&v1::CatalogPosition { epoch, revision }: &v1::CatalogPosition) -> Self {
        Self { epoch, revision }
    }
}

impl Wire for FileName {
    type Message = v1::CopyFile;

    fn message(&self) -> v1::CopyFile {
        let Self { epoch, generation, is_snapshot } = *self;
        v1::CopyFile { epoch, generation, is_snapshot, ..Default::default() }
    }

    fn parse(&v1::CopyFile { epoch, generation, is_snapshot, .. }: &v1::CopyFile) -> Self {
        Self { epoch, generation, is_snapshot }
    }
}

impl Wire for File {
    type Message = v1::CopyFile;

    fn message(&self) -> v1::CopyFile {
        v1::CopyFile { revision: self.revision, is_damaged: self.is_damaged, ..self.name.message() }
    }

    fn parse(file: &v1::CopyFile) -> Self {
        Self { name: FileName::parse(file), revision: file.revision, is_damaged: file.is_damaged }
    }
}

impl Wire for History {
    type Message = v1::History;

    fn message(&self) -> v1::History {
        let Self { reached, is_open, origin, horizon, lacks, given_up } = self.clone();
        let (epochs, revisions) = reached.into_iter().unzip();
        v1::History { epochs, revisions, is_open, origin, horizon, lacks, given_up: given_up.into_iter().collect() }
    }

    fn parse(history: &v1::History) -> Self {
        let v1::History { epochs, revisions, is_open, origin, horizon, lacks, given_up } = history.clone();
        let (reached, given_up) = (epochs.into_iter().zip(revisions).collect(), given_up.into_iter().collect());
        Self { reached, is_open, origin, horizon, lacks, given_up }
    }
}

/// The history in a cluster's record of any release.
pub fn history_in(record: &v1::ClusterRecord) -> History {
    record.history.as_ref().map_or_else(|| History::beginning_with(record.epoch), History::parse)
}
