//! A real etcd on loopback. It is a failure for `etcd` to be missing.

use std::{net::TcpStream, process::Command, thread::sleep, time::Duration};

use tempfile::TempDir;

use super::{Process, free_address};

pub struct Etcd {
    pub members: Vec<Process>,
    /// The client addresses, separated by commas.
    pub addresses: String,
    _folder: TempDir,
}

impl Etcd {
    /// With a `--cert-file` among `more_flags`, clients must use TLS.
    pub fn start(count: usize, more_flags: &[String]) -> Self {
        let scheme = if more_flags.iter().any(|flag| flag == "--cert-file") { "https" } else { "http" };
        let folder = tempfile::tempdir().unwrap();
        let addresses: Vec<[String; 2]> = (0..count).map(|_| [free_address(), free_address()]).collect();
        let peers: Vec<_> = addresses.iter().enumerate().map(|(i, [_, peer])| format!("m{i}=http://{peer}")).collect();
        let mut members = Vec::new();
        for (index, [client, peer]) in addresses.iter().enumerate() {
            let flags = format!(
                "--name m{index} --data-dir m{index} --initial-cluster {} \
                 --listen-client-urls {scheme}://{client} --advertise-client-urls {scheme}://{client} \
                 --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer}",
                peers.join(",")
            );
            let mut command = Command::new("etcd");
            command.args(flags.split_whitespace()).args(more_flags).current_dir(&folder);
            members.push(Process::new(command, &folder.path().join(format!("etcd-{index}.log"))));
            members[index].spawn();
        }
        let listens = |client: &str| {
            sleep(Duration::from_millis(50));
            TcpStream::connect(client).is_ok()
        };
        assert!(addresses.iter().all(|[client, _]| (0..600).any(|_| listens(client))), "etcd did not start");
        let addresses = addresses.into_iter().map(|[client, _]| client).collect::<Vec<_>>().join(",");
        Self { members, addresses, _folder: folder }
    }
}
