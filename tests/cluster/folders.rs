//! Whole folders: what a second run moves, where keys may write, and what the summary names.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs,
    os::unix::{ffi::OsStrExt, fs::symlink, net::UnixListener},
    path::Path,
    process::Command,
};

use restripe_model::Bucket;
use restripe_proto::checksum::crc;
use serde_json::{Value, json};

use crate::{records::damage, support::*};

type Tree = BTreeMap<String, Vec<u8>>;

fn write_tree(folder: &Path, tree: &Tree) {
    for (name, bytes) in tree {
        fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        fs::write(folder.join(name), bytes).unwrap();
    }
}

fn read_tree(folder: &Path) -> Tree {
    let files = walkdir::WalkDir::new(folder).into_iter().flatten().filter(|entry| entry.file_type().is_file());
    let name = |path: &Path| path.strip_prefix(folder).unwrap().to_str().unwrap().to_owned();
    files.map(|file| (name(file.path()), fs::read(file.path()).unwrap())).collect()
}

fn sample() -> Tree {
    let files = [("empty", 0), ("one", 1), ("a/page", 4096), ("a/b/résumé 1", 70_001), ("a/b/large", 3 * MIB + 5)];
    files.into_iter().map(|(name, length)| (name.to_owned(), random_bytes(length, length as u64))).collect()
}

#[track_caller]
fn assert_counts(summary: Value, done: u64, unchanged: u64) {
    assert_eq!((&summary["objects"], &summary["unchanged"]), (&json!(done), &json!(unchanged)), "{summary}");
}

/// The summary of a command that exits with 1.
#[track_caller]
fn failing(command: &mut Command) -> Value {
    let output = command.arg("--json").finish();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"))
}

/// Expects these names, in order, each with a reason that holds the text beside it.
#[track_caller]
fn assert_remarks(remarks: &Value, expected: &[(&str, &str)]) {
    let found = remarks.as_array().unwrap();
    let fits = |(remark, (name, cause)): (&Value, &(&str, &str))| {
        remark["name"] == *name && remark["reason"].as_str().unwrap().contains(cause)
    };
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(fits), "{remarks:#}");
}

#[tokio::test]
async fn a_folder_comes_back_and_a_second_run_moves_only_what_differs() {
    let (cluster, mut tree) = (Cluster::of(6).await, sample());
    let (put, get) = ("put --recursive in p/ --code 2+1 --plan 4+2 --shard-size 256K", "get --recursive p/ out");
    write_tree(&cluster.path("in"), &tree);
    assert_eq!(cluster.run(put).arg("--dry-run").json()["names"], json!(Vec::from_iter(tree.keys())));
    assert!(cluster.files().is_empty());
    assert_eq!(cluster.run(put).text(), "Stored 5 files (3.07 MiB).\nSurvives the loss of any 1 disk.\n");
    cluster.assert_reads("p/a/b/large", &tree["a/b/large"]).await;
    assert_counts(cluster.run(get).arg("--dry-run").json(), 5, 0);
    assert!(!cluster.path("out").exists());
    assert_counts(cluster.run(get).json(), 5, 0);
    assert_eq!(read_tree(&cluster.path("out")), tree);

    cluster.run("convert --prefix p/ --to 4+2").text();
    let shards = cluster.files();
    assert_counts(cluster.run(put).json(), 0, 5);
    assert_counts(cluster.run(get).json(), 0, 5);
    // The old parities may have gone meanwhile.
    assert!(cluster.files().keys().all(|id| shards.contains_key(id)));

    // Neither the length nor the time gives these changes away.
    for (name, at) in [("one", 0), ("a/b/large", 0), ("a/b/large", 1_500_000), ("a/b/large", 3 * MIB + 4)] {
        let path = cluster.path("in").join(name);
        let modified = path.metadata().unwrap().modified().unwrap();
        tree.get_mut(name).unwrap()[at] ^= 1;
        fs::write(&path, &tree[name]).unwrap();
        fs::File::open(&path).unwrap().set_modified(modified).unwrap();
        assert_counts(cluster.run(put).json(), 1, 4);
        assert_counts(cluster.run(get).json(), 1, 4);
        assert_eq!(read_tree(&cluster.path("out")), tree);
    }
    tree.get_mut("a/page").unwrap().push(0);
    write_tree(&cluster.path("in"), &tree);
    assert_eq!(cluster.run(put).arg("--dry-run").json()["names"], json!(["a/page"]));
}

