"""The aws command, rclone, s3cmd, mc and restic, at their defaults."""

import json
import os
import subprocess
import sys

import pytest

from conftest import CREDENTIALS
from helpers import AWKWARD_KEYS, MIB, data, data_shards, read, restic_in, send, tree


def aws(*words):
    return subprocess.check_output([sys.executable, "-m", "awscli", "s3", *words], text=True)


@pytest.fixture
def rclone(endpoints):
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": endpoints["http"]}
    env = {**os.environ, **{f"RCLONE_CONFIG_S3_{name}": value for name, value in remote.items()}}
    return lambda *words: subprocess.check_output(
        ["rclone", "-v", *words], env=env, stderr=subprocess.STDOUT, text=True
    )


@pytest.fixture
def s3cmd(endpoints, tmp_path):
    host = endpoints["http"].removeprefix("http://")
    access, secret = CREDENTIALS.values()
    settings = (
        f"host_base = {host}\nhost_bucket = {host}\nuse_https = False\naccess_key = {access}\nsecret_key = {secret}"
    )
    (tmp_path / "s3cfg").write_text(f"[default]\n{settings}\n")
    env = {"PATH": os.defpath, "LANG": "C.UTF-8"}
    return lambda *words: subprocess.check_output(["s3cmd", "-c", tmp_path / "s3cfg", *words], env=env, text=True)


@pytest.fixture
def mc(endpoints, tmp_path):
    host = endpoints["http"].replace("//", f"//{':'.join(CREDENTIALS.values())}@")
    env = {"PATH": os.environ["PATH"], "MC_HOST_s3": host, "MC_CONFIG_DIR": str(tmp_path / "mc")}

    def run(*words):
        lines = subprocess.check_output(["mc", "--json", *words], env=env, cwd=tmp_path, text=True).splitlines()
        answers = [json.loads(line) for line in lines if line]
        assert all(answer.get("status") != "error" for answer in answers)
        return answers

    return run


@pytest.mark.parametrize("tool", ["aws", "rclone", "s3cmd", "mc"])
def test_awkward_keys_sync_up_and_down_and_a_second_sync_moves_nothing(s3, bucket, rclone, s3cmd, mc, tmp_path, tool):
    up, down = tmp_path / "up", tmp_path / "down"
    for index, key in enumerate([*AWKWARD_KEYS, "dir/large"]):
        (up / key).parent.mkdir(parents=True, exist_ok=True)
        (up / key).write_bytes(data(9 * MIB if "large" in key else 100, index))
    s3.put_object(Bucket=bucket, Key="dir/", Body=b"")

    def moves(source, target):
        folders = [f"{own}/".replace("s3:", "s3://") for own in [source, target]]
        if tool == "aws":
            return bool(aws("sync", *folders))
        if tool == "s3cmd":
            return "load:" in s3cmd("sync", *folders)
        if tool == "mc":
            # It names a folder's marker each time, and that has no size.
            return any(own.get("size") for own in mc("mirror", *(own.replace("s3://", "s3/") for own in folders)))
        return "Copied" in rclone("sync", source, target)

    for source, target in [(up, f"s3:{bucket}"), (f"s3:{bucket}", down)]:
        assert [moves(source, target), moves(source, target)] == [True, False]
    assert tree(down) == tree(up) and read(s3, bucket, "dir/") == b""


@pytest.mark.parametrize("tool", ["aws", "rclone"])
@pytest.mark.parametrize("length", [MIB, 20 * MIB])
def test_a_change_of_class_converts_in_place(s3, bucket, rclone, restripe, tmp_path, tool, length):
    (tmp_path / "file").write_bytes(data(length))
    aws("cp", str(tmp_path / "file"), f"s3://{bucket}/x", "--metadata", "who=me", "--content-type", "a/b")
    before, shards = s3.head_object(Bucket=bucket, Key="x"), data_shards(restripe, f"{bucket}/x")
    for name, code in [("STANDARD_IA", "12+3"), ("GLACIER_IR", "24+4")]:
        if tool == "aws":
            aws("cp", f"s3://{bucket}/x", f"s3://{bucket}/x", "--storage-class", name)
        else:
            rclone("settier", name, f"s3:{bucket}/x")
        after, job = s3.head_object(Bucket=bucket, Key="x"), restripe.run("jobs")["jobs"][0]
        assert after["StorageClass"] == s3.list_objects(Bucket=bucket)["Contents"][0]["StorageClass"] == name
        assert all(after[field] == before[field] for field in ["ETag", "LastModified", "Metadata", "ContentType"])
        assert (job["to"], job["route"], job["relocated_bytes"]) == (code, "direct", 0)
        moved = job["read_bytes"] + job["written_bytes"]
        assert moved == 0 if code == "12+3" else 0 < moved < job["bound_bytes"]
        assert data_shards(restripe, f"{bucket}/x") == shards
    aws("cp", f"s3://{bucket}/x", f"s3://{bucket}/copy")
    assert read(s3, bucket, "x") == read(s3, bucket, "copy") == data(length)
    aws("rb", "--force", f"s3://{bucket}")


