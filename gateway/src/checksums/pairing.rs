//! Lets two uploads that are under way together hash their next pieces in one go, for about the price of one.

use bytes::Bytes;
use parking_lot::Mutex;
use restripe_common::Md5;
use tokio::sync::oneshot;

/// Pieces are cut to this, so that most pairs are of one length.
const PIECE_BYTES: usize = 128 << 10;
/// A shorter one is not worth a turn of the scheduler.
const LEAST_BYTES: usize = 16 << 10;

struct Offer {
    serial: u64,
    hash: Md5,
    piece: Bytes,
    hashed: oneshot::Sender<Md5>,
}

/// The piece that waits for a partner, and the number of pieces so far.
static WAITING: Mutex<(Option<Offer>, u64)> = Mutex::new((None, 0));

/// It waits only for the tasks that are ready to run, so a slow sender holds up no other.
pub async fn update(hash: &mut Md5, bytes: &Bytes) {
    for piece in bytes.chunks(PIECE_BYTES) {
        match piece.len() < LEAST_BYTES {
            true => hash.update(piece),
            false => update_in_a_pair(hash, bytes.slice_ref(piece)).await,
        }
    }
}

async fn update_in_a_pair(hash: &mut Md5, piece: Bytes) {
    let (hashed, result) = oneshot::channel();
    let (partner, serial) = {
        let (waiting, serial) = &mut *WAITING.lock();
        let partner = waiting.take();
        *serial += 1;
        *waiting = partner.is_none().then(|| Offer { serial: *serial, hash: *hash, piece: piece.clone(), hashed });
        (partner, *serial)
    };
    if let Some(mut partner) = partner {
        Md5::update_both([hash, &mut partner.hash], [&piece, &partner.piece]);
        partner.hashed.send(partner.hash).ok();
        return;
    }
    tokio::task::yield_now().await;
    // Taking the offer back drops its sender.
    drop(WAITING.lock().0.take_if(|offer| offer.serial == serial));
    match result.await {
        Ok(updated) => *hash = updated,
        Err(_) => hash.update(&piece),
    }
}

#[cfg(test)]
mod tests {
    use futures::future::try_join_all;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn streams_that_are_hashed_together_get_their_own_digests() {
        let hash = async |stream: usize| {
            let bytes = Bytes::from_iter((0..100_003 * stream).map(|at| (at % (200 + stream)) as u8));
            let [mut paired, mut alone] = [Md5::default(); 2];
            for _ in 0..3 {
                update(&mut paired, &bytes).await;
                alone.update(&bytes);
            }
            assert_eq!(paired.finish(), alone.finish());
        };
        try_join_all((0..7).map(|stream| tokio::spawn(hash(stream)))).await.unwrap();
    }
}
