//! Stores a batch of small objects in one call, with their bytes in the catalog.

use std::{sync::Arc, time::Duration};

use prost::Message;
use restripe_common::Reason;
use restripe_model::{ContentId, limits};
use restripe_proto::v1;
use restripe_transfer::call;
use tokio::time::Instant;

use super::queue::{SmallPut, Way};
use crate::{Client, Result, objects::outcome};

/// After a coordinator has declined, it is not asked for this long.
const REST: Duration = Duration::from_secs(1);

/// None if they have to go into shards.
pub async fn store(client: &Client, puts: &[Arc<SmallPut>]) -> Result<Option<Vec<Result<v1::Object>>>> {
    let is_resting = client.shared.inline_declined.lock().is_some_and(|since| since.elapsed() < REST);
    let Some(request) = (!is_resting).then(|| request(client, puts)).flatten() else { return Ok(None) };
    match call!(client, put_inline, request).await {
        Err(error) if matches!(error.reason(), Some(Reason::NotInline | Reason::UnknownCall)) => {
            *client.shared.inline_declined.lock() = Some(Instant::now());
            Ok(None)
        }
        answer => Ok(Some(answer?.outcomes.into_iter().map(outcome).collect())),
    }
}

fn request(client: &Client, puts: &[Arc<SmallPut>]) -> Option<v1::PutInlineRequest> {
    let size_bytes: usize = puts.iter().map(|put| put.bytes.len()).sum();
    if size_bytes > limits::MAX_INLINE_PACK_BYTES || puts.iter().any(|put| put.way != Way::Quickest) {
        return None;
    }
    let (first, mut data, mut members) = (puts.first()?, Vec::with_capacity(size_bytes), Vec::new());
    for put in puts {
        members.push(put.member(data.len() as u64));
        data.extend_from_slice(&put.bytes);
    }
    let pack = ContentId::random(client.platform()).to_vec();
    let request = v1::PutInlineRequest {
        begin: Some(first.begin_pack()),
        commit: Some(v1::CommitPackRequest { pack, size_bytes: size_bytes as u64, members, seal: None }),
        data: data.into(),
        bucket: first.bucket().unwrap_or_default().to_owned(),
    };
    (request.encoded_len() <= limits::MAX_INLINE_PACK_BYTES).then_some(request)
}
