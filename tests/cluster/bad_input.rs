//! Bad input gets one clear line, a non-zero exit, and no change.

use crate::support::*;

#[test]
fn wrong_codes_are_refused_with_no_cluster() {
    for (words, cause) in [
        ("plan six 12+3", "cannot read \"six\" as a code"),
        ("plan 9,6 12+3", "9+6 if it counts data and parity, or 6+3"),
        ("demo --from (6,3)", "ambiguous"),
        ("plan 0+3 6+3", "at least 1 data shard"),
        ("demo --to 8+0", "1 parity shard"),
        ("plan 6+3 250+6", "at most 255 shards"),
        ("plan 6+2 12+5 24+7 48+9", "α = 315"),
        ("plan 127+1 190+64", "the limit is 16000000"),
        ("put Cargo.toml x --code 1+13 --plan 24+64,13+64", "writes groups of 4368 shards"),
        ("put Cargo.lock x --shard-size 1", "too many files"),
        ("plan 6+3", "at least one that it becomes"),
        ("put Cargo.toml x --shard-size lots", "as a size"),
        ("get x y --range 9-1", "ends before it starts"),
        ("ls --coordinator nowhere", "as an address"),
    ] {
        restripe(words).fails(2, cause);
    }
    let piped = std::fs::File::open("Cargo.lock").unwrap();
    restripe("put - x --shard-size 1").stdin(piped).fails(2, "too many files");
    restripe("demo --file no-such-file").fails(1, "cannot read no-such-file");
    restripe(&format!("ls --coordinator {}", free_address())).fails(1, "cannot reach the coordinator");
}

#[tokio::test]
async fn wrong_calls_change_nothing() {
    let cluster = Cluster::of(6).await;
    let bytes = cluster.put("x", 50_000, "4+2", MIB).await;
    std::fs::write(cluster.path("file"), "new").unwrap();
    let layout = cluster.client.stat("x").await.unwrap();
    for (words, exit, cause) in [
        ("put file x --code 10+4", 1, "10+4 needs 14 nodes, and 6 are up"),
        ("put file x --plan 8+5,16+7,32+9", 2, "the limit is 64"),
        ("put file x --shard-size 2GiB", 2, "the limit is 1073741824"),
        ("put nothing x", 1, "cannot read nothing"),
        ("put . x", 2, "is a folder"),
        (&format!("put file {}", "k".repeat(1025)), 2, "the limit is 1024"),
        ("convert x --to 8+2", 1, "8+2 needs 10 nodes"),
        ("convert x --to 3+2 --limit-rate 5", 2, "at least 16 KiB"),
        ("convert y --to 3+2", 1, "there is no object \"y\""),
        ("get y out", 1, "there is no object"),
        ("get x no/such/folder", 1, "cannot write"),
        ("get x out --range 50000-", 2, "the object has only 50000"),
        ("stat y", 1, "there is no object"),
        ("rm y", 1, "there is no object"),
        ("drain 127.0.0.1:1", 1, "no node has the id or address"),
        ("catalog restore file", 2, "not a restripe catalog backup"),
        (&format!("coordinator --dir other --listen {}", cluster.address), 1, "already in use"),
        (&format!("node --dir other --listen {}", cluster.address), 1, "already in use"),
    ] {
        cluster.run(words).fails(exit, cause);
    }
    assert!(!cluster.path("out").exists() && !cluster.path("other").exists());
    assert_eq!(cluster.client.stat("x").await.unwrap(), layout);
    cluster.audit_alone("x", &bytes).await;
}
