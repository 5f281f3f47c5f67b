//! Multipart uploads. [`Client::stage_stream`] stores their parts.

use restripe_model::{ContentId, Object, ObjectSpec, Part, Precondition, Upload, UploadName};
use restripe_proto::v1::{self, assemble_request::Choice};
use restripe_rpc::call;

use crate::{Client, Result};

#[doc(hidden)]
impl Client {
    pub async fn begin_upload(&self, spec: &ObjectSpec) -> Result<Upload> {
        Upload::parse(call!(self, begin_upload, spec.message()).await?)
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

    /// Makes an object of these parts, and ends the upload.
    pub async fn assemble(
        &self,
        name: &UploadName,
        parts: &[Part],
        etag: String,
        when: Precondition,
    ) -> Result<Object> {
        let parts =
            parts.iter().map(|part| Choice { number: part.number, content: part.object.content.to_vec() }).collect();
        let request = v1::AssembleRequest { upload: Some(name.message()), parts, etag, replaces: when.message() };
        Object::parse(call!(self, assemble, request).await?)
    }

    pub async fn abort_upload(&self, name: &UploadName) -> Result<()> {
        call!(self, abort_upload, name.message()).await.map(drop)
    }
}