@pytest.mark.parametrize("signature", [[], ["--signature-v2"]])
def test_s3cmd_makes_inspects_and_empties_a_bucket(s3, s3cmd, tmp_path, signature):
    def run(words):
        return s3cmd(*signature, *words.split())

    (tmp_path / "file").write_bytes(data(16 * MIB))
    run("mb s3://by-s3cmd")
    run(f"put {tmp_path}/file s3://by-s3cmd/first")
    run("mv s3://by-s3cmd/first s3://by-s3cmd/x")
    run("modify s3://by-s3cmd/x --add-header=Cache-Control:none")
    run("setacl s3://by-s3cmd/x --acl-private")
    run("expire s3://by-s3cmd --expiry-days=5 --expiry-prefix=old/")
    assert "FULL_CONTROL" in run("info s3://by-s3cmd/x") and "'5' day(s)" in run("info s3://by-s3cmd")
    assert read(s3, "by-s3cmd", "x") == data(16 * MIB) and str(16 * MIB) in run("ls s3://by-s3cmd")
    run("rb --recursive s3://by-s3cmd")
    assert "by-s3cmd" not in run("ls")


def test_mc_manages_a_bucket_with_its_tags_and_rules(s3, mc, restripe, tmp_path):
    def run(words):
        return mc(*words.split())

    (tmp_path / "file").write_bytes(data(70 * MIB))
    run("mb s3/by-mc")
    run("cp --tags a=b --attr who=me file s3/by-mc/first")
    run("mv s3/by-mc/first s3/by-mc/x")
    assert run("stat s3/by-mc/x")[0]["size"] == 70 * MIB and read(s3, "by-mc", "x") == data(70 * MIB)
    run("tag set s3/by-mc team=red")
    assert run("tag list s3/by-mc")[0]["tagset"] == {"team": "red"}

    restripe.run("lifecycle set hourly --prefix by-mc/tmp/ --expire-after 1h")
    run("ilm rule add s3/by-mc --expire-days 90")
    run("ilm rule add s3/by-mc --prefix old/ --transition-days 30 --transition-tier STANDARD_IA")
    rules = restripe.run("lifecycle")["rules"]
    assert [(own["prefix"], own["expire_after_seconds"]) for own in rules] == [
        ("by-mc/tmp/", 3600),
        ("by-mc/", 90 * 86400),
        ("by-mc/old/", None),
    ]
    assert len(run("ilm rule ls s3/by-mc")[0]["config"]["Rules"]) == 3
    run("ilm rule rm --all --force s3/by-mc")
    run("rb --force s3/by-mc")
    assert "by-mc/" not in [own["key"] for own in run("ls s3")]


def test_mc_makes_a_folder_public_and_rclone_works_with_a_key_for_one(s3, bucket, endpoints, mc, restripe, tmp_path):
    for key in ["pub/x", "own/x"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"1")
    for words, expected in [
        (f"download s3/{bucket}/pub/", [200, 403]),
        (f"none s3/{bucket}/pub/", [403, 403]),
        (f"download s3/{bucket}", [200, 200]),
        (f"none s3/{bucket}", [403, 403]),
    ]:
        mc("anonymous", "set", *words.split())
        assert [send(f"{endpoints['http']}/{bucket}/{key}")[0] for key in ["pub/x", "own/x"]] == expected
    mc("anonymous", "set", "public", f"s3/{bucket}")
    assert mc("anonymous", "get", f"s3/{bucket}")[0]["permission"] == "public"
    assert send(f"{endpoints['http']}/{bucket}/new", "PUT", b"1")[0] == 200
    s3.delete_bucket_policy(Bucket=bucket)

    key = restripe.run(f"key create {bucket} --write {bucket}/own")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/y").write_bytes(b"2")
    env = {
        "PATH": os.environ["PATH"],
        "RCLONE_S3_ENDPOINT": endpoints["http"],
        "RCLONE_S3_PROVIDER": "Other",
        "RCLONE_S3_ACCESS_KEY_ID": key["access_key"],
        "RCLONE_S3_SECRET_ACCESS_KEY": key["secret_key"],
    }
    subprocess.run(["rclone", "sync", "folder", f":s3:{bucket}/own/"], env=env, cwd=tmp_path, check=True)
    assert [own["Key"] for own in s3.list_objects(Bucket=bucket)["Contents"]] == ["new", "own/y", "pub/x"]


def test_restic_backs_up_prunes_and_restores_with_a_key_of_its_own(endpoints, restripe, tmp_path):
    key, source = restripe.run("key create restic --write by-restic"), tmp_path / "source"
    restic = restic_in(tmp_path, f"{endpoints['http']}/by-restic", key)
    source.mkdir()
    restic("init")
    for seed in range(2):
        (source / "large").write_bytes(data(20 * MIB, seed))
        (source / f"small-{seed}").write_bytes(data(100, seed))
        restic("backup source")
    for words in ["forget --keep-last 1 --prune", "check --read-data", "restore latest --target back"]:
        restic(words)
    assert tree(tmp_path / "back/source") == tree(source)