#[tokio::test]
async fn files_that_end_in_their_own_crc_are_told_apart() {
    // As PostgreSQL's pg_control does. Every block of these has one and the same CRC.
    let sealed = |length: usize, block: usize, seed: u64| {
        let mut bytes = random_bytes(length, seed);
        for (body, end) in bytes.chunks_mut(block).map(|block| block.split_at_mut(block.len() - 4)) {
            end.copy_from_slice(&crc(body).to_le_bytes());
        }
        bytes
    };
    let cluster = Cluster::of(3).await;
    for seed in 0..2 {
        let tree =
            Tree::from([("small".into(), sealed(8192, 8192, seed)), ("large".into(), sealed(MIB, 16 * KIB, seed))]);
        assert_eq!(crc(&tree["small"]), crc(&sealed(8192, 8192, 9)));
        write_tree(&cluster.path("in"), &tree);
        assert_counts(cluster.run("put --recursive in p/ --code 2+1").json(), 2, 0);
        assert_counts(cluster.run("get --recursive p/ out").json(), 2, 0);
        assert_eq!(read_tree(&cluster.path("out")), tree);
    }
}

#[tokio::test]
async fn an_object_with_no_hash_counts_as_changed() {
    let cluster = Cluster::of(3).await;
    write_tree(&cluster.path("in"), &Tree::from([("x".into(), cluster.put("p/x", 5000, "2+1", KIB).await)]));
    assert_counts(cluster.run("get --recursive p/ in").json(), 1, 0);
    assert_counts(cluster.run("put --recursive in p/ --code 2+1").json(), 1, 0);
    assert_counts(cluster.run("get --recursive p/ in").json(), 0, 1);
}

#[tokio::test]
async fn a_file_keeps_its_name_inside_a_folder() {
    let (cluster, tree) = (Cluster::of(6).await, Tree::from([("march".into(), vec![3]), ("april".into(), vec![4])]));
    write_tree(&cluster.path("in"), &tree);
    for (name, folder) in [("march", "out/"), ("april", "out")] {
        assert_eq!(cluster.run(&format!("put in/{name} letters/")).json()["key"], format!("letters/{name}"));
        cluster.run(&format!("get letters/{name} {folder}")).text();
    }
    assert_eq!(read_tree(&cluster.path("out")), tree);

    cluster.run("put - letters/").stdin(fs::File::open(cluster.path("in/march")).unwrap()).fails(2, "is a folder");
    assert_eq!(cluster.run("put /dev/null letters/").json()["key"], "letters/");
    cluster.run("get letters/ out/").fails(2, "no file name can be made");
    cluster.run("get letters/may other/").fails(1, "letters/may");
    assert!(!cluster.path("other").exists());
}

