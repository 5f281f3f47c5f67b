//! Takes in a request's XML or JSON body, within a budget that all requests share.

use tokio::sync::Semaphore;

use crate::{
    checksums::Digests,
    errors::{S3Result, s3_error},
    gateway::Gateway,
    request::Request,
    xml::{self, Element, Schema},
};

/// A thousand of the longest keys, or ten thousand parts with their checksums.
const MAX_BYTES: usize = 4 << 20;
/// Each body may take this much. What larger ones take beyond it comes out of the budget.
const OWN_BYTES: usize = 64 << 10;
/// A share is taken as the bytes arrive, and nobody waits for one. It is kept until the request ends, so it pays first
/// for the body, and then for what was made of that, which is about as large.
static BUDGET: Semaphore = Semaphore::const_new(64 << 20);

impl Gateway {
    pub(super) async fn read_document(&self, request: &Request) -> S3Result<Vec<u8>> {
        let (mut payload, mut body, mut paid_bytes) = (request.take_payload(), Vec::new(), OWN_BYTES);
        while let Some(piece) = payload.next().await? {
            if body.len() + piece.len() > MAX_BYTES {
                return Err(s3_error!(MaxMessageLengthExceeded, "an XML body may have 4 MiB"));
            }
            while body.len() + piece.len() > paid_bytes {
                let share = BUDGET.try_acquire_many(OWN_BYTES as u32);
                let share = share.map_err(|_| s3_error!(SlowDown, "too many large XML bodies are on their way"))?;
                request.shares.lock().push(share);
                paid_bytes += OWN_BYTES;
            }
            body.extend_from_slice(&piece);
        }
        self.confirm(request).await?;
        Digests::check_document(&request.head, &body, &payload.trailers)?;
        Ok(body)
    }

    /// Gives `take` each child of the body's root. False if there is no body.
    pub(super) async fn read_xml_if_any(
        &self,
        request: &Request,
        schema: &Schema,
        take: impl FnMut(&Element) -> S3Result<()>,
    ) -> S3Result<bool> {
        let body = self.read_document(request).await?;
        if body.is_empty() { Ok(false) } else { xml::read(&body, schema, take).map(|()| true) }
    }

    pub(super) async fn read_xml(
        &self,
        request: &Request,
        schema: &Schema,
        take: impl FnMut(&Element) -> S3Result<()>,
    ) -> S3Result<()> {
        let has_body = self.read_xml_if_any(request, schema, take).await?;
        has_body.then_some(()).ok_or_else(|| xml::malformed("the request needs a body"))
    }
}
