//! What an operator does to the catalog and the nodes.

use std::{cell::Cell, rc::Rc, time::Duration};

use futures::{TryStreamExt, stream};
use prost::Message;
use rand::Rng;
use restripe_client::{Error, RecoverOptions, internal::Session};
use restripe_coordinator::record;
use restripe_model::copies::BackupReader;
use restripe_proto::v1;
use restripe_transfer::{call, rpc::CoordinatorClient};

use crate::{
    cluster::{COORDINATOR, Cluster, NODES, SPARE, coordinator},
    disk::Access,
    etcd::Store,
    inspector::{paths_in, records},
    machine::{Fault, Machine},
    user::{User, eventually},
};

/// A damaged file has no twin to vouch for it, or an old catalog began an epoch before the nodes with the copies answered.
const CALL_FOR_FORCE: [&str; 2] = ["may be in a damaged file", "may hold what the nodes' copy lacks"];

#[derive(Clone)]
pub struct Backup {
    /// On the model's clock.
    began: u64,
    file: Vec<u8>,
}

/// A copy of etcd's data, and when on the model's clock it was made.
pub struct EtcdCopy(Store, u64);

impl User {
    pub async fn back_up(&self) -> Result<(), Error> {
        let began = self.machine.world.model.lock().tick();
        let chunks = call!(self.client, snapshot, v1::Empty {}).await?;
        let file = chunks.map_ok(|chunk| chunk.data.to_vec()).try_concat().await?;
        let mut decoder = BackupReader::default();
        decoder.feed(&file).and_then(|_| decoder.finish())?;
        *self.machine.world.backup.lock() = Some(Backup { began, file });
        Ok(())
    }

