//! A bit flips in the name of a catalog record, and an operator has that mended.

use std::time::Duration;

use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use redb::TableDefinition;

use crate::{
    cluster::{COORDINATOR, Cluster},
    inspector::entries,
    machine::{Fault, Verdict},
    user::{User, eventually},
};

impl Cluster {
    /// Of the object's own record.
    pub fn rot_a_name(&mut self, key: &str, rng: &mut StdRng) {
        let name = format!("object/{key}").into_bytes();
        let mut rotten = name.clone();
        // Mostly in the key, where the record stays in its table.
        let at = *[rng.random_range(0..name.len()), name.len() - key.len()].choose(rng).unwrap();
        rotten[at] ^= 1 << rng.random_range(4..8);
        self.world.note(format!("{:?} {key} is renamed {}", self.sim.elapsed(), rotten.escape_ascii()));
        self.world.model.lock().hide(key);
        if self.world.setup.has_etcd {
            return self.world.etcd.lock().store.rename(&name, rotten);
        }
        self.inflict(COORDINATOR, Fault::PowerCut, Duration::from_millis(100));
        let drive = &self.world.drives[COORDINATOR];
        drive.set_access(Default::default());
        drive.fail_syncs(0);
        let database = redb::Database::builder().create_with_backend(drive.mount().catalog_file()).unwrap();
        let writing = database.begin_write().unwrap();
        let mut table = writing.open_table(TableDefinition::<&[u8], (u64, &[u8])>::new("entries")).unwrap();
        let (revision, value) =
            table.remove(&name[..]).unwrap().map(|old| (old.value().0, old.value().1.to_vec())).unwrap();
        table.insert(&rotten[..], (revision, &value[..])).unwrap();
        drop(table);
        writing.commit().unwrap();
    }
}

impl User {
    /// Lets upkeep do its worst first.
    pub async fn mend(&self) -> Verdict {
        let world = &self.machine.world;
        self.wait_for_calm().await?;
        self.finish(self.client.gc_purge()).await.ok();
        self.finish(self.client.gc_unknown()).await.ok();
        let is_mended = async || {
            let outcome = self.client.recover_catalog(Default::default()).await;
            self.machine.note(format!("mend: {outcome:?}"));
            entries(world, b"").iter().all(|entry| restripe_coordinator::record::fits(&entry.key, &entry.value))
        };
        eventually("the record is mended", is_mended).await?;
        world.model.lock().mend();
        Ok(())
    }
}
