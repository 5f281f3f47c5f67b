//! Real servers of PostgreSQL that crash, fail over, fill up and ask for passwords.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    process::Command,
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use futures::future::join_all;
use restripe_client::{ErrorKind, internal::Session};
use rustix::process::Signal;
use tokio::{
    task::block_in_place,
    time::{sleep, timeout},
};

use crate::{
    mounts::{fill, mount},
    support::*,
};

async fn cluster_on(url: String) -> Cluster {
    Setup { nodes: 3, engine: Some(Engine::Postgres(url)), ..Setup::default() }.start_coordinators(2).await
}

/// Puts through both coordinators, before, during and after `fault`. Whatever was acknowledged has to be there.
async fn assert_loses_nothing(cluster: &Cluster, fault: impl Future<Output = ()>) {
    let is_over = AtomicBool::new(false);
    let write = async |writer: usize| {
        let address = cluster.address.split(',').nth(writer % 2).unwrap();
        let (client, mut stored) = (Session::new(cluster.dialer.apart(), address).unwrap(), Vec::new());
        for key in (0..5000).map(|serial| format!("{writer}/{serial}")) {
            let is_last = is_over.load(Ordering::Relaxed);
            match client.put_bytes(&key, key.repeat(500), &written_at("2+1,2+1", 1000)).await {
                Ok(_) if is_last => return [stored, vec![key]].concat(),
                Ok(_) => stored.push(key),
                Err(_) => sleep(Duration::from_millis(20)).await,
            }
        }
        panic!("puts never came back");
    };
    let harm = async {
        eventually("puts are under way", async || cluster.client.head("0/3").await.is_ok()).await;
        fault.await;
        is_over.store(true, Ordering::Relaxed);
    };
    let both = async { tokio::join!(join_all((0..6).map(write)), harm) };
    let (stored, ()) = timeout(Duration::from_secs(240), both).await.expect("puts come back");
    cluster.run("gc").text();
    for key in stored.concat() {
        cluster.assert_reads(&key, key.repeat(500).as_bytes()).await;
    }
    let status = cluster.client.full_status().await.unwrap();
    assert_eq!((status.degraded_stripes, status.lacking_epochs), (0, vec![]));
    assert!(cluster.coordinators.iter().all(|own| !own.log().contains("It is spared")), "a commit has landed twice");
}

async fn warnings(cluster: &Cluster) -> String {
    cluster.client.status().await.map_or_else(|error| error.to_string(), |status| status.warnings.join("\n"))
}

