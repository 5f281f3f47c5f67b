use std::{fs, time::Duration};

use bytes::Bytes;
use futures::TryStreamExt;
use proptest::{prelude::*, test_runner::RngSeed};
use restripe_common::{ErrorKind, SystemPlatform};
use restripe_model::NodeId;
use restripe_proto::{
    checksum::BLOCK_BYTES,
    v1::{Slice, check_request::Depth, check_response::Block},
};
use restripe_transfer::Read;

use super::{checking::STALE_AFTER, reading::QUICK, *};
use crate::{DiskFile, Folder};

struct Fixture {
    folder: tempfile::TempDir,
    store: Arc<Store>,
}

fn open(folder: &std::path::Path, capacity_bytes: Option<u64>) -> Arc<Store> {
    let (platform, disk) = (Arc::new(SystemPlatform), Arc::new(Folder::open(folder).unwrap()));
    let identity = Arc::new(Identity::open(platform.clone(), disk.clone()).unwrap());
    Arc::new(Store::open(platform, disk, identity, capacity_bytes, &Metrics::default()).unwrap())
}

fn blank(alpha: usize, subsymbol_bytes: u64) -> Shard {
    Shard { id: ShardId::random(&SystemPlatform), node: NodeId::default(), alpha, subsymbol_bytes, digest: None }
}

fn subsymbol(index: usize, length: u64) -> Bytes {
    (0..length).map(|at| (at % 251) as u8 ^ index as u8).collect()
}

fn contents(shard: &Shard) -> Slice {
    Slice::new((0..shard.alpha).map(|index| subsymbol(index, shard.subsymbol_bytes)).collect())
}

impl Fixture {
    fn new(capacity_bytes: Option<u64>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { store: open(folder.path(), capacity_bytes), folder }
    }

    async fn write(&self, shard: Shard) -> Result<Shard> {
        let fingerprints = self.store.write(shard, Purpose::Put, stream::iter([Ok(contents(&shard))])).await?;
        Ok(Shard { digest: Some(fingerprints.digest()), ..shard })
    }

    fn file(&self, shard: &Shard) -> std::path::PathBuf {
        self.folder.path().join(path(shard.id, shard.size_bytes()))
    }

    fn file_count(&self) -> usize {
        [SHARDS, INCOMING].iter().map(|folder| fs::read_dir(self.folder.path().join(folder)).unwrap().count()).sum()
    }
}

/// The length of each read, and whether it was direct.
type Reads = Arc<Mutex<Vec<(usize, bool)>>>;

/// A file that notes its reads, and takes this long over each direct one.
struct Counted(fs::File, Reads, Duration);

impl Fixture {
    fn counted(&self, shard: &Shard, delay: Duration) -> (ShardFile, Reads) {
        let reads = Reads::default();
        let file = Counted(fs::File::open(self.file(shard)).unwrap(), reads.clone(), delay);
        (ShardFile::open(Box::new(file), shard.id).unwrap(), reads)
    }

    /// The reads of payload that it takes to serve `range` in slices of 256 KiB.
    async fn reads_for(&self, shard: Shard, range: std::ops::Range<u64>, delay: Duration) -> Vec<(usize, bool)> {
        let (file, reads) = self.counted(&shard, delay);
        self.store.slices(file, Read::whole(shard), range, 256 << 10).try_collect::<Vec<_>>().await.unwrap();
        reads.lock().iter().copied().filter(|&(length, _)| length >= BLOCK_BYTES).collect()
    }
}

impl DiskFile for Counted {
    fn read_at(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.1.lock().push((length, false));
        self.0.read_at(offset, length)
    }
    fn read_direct(&self, offset: u64, length: usize) -> io::Result<Bytes> {
        self.1.lock().push((length, true));
        std::thread::sleep(self.2);
        self.0.read_direct(offset, length)
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_at(offset, bytes)
    }
    fn length(&self) -> io::Result<u64> {
        self.0.length()
    }
    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
    fn age(&self) -> io::Result<Duration> {
        self.0.age()
    }
    fn mark_fresh(&self) -> io::Result<()> {
        self.0.mark_fresh()
    }
}

#[tokio::test]
async fn a_partial_read_touches_only_its_subsymbols() {
    let fixture = Fixture::new(None);
    let shard = fixture.write(blank(4, 100_000)).await.unwrap();
    let (file, reads) = fixture.counted(&shard, Duration::ZERO);
    assert_eq!(file.read(&[2], 0, 100_000).unwrap().pieces, [subsymbol(2, 100_000)]);
    assert!((100_000..101_200).contains(&reads.lock().iter().map(|read| read.0).sum::<usize>()));
}

#[tokio::test]
async fn a_slow_disk_is_asked_for_one_slice_at_a_time() {
    let fixture = Fixture::new(None);
    let shard = fixture.write(blank(1, 1 << 20)).await.unwrap();
    assert_eq!(fixture.reads_for(shard, 0..1 << 20, QUICK).await, [(256 << 10, true); 4]);
}