#[tokio::test]
async fn a_prefix_that_names_a_folder_and_reaches_others_deletes_nothing() {
    let cluster = Cluster::of(3).await;
    for key in ["logs/a", "logs/old/a", "logs/older", "logs-audit/a"] {
        cluster.put(key, 10, "2+1", KIB).await;
    }
    cluster.run("rm --prefix logs").fails(2, r#"only "logs/", or also "logs-audit/""#);
    cluster.run("rm --prefix logs/old").fails(2, r#"only "logs/old/", or also "logs/older""#);
    cluster.client.create_bucket(&Bucket::named("log")).await.unwrap();
    cluster.run("rm --prefix log").fails(2, r#"only "log/""#);
    for (flags, count) in [("logs/", 3), ("logs --all-matches", 4), ("logs/o", 2), ("logs-audit", 1)] {
        assert_counts(cluster.run(&format!("rm --dry-run --prefix {flags}")).json(), count, 0);
    }
}

#[tokio::test]
async fn what_cannot_be_stored_is_named_and_the_rest_is_stored() {
    let cluster = Cluster::of(3).await;
    let (folder, long) = (cluster.path("in"), vec!["x".repeat(250); 5].join("/"));
    write_tree(&folder, &Tree::from([("good".into(), vec![1]), (long.clone(), vec![2])]));
    fs::write(folder.join(OsStr::from_bytes(b"bad\xff")), "3").unwrap();
    symlink("good", folder.join("link\x1b[2J")).unwrap();
    symlink(".", folder.join("loop")).unwrap();
    let _socket = UnixListener::bind(folder.join("socket")).unwrap();

    let summary = failing(&mut cluster.run("put --recursive in --code 2+1"));
    assert_remarks(&summary["failed"], &[("bad\u{fffd}", "not UTF-8"), (&long, "the limit is 1024")]);
    assert_remarks(&summary["skipped"], &[("link\x1b[2J", "link"), ("loop", "link"), ("socket", "socket")]);
    assert_counts(summary, 1, 0);
    cluster.assert_reads("in/good", &[1]).await;
    let shown = String::from_utf8(cluster.run("put --recursive in --code 2+1").finish().stdout).unwrap();
    assert!(shown.ends_with("Stored 0 files (0 B), 1 unchanged, 3 skipped, 2 failed.\n"), "{shown}");
    assert!(shown.contains("Skipped link\\u{1b}[2J: it is a symbolic link"), "{shown}");
}

#[tokio::test]
async fn no_key_writes_outside_the_folder() {
    let cluster = Cluster::of(3).await;
    let (out, outside) = (cluster.path("jail/out"), cluster.path("jail/outside"));
    write_tree(&cluster.path("jail"), &Tree::from([("outside/file".into(), vec![9]), ("out/file".into(), vec![9])]));
    symlink(&outside, out.join("door")).unwrap();
    symlink(outside.join("file"), out.join("link")).unwrap();
    symlink(outside.join("new"), out.join("dangling")).unwrap();
    let _socket = UnixListener::bind(out.join("socket")).unwrap();
    let absolute = format!("p/{}/new", outside.display());
    let refused = [
        ("p/", "nothing follows"),
        ("p/../outside/file", "\"..\""),
        (&absolute[..], "empty"),
        ("p/a/./b", "\".\""),
        ("p/dangling", "symbolic link"),
        ("p/door/new", "symbolic link"),
        ("p/file/under", "not a folder"),
        ("p/link", "symbolic link"),
        ("p/socket", "has its name"),
        ("p/zero\0", "zero byte"),
    ];
    for (key, _) in refused {
        cluster.put(key, 10, "2+1", KIB).await;
    }
    for marker in ["p/hollow/", "p/door/made/"] {
        cluster.put(marker, 0, "2+1", KIB).await;
    }
    let good = cluster.put("p/..good", 10, "2+1", KIB).await;

    let mut expected = [&refused[..], &[("p/door/made/", "symbolic link")]].concat();
    expected.sort();
    assert_remarks(&failing(&mut cluster.run("get --recursive p/ jail/out"))["failed"], &expected);
    let files = [("out/..good", good), ("out/file", vec![9]), ("outside/file", vec![9])];
    assert_eq!(read_tree(&cluster.path("jail")), files.map(|(name, bytes)| (name.to_owned(), bytes)).into());
    assert!(out.join("hollow").is_dir() && !outside.join("made").exists());
}

#[tokio::test]
async fn an_object_that_cannot_be_read_is_named_and_can_be_deleted_with_the_rest() {
    let mut cluster = Cluster::on_redb(3).await;
    for key in ["p", "p/damaged", "p/lost", "q/other"] {
        cluster.put(key, 5000, "2+1", KIB).await;
    }
    let good = cluster.put("p/sound", 5000, "2+1", KIB).await;
    cluster.stripes("p/lost").await[0].iter().for_each(|shard| fs::remove_file(cluster.file_of(shard)).unwrap());
    damage(&mut cluster, b"object/p/damaged");
    cluster.settle().await;

    let summary = failing(&mut cluster.run("get --recursive p/ out"));
    assert_remarks(&summary["failed"], &[("p/damaged", "is damaged"), ("p/lost", "")]);
    assert_eq!(read_tree(&cluster.path("out")), Tree::from([("sound".into(), good)]));

    assert_eq!(cluster.run("rm --prefix p/ --dry-run").json()["names"], json!(["p/damaged", "p/lost", "p/sound"]));
    assert_counts(cluster.run("rm --prefix p/").json(), 3, 0);
    assert_counts(cluster.run("rm --prefix p/").json(), 0, 0);
    let status = cluster.client.status().await.unwrap();
    assert_eq!((status.objects, status.damaged_records), (2, 0));
}

#[tokio::test]
async fn more_keys_than_a_page_are_all_read_and_deleted() {
    let (cluster, tree) = (Cluster::of(3).await, Tree::from_iter((0..1010).map(|index| (index.to_string(), vec![]))));
    write_tree(&cluster.path("in"), &tree);
    assert_counts(cluster.run("put --recursive in p/ --code 2+1").json(), 1010, 0);
    cluster.run("get --recursive p/").text();
    assert_eq!(read_tree(&cluster.path("p")), tree);
    assert_counts(cluster.run("rm --prefix p/").json(), 1010, 0);
    assert_eq!(cluster.run("ls").json()["objects"], json!([]));
}

#[tokio::test]
async fn names_may_be_left_out_and_wrong_calls_change_nothing() {
    let cluster = Cluster::of(6).await;
    write_tree(&cluster.path("in"), &Tree::from([("a/one".into(), vec![1]), ("two".into(), vec![2])]));
    for (words, code, cause) in [
        ("put -", 2, "no key can be made"),
        ("put --recursive .", 2, "no key can be made"),
        ("put --recursive in/two p/", 2, "is not a folder"),
        ("put --recursive nothing p/", 1, "cannot read nothing"),
        ("put --recursive in p/ --code 10+4", 1, "10+4 needs 14 nodes"),
        ("put --recursive in p/ --plan 8+5,16+7,32+9", 2, "the limit is 64"),
        ("get a/..", 2, "no file name can be made"),
        ("get --recursive p/ in/two", 2, "is not a folder"),
        ("get --recursive p/ out", 1, "no key starts with"),
        ("rm --prefix=", 2, "would delete every object"),
    ] {
        cluster.run(words).fails(code, cause);
    }
    assert!(cluster.files().is_empty() && !cluster.path("out").exists());

    assert_eq!(cluster.run("put in/a/one").json()["key"], "one");
    cluster.run("put --recursive in").text();
    for wrong in ["rm one --dry-run", "put in/two --dry-run", "get one --dry-run", "get -r in/ --range 0-1"] {
        assert_eq!(cluster.run(wrong).finish().status.code(), Some(2), "{wrong}");
    }
    cluster.run("get in/two").text();
    assert_eq!(fs::read(cluster.path("two")).unwrap(), [2]);

    cluster.run("get --recursive in out").text();
    assert_eq!(read_tree(&cluster.path("out")), read_tree(&cluster.path("in")));
    let rival = cluster.put("intwo", 10, "4+2", KIB).await;
    assert_remarks(&failing(&mut cluster.run("get --recursive in out"))["failed"], &[("in/two", "same file name")]);
    assert_eq!(fs::read(cluster.path("out/two")).unwrap(), rival);
}