#[tokio::test(flavor = "multi_thread")]
async fn crashes_and_cut_connections_under_load_lose_nothing_even_if_the_server_would_commit_lazily() {
    let mut server = Postgres::start("synchronous_commit=off wal_writer_delay=10s");
    let cluster = cluster_on(server.url()).await;
    let fault = async {
        for _ in 0..3 {
            for _ in 0..5 {
                server.sql(&[
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'restripe'",
                ]);
                sleep(Duration::from_millis(300)).await;
            }
            server.crash();
            server.revive();
        }
    };
    assert_loses_nothing(&cluster, fault).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_synchronous_standby_takes_over_with_nothing_lost() {
    let mut primary = Postgres::start("");
    let standby = primary.standby();
    let cluster = cluster_on(Postgres::url_of([&standby, &primary])).await;
    eventually("there is a warning", async || warnings(&cluster).await.contains("synchronous_standby_names")).await;
    primary.sql(&["ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"]);
    eventually("it has gone", async || !warnings(&cluster).await.contains("PostgreSQL")).await;
    let fault = async {
        primary.crash();
        standby.sql(&["SELECT pg_promote()"]);
    };
    assert_loses_nothing(&cluster, fault).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_that_lagged_is_noticed_and_no_shard_is_collected_on_its_word() {
    for restarts in [false, true] {
        let mut primary = Postgres::start("");
        let mut standby = primary.standby();
        let mut cluster = cluster_on(Postgres::url_of([&primary, &standby])).await;
        let old = cluster.put("old", 4000, "2+1", 1000).await;
        let sent =
            format!("SELECT pg_last_wal_replay_lsn() >= '{}'", primary.sql(&["SELECT pg_current_wal_flush_lsn()"]));
        eventually("the standby has it", async || standby.sql(&[&sent]) == "t").await;
        standby.crash();
        let new = cluster.put("new", 4000, "2+1", 1000).await;
        // Only the first has seen that commit, and no routine probe has followed it. So the nodes have to know.
        if restarts {
            cluster.coordinators.clear();
            cluster.nodes.iter_mut().for_each(|node| node.process.kill());
        } else {
            cluster.coordinators[0].signal(Signal::STOP);
        }
        primary.crash();
        standby.revive();
        if restarts {
            standby.sql(&["SELECT pg_promote()"]);
            cluster.nodes.iter_mut().for_each(|node| node.process.spawn());
            cluster.start_coordinators_on("catalog");
        } else {
            // These are the first to reach the new server.
            let promotion = async { (sleep(Duration::from_millis(500)).await, standby.sql(&["SELECT pg_promote()"])) };
            let second = Session::new(cluster.dialer.apart(), cluster.address.split(',').nth(1).unwrap()).unwrap();
            let (answers, _) = tokio::join!(join_all((0..8).map(|_| second.head("new"))), promotion);
            cluster.coordinators[0].signal(Signal::CONT);
            assert!(answers.iter().all(|own| own.as_ref().unwrap_err().kind() != ErrorKind::NotFound), "{answers:?}");
        }

        let files = cluster.files();
        for address in cluster.address.split(',') {
            let ask = |words: &str| cluster.run(&format!("{words} --coordinator {address}"));
            let has_noticed = async || String::from_utf8_lossy(&ask("ls").finish().stderr).contains("older than one");
            eventually("it is noticed", has_noticed).await;
            ask("gc --unknown").fails(1, "older than one that the nodes have seen");
            ask("rm old").fails(1, "older than one that the nodes have seen");
        }
        assert_eq!(cluster.files(), files);

        if restarts {
            cluster.give_up().await;
        } else {
            standby.crash();
            primary.revive();
        }
        eventually("it is served", async || cluster.client.head("old").await.is_ok()).await;
        if !restarts {
            cluster.assert_reads("new", &new).await;
        }
        cluster.put("later", 4000, "2+1", 1000).await;
        cluster.assert_reads("old", &old).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_acknowledged_or_collected_that_the_synchronous_standby_lacks_however_its_wait_ends() {
    let primary = Postgres::start("");
    let mut standby = primary.standby();
    primary.sql(&["ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"]);
    let cluster = cluster_on(primary.url()).await;
    for ending in ["pg_cancel_backend", "pg_terminate_backend"] {
        // At once, which leaves the coordinator with lanes to spare. Making one is a commit too.
        let keys = Vec::from_iter((0..8).map(|index| format!("{ending}-{index}")));
        join_all(keys.iter().map(|key| cluster.put(key, 4000, "2+1", 1000))).await;
        let files = cluster.files();
        standby.crash();
        eventually("there is a warning", async || warnings(&cluster).await.contains("has no standby")).await;
        let mut removal = Process::new(cluster.run(&format!("rm {}", keys[0])), &cluster.path(ending));
        removal.spawn();
        let end_waits = format!("SELECT {ending}(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
        let stays = format!("SELECT count(*) FROM catalog.records WHERE key = 'object/{}'", keys[0]);
        eventually("the delete shows", async || primary.sql(&[&stays]) == "0" || (primary.sql(&[&end_waits]), false).1)
            .await;
        sleep(Duration::from_secs(3)).await;
        assert!(!removal.has_succeeded());
        assert_eq!(cluster.files(), files);
        standby.revive();
        eventually("its shards go", async || (cluster.run("gc").finish(), cluster.files().len() < files.len()).1).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_refuses_writes_clearly_serves_reads_and_is_left_without_a_restart() {
    struct Unmount(std::path::PathBuf);
    impl Drop for Unmount {
        fn drop(&mut self) {
            Command::new("umount").arg("--lazy").arg(&self.0).finish();
        }
    }
    let folder = Postgres::folder();
    let disk = Unmount(folder.path().join("data"));
    mount(&disk.0, "size=40m");
    let mut server = Postgres::start_in(folder, "");
    // Without room for its log, PostgreSQL would stop.
    server.crash();
    Command::new("sh").args(["-c", "mv data/pg_wal . && ln -s ../pg_wal data"]).current_dir(&server.folder).text();
    server.revive();
    let (cluster, disk) = (cluster_on(server.url()).await, disk);
    let bytes = cluster.put("x", 4000, "2+1", 1000).await;

    fill(&disk.0);
    let mut refusal = None;
    for key in (0..500).map(|serial| format!("{serial:900}")) {
        refusal = cluster.client.put_bytes(&key, vec![1; 4000], &written_at("2+1", 1000)).await.err();
        if refusal.is_some() {
            break;
        }
    }
    let refusal = refusal.unwrap();
    assert!(refusal.kind() == ErrorKind::Full && refusal.to_string().contains("Make room on its disk"), "{refusal}");
    assert!(warnings(&cluster).await.contains("PostgreSQL is out of space"));
    cluster.assert_reads("x", &bytes).await;

    fs::remove_file(disk.0.join("filler")).unwrap();
    let options = written_at("2+1", 1000);
    eventually("puts work", async || cluster.client.put_bytes("y", vec![1], &options).await.is_ok()).await;
    cluster.audit("x", &bytes).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn coordinators_make_do_with_few_connections_and_say_when_there_is_none() {
    let server = Postgres::start("max_connections=12");
    let first = server.connect().await.unwrap();
    let cluster = cluster_on(server.url()).await;
    let fault = async {
        let mut taken = vec![first];
        let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'restripe'";
        cluster.coordinators.iter().for_each(|own| own.signal(Signal::STOP));
        let takes_all = async || {
            while let Ok(client) = server.connect().await {
                taken.push(client);
            }
            taken[0].batch_execute(cut).await.unwrap();
            taken.len() == 12
        };
        eventually("another program has every connection", takes_all).await;
        cluster.coordinators.iter().for_each(|own| own.signal(Signal::CONT));
        let first = cluster.address.split(',').next().unwrap();
        block_in_place(|| cluster.run(&format!("ls --coordinator {first}")).fails(1, "Raise max_connections"));
    };
    assert_loses_nothing(&cluster, fault).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_coordinator_gives_back_the_connections_that_a_burst_took() {
    let server = Postgres::start("");
    let cluster = Setup { nodes: 3, engine: Some(Engine::Postgres(server.url())), ..Setup::default() }.start().await;
    let count = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'restripe'";
    let (open, keys) = (|| server.sql(&[count]).parse::<u32>().unwrap(), (0..64).map(|index| index.to_string()));
    join_all(Vec::from_iter(keys).iter().map(|key| cluster.put(key, 4000, "2+1", 1000))).await;
    assert!(open() > 12, "{}", open());
    eventually("they are closed", async || open() <= 8).await;
}

#[test]
fn the_server_may_demand_tls_a_certificate_and_a_password_which_is_never_shown() {
    let folder = Postgres::folder();
    let path = |name: &str| folder.path().join(name).display().to_string();
    write_certificates(folder.path());
    write_certificates(&folder.path().join("other"));
    Postgres::hand_over(path("key.pem").as_ref());
    fs::set_permissions(path("key.pem"), fs::Permissions::from_mode(0o600)).unwrap();
    let rules = "host all test 127.0.0.1/32 trust\nhostssl all ann 127.0.0.1/32 scram-sha-256 clientcert=verify-ca";
    fs::write(path("rules"), rules).unwrap();
    let [ca, cert, key, other, rules, log] =
        ["ca.pem", "cert.pem", "key.pem", "other/ca.pem", "rules", "own.log"].map(path);
    let server = Postgres::start_in(
        folder,
        &format!("ssl=on ssl_ca_file={ca} ssl_cert_file={cert} ssl_key_file={key} hba_file={rules} fsync=off"),
    );
    // She may use her schema, and make no other.
    server.sql(&["CREATE ROLE ann LOGIN PASSWORD 'hush@hush'", "CREATE SCHEMA restripe AUTHORIZATION ann"]);
    let coordinator = |password: &str, query: &str| {
        let mut command = restripe("coordinator --listen 127.0.0.1:0");
        command.env("RESTRIPE_POSTGRES", format!("postgres://ann{password}@{}/postgres?{query}", server.address));
        command
    };
    let tls = format!("sslmode=verify-full&sslrootcert={ca}&sslcert={cert}&sslkey={key}");
    coordinator(":hush%40hush", "").fails(1, "no encryption");
    coordinator(":wrong", &tls).fails(1, "password authentication failed");
    coordinator(":hush%40hush", &tls.replace(&ca, &other)).fails(1, "certificate");
    coordinator(":hush%40hush", &tls).args(["--postgres-schema", "other"]).fails(1, "permission denied");
    coordinator("", &tls).args(["--postgres-schema", "a\"b"]).fails(2, "a schema's name");
    assert!(!coordinator(":hush", "").arg("--help").text().contains("hush"));

    for (in_url, in_variable) in [(":hush%40hush", ""), ("", "hush@hush")] {
        let mut process = Process::new(coordinator(in_url, &tls), log.as_ref());
        process.command.arg("--json").envs([("PGPASSWORD", in_variable), ("RUST_LOG", "debug")]);
        let status = format!("status --coordinator {}", process.start()["address"].as_str().unwrap());
        assert!((0..100).any(|_| restripe(&status).text().contains("fsync is off")));
        assert!(!process.log().contains("hush") && !process.log().contains("parameters"));
    }
}

/// The fixture has a dump by pg_dump, and the folders of three nodes.
#[tokio::test]
async fn tables_of_layout_1_open_and_those_of_a_later_one_are_refused() {
    let (server, fixture) = (Postgres::start(""), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/postgres-v1"));
    Command::new("psql")
        .args(["-X", "-v", "ON_ERROR_STOP=1", &server.url(), "-f", &format!("{fixture}/catalog.sql")])
        .text();
    let mut cluster = Setup { engine: Some(Engine::Postgres(server.url())), ..Setup::default() }.start().await;
    Command::new("cp").arg("-rT").arg(fixture).arg(cluster.path("")).text();
    (0..3).for_each(|_| cluster.spawn_node(""));
    cluster.settle().await;
    cluster.audit("numbers", (1..=3000).map(|number| format!("{number}\n")).collect::<String>().as_bytes()).await;
    cluster.put("more", 1000, "2+1", 1000).await;

    server.sql(&["UPDATE catalog.restripe SET layout = 2"]);
    let words = format!("coordinator --listen 127.0.0.1:0 --postgres {} --postgres-schema catalog", server.url());
    restripe(&words).fails(1, "Upgrade restripe");
}