#[tokio::test]
async fn only_the_first_read_of_a_large_shards_bytes_skips_the_cache() {
    let (fixture, half) = (Fixture::new(None), 512 << 10);
    let (small, large) =
        (fixture.write(blank(1, half)).await.unwrap(), fixture.write(blank(1, 2 * half)).await.unwrap());
    for (shard, start, is_direct) in [(small, 0, false), (large, 0, true), (large, half, true), (large, 0, false)] {
        assert_eq!(fixture.reads_for(shard, start..start + half, Duration::ZERO).await, [(256 << 10, is_direct); 2]);
    }
}

#[tokio::test]
async fn large_shards_read_back_however_they_are_sliced() {
    let fixture = Fixture::new(None);
    for (alpha, length, written_blocks, read_blocks) in
        [(1, 2 << 20, 16, 16), (1, 2_500_001, 5, 7), (3, 700_001, 3, 16), (16, 70_001, 1, 2)]
    {
        let mut shard = blank(alpha, length);
        let whole = contents(&shard).pieces;
        let slices = |subsymbols: &[usize], start: usize, blocks: usize| {
            let slice = |at: usize| {
                let end = (at + blocks * BLOCK_BYTES).min(length as usize);
                Slice::new(subsymbols.iter().map(|&index| whole[index].slice(at..end)).collect())
            };
            Vec::from_iter((start..length as usize).step_by(blocks * BLOCK_BYTES).map(slice))
        };
        let all = Vec::from_iter(0..alpha);
        let written = stream::iter(slices(&all, 0, written_blocks)).map(Ok);
        shard.digest = Some(fixture.store.write(shard, Purpose::Put, written).await.unwrap().digest());
        let read = async |subsymbols: &[usize], start: usize| {
            let read = Read { shard, subsymbols: subsymbols.to_vec() };
            fixture
                .store
                .read(read, start as u64..length, read_blocks * BLOCK_BYTES)
                .await?
                .try_collect::<Vec<_>>()
                .await
        };
        for (subsymbols, start) in [(&all[..], 0), (&all[alpha - 1..], BLOCK_BYTES)] {
            assert!(read(subsymbols, start).await.unwrap() == slices(subsymbols, start, read_blocks), "α = {alpha}");
        }
        assert!(fixture.store.check(vec![shard], Depth::Contents).await.unwrap()[0].is_ok());

        let mut bytes = fs::read(fixture.file(&shard)).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        for length in [bytes.len(), bytes.len() - 5000] {
            fs::write(fixture.file(&shard), &bytes[..length]).unwrap();
            assert_eq!(read(&all, 0).await.unwrap_err().kind(), ErrorKind::Damaged);
            assert!(fixture.store.check(vec![shard], Depth::Header).await.unwrap()[0].is_err());
        }
    }
}

#[tokio::test]
async fn slices_that_never_end_do_not_pile_up() {
    let fixture = Fixture::new(None);
    for (shard, slice) in [(blank(1, 1 << 30), Slice::default()), (blank(1, 10), contents(&blank(1, 10)))] {
        let mut slices = stream::repeat(Ok(slice)).take(1000);
        let refusal = fixture.store.write(shard, Purpose::Put, &mut slices).await.unwrap_err();
        assert_eq!((refusal.kind(), fixture.file_count()), (ErrorKind::Invalid, 0));
        assert!(slices.count().await > 900);
    }
}

