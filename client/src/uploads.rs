//! Multipart uploads. [`Session::stage_stream`] stores their parts.

use restripe_model::{Commit, ContentId, ListedPart, Object, ObjectSpec, Part, Upload, UploadName};
use restripe_proto::v1::{self, assemble_request::Choice};
use restripe_transfer::call;

use crate::{
    Result,
    client::Session,
    encryption::{ObjectKey, Protection, needs_encryption},
};

#[doc(hidden)]
impl Session {
    pub async fn begin_upload(&self, spec: &ObjectSpec, protection: &Protection) -> Result<Upload> {
        let begin = async |key: Option<ObjectKey>| {
            let spec = ObjectSpec { encryption: key.map(|key| key.record()), ..spec.clone() };
            Upload::parse(call!(self, begin_upload, spec.message()).await?)
        };
        let begun = begin(self.new_key(&spec.key, protection).await?).await;
        if needs_encryption(&begun) { begin(Some(self.key_for_bucket(&spec.key).await?)).await } else { begun }
    }

    /// More than `count` uploads, if there are so many. With no id, every upload of the key `after` is passed over.
    pub async fn uploads(&self, prefix: &str, after: (&str, Option<ContentId>), count: usize) -> Result<Vec<Upload>> {
        let mut after = v1::UploadName { key: after.0.to_owned(), id: after.1.map_or(Vec::new(), ContentId::to_vec) };
        let mut uploads = Vec::new();
        while uploads.len() <= count {
            let request = v1::ListUploadsRequest { prefix: prefix.to_owned(), after: Some(after) };
            let page = call!(self, list_uploads, request).await?.objects;
            let Some(last) = page.last() else { break };
            after = v1::UploadName { key: last.key.clone(), id: last.content.clone() };
            uploads.extend(page);
        }
        uploads.into_iter().map(Upload::parse).collect()
    }

    /// The upload, and more than `count` of its parts after number `after` if it has so many.
    pub async fn parts(&self, name: &UploadName, mut after: u32, count: usize) -> Result<(Upload, Vec<Part>)> {
        let mut parts = Vec::new();
        loop {
            let page = call!(self, list_parts, v1::PartName { upload: Some(name.message()), number: after }).await?;
            let last = page.parts.last().map(|last| last.number);
            parts.extend(page.parts.into_iter().map(Part::parse).collect::<Result<Vec<Part>>>()?);
            match last.filter(|_| parts.len() <= count) {
                Some(last) => after = last,
                None => return Ok((Upload::parse(page.upload.unwrap_or_default())?, parts)),
            }
        }
    }

    /// Makes an object of these parts, and ends the upload. Each part's attribute `checksum` goes into its part list.
    pub async fn assemble(&self, name: &UploadName, parts: &[Part], checksum: &str, commit: Commit) -> Result<Object> {
        let choice = |Part { number, object }: &Part| Choice {
            number: *number,
            content: object.content.to_vec(),
            checksum: object.attributes.get(checksum).cloned().unwrap_or_default(),
        };
        let request = v1::AssembleRequest {
            upload: Some(name.message()),
            parts: parts.iter().map(choice).collect(),
            etag: commit.etag.unwrap_or_default(),
            replaces: commit.precondition.message(),
            attributes: commit.attributes,
            only_adds: commit.only_adds,
            version: commit.version.to_vec(),
        };
        Object::parse(call!(self, assemble, request).await?)
    }

    /// The parts that a content was assembled from. Empty if no list was kept.
    pub async fn part_list(&self, content: ContentId) -> Result<Vec<ListedPart>> {
        let parts = call!(self, get_part_list, v1::Id { id: content.to_vec() }).await?.parts;
        parts.into_iter().map(ListedPart::parse).collect()
    }

    pub async fn abort_upload(&self, name: &UploadName) -> Result<()> {
        call!(self, abort_upload, name.message()).await.map(drop)
    }
}