    async fn restore(&self, client: &Session, backup: &Backup) -> Result<(), Error> {
        let chunks = vec![v1::Chunk { data: backup.file.clone().into(), force: false }];
        let restore =
            async |mut coordinator: CoordinatorClient, chunks| coordinator.restore(stream::iter(chunks)).await;
        let outcome = client.coordinators().call(chunks, restore).await;
        self.machine.note(format!("restore: {outcome:?}"));
        match outcome {
            Err(error) if self.starts_afresh(&error) => Err(error),
            // An earlier try has worked, and its answer was lost.
            Err(error) if error.to_string().contains("holds objects") => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    pub async fn recover(&self) -> Result<(), Error> {
        let mut options = RecoverOptions::default();
        loop {
            let outcome = self.client.recover_catalog(options).await;
            self.machine.note(format!("recover: {outcome:?}"));
            match outcome {
                Ok(recovered) => assert!(recovered.complete || options.force),
                Err(error) if self.starts_afresh(&error) => return Err(error),
                Err(error) if CALL_FOR_FORCE.iter().any(|text| error.to_string().contains(text)) && !options.force => {
                    options.force = true;
                    continue;
                }
                // An earlier try has worked and its answer was lost, or the catalog lacked nothing.
                Err(_) if self.is_served_to_all().await => {}
                Err(error) => return Err(error),
            }
            self.machine.world.model.lock().recover();
            return Ok(());
        }
    }

    /// An empty coordinator that no node has called takes itself for a new cluster, and may have been given settings.
    fn starts_afresh(&self, error: &Error) -> bool {
        let is_advised = error.to_string().contains("of another cluster");
        self.machine.world.sprung.lock().extend(is_advised.then(|| (COORDINATOR.to_owned(), Fault::EmptyCatalog)));
        is_advised
    }

    async fn is_served_to_all(&self) -> bool {
        let status = self.client.status().await;
        status.is_ok_and(|status| status.nodes.iter().filter(|node| node.up).count() == NODES)
            && self.client.buckets().await.is_ok()
    }

    /// Gives up whatever `status` says that the catalog lacks.
    pub async fn keep_the_catalog(&self) -> Result<(), Error> {
        let epochs = self.client.status().await?.lacking_epochs;
        if epochs.is_empty() {
            return Ok(());
        }
        let outcome = self.client.give_up_epochs(&epochs).await;
        self.machine.note(format!("give up {epochs:?}: {outcome:?}"));
        outcome
    }

    /// Drains a node, and gives it back to the cluster unless it has been removed.
    pub async fn drain_and_undo(&self, address: &str) {
        self.finish(self.client.drain(address, None)).await.ok();
        self.client.undrain(address).await.ok();
    }
}

impl Cluster {
    pub fn lose_the_catalog(&mut self) {
        let world = self.world.clone();
        world.note(format!("{:?} the catalog is lost", self.sim.elapsed()));
        world.model.lock().lose_the_catalog();
        world.setup.coordinators().iter().for_each(|name| self.inflict(name, Fault::Kill, Duration::from_millis(100)));
        world.etcd.lock().store = Store::default();
        world.drives[COORDINATOR].erase();
        world.drives[COORDINATOR].set_access(Access::Writable);
    }

    /// Starts an operator who keeps trying, and returns that one's name.
    pub fn recover_the_catalog(&mut self) -> String {
        self.spawn(async |user| {
            while user.machine.world.model.lock().is_catalog_lost() && user.recover().await.is_err() {
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        })
    }

    /// Loses the catalog, and starts an operator who restores the latest backup and repairs. Returns that one's name.
    pub fn restore_the_backup(&mut self) -> String {
        let (world, backup) = (self.world.clone(), self.world.backup.lock().clone().unwrap());
        self.lose_the_catalog();
        for entry in
            BackupReader::default().feed(&backup.file).unwrap().iter().filter(|entry| entry.key.starts_with(b"group/"))
        {
            let group = v1::Group::decode(&*record::body(&entry.key, &entry.value).unwrap()).unwrap();
            world.outdated.lock().extend(paths_in(&group));
        }
        let is_restored = Rc::new(Cell::new(false));
        self.spawn(move |user| {
            let (backup, is_restored) = (backup.clone(), is_restored.clone());
            async move {
                while !is_restored.get() && user.restore(&user.client, &backup).await.is_err() {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                if !is_restored.replace(true) {
                    user.machine.world.model.lock().restore(backup.began);
                }
                user.finish(user.client.repair(None)).await.ok();
            }
        })
    }

    /// The coordinator's machine goes back to `image`.
    pub fn revert_the_folder(&mut self, image: &[u8]) {
        self.world.note(format!("{:?} the folder is reverted", self.sim.elapsed()));
        self.world.model.lock().lose_the_catalog();
        self.inflict(COORDINATOR, Fault::Kill, Duration::from_millis(100));
        self.world.drives[COORDINATOR].revert_to(image);
        self.world.drives[COORDINATOR].set_access(Access::Writable);
    }

    /// Restores the latest backup on a spare machine, which is switched off a little later. Returns whether it worked.
    pub fn drill(&mut self) -> bool {
        let machine = Machine { name: SPARE.to_owned(), world: self.world.clone() };
        self.sim.host(SPARE, move || coordinator(machine.clone()));
        let restore = async |user: User| {
            let spare = Session::new(user.machine.dialer(), &format!("{SPARE}:1")).unwrap();
            let backup = user.machine.world.backup.lock().clone().unwrap();
            user.restore(&spare, &backup).await.is_ok()
        };
        self.run_for(Duration::from_millis(200));
        let has_worked = self.act(restore) == Some(true);
        self.run_for(Duration::from_secs(3));
        self.world.drives[SPARE].unmount();
        self.sim.crash(SPARE);
        has_worked
    }

    /// Starts an operator who keeps the catalog that the coordinators have, and returns that one's name.
    pub fn keep_the_catalog(&mut self) -> String {
        self.spawn(async |user| {
            let is_kept = async || user.keep_the_catalog().await.is_ok() && user.is_served_to_all().await;
            user.machine.world.judge(eventually("the catalog is served", is_kept).await);
        })
    }

    pub fn copy_etcd(&self) -> EtcdCopy {
        EtcdCopy(self.world.etcd.lock().store.clone(), self.world.model.lock().tick())
    }

    /// etcd goes back to an earlier copy, under running coordinators.
    pub fn roll_etcd_back(&self, EtcdCopy(mut store, made): EtcdCopy) {
        self.world.note(format!("{:?} etcd is rolled back", self.sim.elapsed()));
        // Other programs may have written since, or the operator have bumped the revision.
        store.revision += 10_000 * u64::from(self.world.rng.lock().random::<bool>() && !store.is_postgres);
        self.world.etcd.lock().restart_with(store);
        self.world.outdated.lock().extend(records(&self.world, b"group/").iter().flat_map(paths_in));
        self.world.model.lock().restore(made);
    }
}
