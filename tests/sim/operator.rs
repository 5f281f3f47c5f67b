//! What an operator does to the catalog and the nodes.

use std::time::Duration;

use futures::{TryStreamExt, stream};
use prost::Message;
use restripe_client::Error;
use restripe_coordinator::record;
use restripe_model::backup::Decoder;
use restripe_proto::v1;
use restripe_rpc::call;

use crate::{
    cluster::{COORDINATOR, Cluster},
    disk::Access,
    etcd::Store,
    inspector::{paths_in, records},
    machine::Fault,
    user::User,
};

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
        let chunks = call!(self.client, backup, v1::Empty {}).await?;
        let file = chunks.map_ok(|chunk| chunk.data.to_vec()).try_concat().await?;
        let mut decoder = Decoder::default();
        decoder.feed(&file).and_then(|_| decoder.finish())?;
        *self.machine.world.backup.lock() = Some(Backup { began, file });
        Ok(())
    }

    async fn restore(&self, backup: &Backup) -> Result<(), Error> {
        let chunks = vec![v1::Chunk { data: backup.file.clone().into() }];
        let restore = async |mut coordinator: restripe_rpc::CoordinatorClient, chunks| {
            coordinator.restore(stream::iter(chunks)).await
        };
        let outcome = self.client.coordinators().call(chunks, restore).await;
        self.machine.note(format!("restore: {outcome:?}"));
        match outcome {
            // An earlier try has worked, and its answer was lost.
            Err(error) if error.to_string().contains("holds objects") => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    pub async fn recover(&self) -> Result<(), Error> {
        let outcome = self.client.recover_catalog(Default::default()).await;
        self.machine.note(format!("recover: {outcome:?}"));
        match outcome {
            Ok(recovered) => assert!(recovered.complete),
            // An earlier try has worked, and its answer was lost.
            Err(error)
                if ["holds objects", "nothing to recover"].iter().any(|text| error.to_string().contains(text)) => {}
            Err(error) => return Err(error),
        }
        self.machine.world.model.lock().recover();
        Ok(())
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
            Decoder::default().feed(&backup.file).unwrap().iter().filter(|entry| entry.key.starts_with(b"group/"))
        {
            let group = v1::Group::decode(&*record::body(&entry.key, &entry.value).unwrap()).unwrap();
            world.outdated.lock().extend(paths_in(&group));
        }
        let is_restored = std::rc::Rc::new(std::cell::Cell::new(false));
        self.spawn(move |user| {
            let (backup, is_restored) = (backup.clone(), is_restored.clone());
            async move {
                while !is_restored.get() && user.restore(&backup).await.is_err() {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                if !is_restored.replace(true) {
                    user.machine.world.model.lock().restore(backup.began);
                }
                user.finish(user.client.repair(None)).await.ok();
            }
        })
    }

    pub fn copy_etcd(&self) -> EtcdCopy {
        EtcdCopy(self.world.etcd.lock().store.clone(), self.world.model.lock().tick())
    }

    /// etcd goes back to an earlier copy, under running coordinators.
    pub fn roll_etcd_back(&self, EtcdCopy(store, made): EtcdCopy) {
        self.world.note(format!("{:?} etcd is rolled back", self.sim.elapsed()));
        self.world.etcd.lock().store = store;
        self.world.outdated.lock().extend(records(&self.world, b"group/").iter().flat_map(paths_in));
        self.world.model.lock().restore(made);
    }
}