#[tokio::test]
async fn damage_fails_only_its_block_and_is_remembered_across_a_restart() {
    let fixture = Fixture::new(None);
    let shard = fixture.write(blank(2, 40_000)).await.unwrap();
    let mut bytes = fs::read(fixture.file(&shard)).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(fixture.file(&shard), bytes).unwrap();
    let read = async |subsymbol| {
        let slices = fixture.store.read(Read { shard, subsymbols: vec![subsymbol] }, 0..40_000, BLOCK_BYTES).await?;
        slices.try_collect::<Vec<_>>().await
    };
    assert_eq!(read(1).await.unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(read(0).await.unwrap().len(), 3);

    drop(fixture.store);
    let store = open(fixture.folder.path(), None);
    assert!(store.check(vec![shard], Depth::Presence).await.unwrap()[0].is_err());
    assert_eq!(store.health(false).await.unwrap().stored_bytes, 80_000);
}

#[tokio::test]
async fn a_failed_write_stores_nothing_and_gives_its_space_back() {
    let fixture = Fixture::new(Some(50_000));
    let shard = blank(1, 40_000);
    let mut flipped = contents(&shard);
    flipped.checksums[1] ^= 1;
    let cut_off = Err(Error::unreachable("gone"));
    for slices in
        [vec![], vec![Ok(contents(&blank(1, 16_384)))], vec![Ok(flipped)], vec![Ok(contents(&shard)), cut_off]]
    {
        assert!(fixture.store.write(shard, Purpose::Put, stream::iter(slices)).await.is_err());
        assert_eq!(fixture.file_count(), 0);
    }
    fixture.write(shard).await.unwrap();
    assert_eq!(fixture.write(blank(1, 40_000)).await.unwrap_err().kind(), ErrorKind::Full);
}

#[tokio::test]
async fn a_shard_is_written_once_and_never_after_its_deletion() {
    let fixture = Fixture::new(None);
    let (kept, late) = (fixture.write(blank(1, 9)).await.unwrap(), blank(1, 9));
    assert_eq!(fixture.write(kept).await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(fixture.store.delete(vec![(late.id, 9)], None).await.unwrap(), []);
    assert_eq!(fixture.write(late).await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(fixture.file_count(), 1);
}

#[tokio::test]
async fn a_shard_unseen_for_a_month_is_verified_by_a_header_check() {
    let fixture = Fixture::new(None);
    let shard = fixture.write(blank(1, 500)).await.unwrap();
    let file = fs::File::options().write(true).open(fixture.file(&shard)).unwrap();
    file.write_at(300, b"rot").unwrap();
    assert!(fixture.store.check(vec![shard], Depth::Header).await.unwrap()[0].is_ok());
    file.set_modified(std::time::SystemTime::now() - STALE_AFTER - Duration::from_secs(60)).unwrap();
    assert!(fixture.store.check(vec![shard], Depth::Header).await.unwrap()[0].is_err());
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name() {
    let fixture = Fixture::new(None);
    let shard = fixture.write(blank(1, 9)).await.unwrap();
    fs::File::options().write(true).open(fixture.file(&shard)).unwrap().write_at(8, &[2]).unwrap();
    let error = fixture.store.check(vec![shard], Depth::Header).await.unwrap().remove(0).unwrap_err().error;
    assert!(error.to_string().contains("format version 2"), "{error}");
}

#[tokio::test]
async fn a_caller_with_the_wrong_digest_or_shape_cannot_mark_a_shard_as_damaged() {
    let fixture = Fixture::new(None);
    let shard = fixture.write(blank(2, 500)).await.unwrap();
    for mistaken in [Shard { digest: Some(0), ..shard }, Shard { alpha: 1, subsymbol_bytes: 1000, ..shard }] {
        assert!(fixture.store.check(vec![mistaken], Depth::Contents).await.unwrap()[0].is_err());
        assert!(fixture.store.check(vec![shard], Depth::Presence).await.unwrap()[0].is_ok());
    }
}

#[tokio::test]
async fn a_false_mark_of_damage_is_cleared_and_real_damage_is_listed_by_block() {
    let fixture = Fixture::new(None);
    let (shard, file) = {
        let shard = fixture.write(blank(2, 40_000)).await.unwrap();
        (shard, fs::File::options().write(true).open(fixture.file(&shard)).unwrap())
    };
    fs::write(fixture.folder.path().join(format!("{DAMAGED}/{}", shard.id)), "").unwrap();
    drop(fixture.store);
    let store = open(fixture.folder.path(), None);
    let check = async |depth| store.check(vec![shard], depth).await.unwrap().remove(0);
    assert!(check(Depth::Presence).await.is_err());
    assert!(check(Depth::Header).await.is_ok() && check(Depth::Presence).await.is_ok());

    file.set_len(file.length().unwrap() - 20_000).unwrap();
    let last_two = [1, 2].map(|index| Block { subsymbol: 1, index });
    assert_eq!(check(Depth::Header).await.unwrap_err().bad_blocks, last_two);
}

#[tokio::test]
async fn a_delete_from_before_a_restore_is_refused() {
    let fixture = Fixture::new(None);
    let shard = fixture.write(blank(1, 9)).await.unwrap();
    fixture.store.identity.record_position(restripe_replication::Position { epoch: 5, revision: 1 }).await;
    assert!(fixture.store.delete(vec![(shard.id, 9)], Some(4)).await.is_err());
    assert_eq!(fixture.store.delete(vec![(shard.id, 9)], Some(5)).await.unwrap().len(), 1);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn only_the_exact_file_passes(alpha in 1usize..4, length in 1u64..300, place: prop::sample::Index, flip in 1u8..) {
        let (shard, scratch) = (blank(alpha, length), tempfile::NamedTempFile::new().unwrap());
        let mut draft = file::Draft::new(Box::new(scratch.reopen().unwrap()), shard);
        draft.append(&[contents(&shard)]).unwrap();
        draft.complete().unwrap();
        let mut bytes = fs::read(scratch.path()).unwrap();
        let passes = |bytes: &[u8]| {
            fs::write(scratch.path(), bytes).unwrap();
            check_file(Box::new(scratch.reopen().unwrap())).is_ok()
        };
        let place = place.index(bytes.len());
        prop_assert!(passes(&bytes) && !passes(&bytes[..place]) && !passes(&[&bytes[..], &[0]].concat()));
        bytes[place] ^= flip;
        prop_assert!(!passes(&bytes));
    }
}
