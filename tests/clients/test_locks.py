"""Retention, legal holds, and keys that may only add."""

import json
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import pytest

from conftest import BINARY, eventually
from helpers import (
    MIB,
    begin,
    client,
    complete,
    data,
    outcome,
    read,
    refused,
    restic_in,
    send_part,
    set_rules,
    set_versioning,
    tree,
    versions,
)

SOON = (datetime.now(UTC) + timedelta(days=1)).replace(microsecond=0)
LATER = SOON + timedelta(days=1)


@pytest.fixture
def vault(s3, bucket):
    s3.create_bucket(Bucket=f"{bucket}-vault", ObjectLockEnabledForBucket=True)
    return f"{bucket}-vault"


def put(s3, bucket, key="x", **more):
    return {"Bucket": bucket, "Key": key, "VersionId": s3.put_object(Bucket=bucket, Key=key, **more)["VersionId"]}


def retain(s3, name, mode, until, **more):
    return outcome(s3.put_object_retention, **name, Retention={"Mode": mode, "RetainUntilDate": until}, **more)


def test_locks_need_a_bucket_that_has_them_and_it_keeps_its_versioning(s3, bucket, vault):
    enabled = {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}}
    for code, call, more in [
        ("ObjectLockConfigurationNotFoundError", s3.get_object_lock_configuration, {}),
        ("InvalidBucketState", s3.put_object_lock_configuration, enabled),
        ("InvalidRequest", s3.put_object, {"Key": "x", "ObjectLockLegalHoldStatus": "ON"}),
        ("InvalidRequest", s3.get_object_retention, {"Key": "x"}),
    ]:
        assert outcome(call, Bucket=bucket, **more) == code
    set_versioning(s3, bucket)
    s3.put_object_lock_configuration(Bucket=bucket, **enabled)
    for name in [bucket, vault]:
        with refused("InvalidBucketState"):
            set_versioning(s3, name, "Suspended")
    past = {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": SOON - timedelta(days=2)}
    for wrong in [past, {"ObjectLockMode": "COMPLIANCE"}]:
        assert outcome(s3.put_object, Bucket=vault, Key="x", **wrong) == "InvalidArgument"
    assert outcome(s3.get_object_retention, **put(s3, vault)) == "NoSuchObjectLockConfiguration"


@pytest.mark.parametrize("mode", ["GOVERNANCE", "COMPLIANCE"])
def test_a_retention_only_grows_unless_governance_is_bypassed(s3, vault, endpoints, restripe, mode):
    name = put(s3, vault, Body=b"kept", ObjectLockMode=mode, ObjectLockRetainUntilDate=SOON)
    assert s3.head_object(**name)["ObjectLockRetainUntilDate"] == SOON
    writer = client(endpoints["http"], restripe.run(f"key create {vault} --write {vault}"))
    assert retain(writer, name, mode, LATER) is None and retain(s3, name, mode, SOON) == "AccessDenied"
    assert s3.get_object_retention(**name)["Retention"] == {"Mode": mode, "RetainUntilDate": LATER}
    other = "GOVERNANCE" if mode == "COMPLIANCE" else "COMPLIANCE"
    assert retain(writer, name, other, LATER) == outcome(s3.delete_object, **name) == "AccessDenied"
    assert outcome(writer.delete_object, **name, BypassGovernanceRetention=True) == "AccessDenied"
    batch = s3.delete_objects(Bucket=vault, Delete={"Objects": [{"Key": "x", "VersionId": name["VersionId"]}]})
    assert batch["Errors"][0]["Code"] == "AccessDenied"
    removal = [BINARY, "rm", f"{vault}/x", "--version", name["VersionId"]]
    assert "locked" in subprocess.run(removal, env=restripe.env, capture_output=True, text=True).stderr

    s3.delete_object(Bucket=vault, Key="x")
    restripe.run(f"convert --prefix {vault}/ --to 12+3")
    assert s3.get_object(**name)["Body"].read() == b"kept"
    bypassed = "AccessDenied" if mode == "COMPLIANCE" else None
    assert retain(s3, name, "GOVERNANCE", SOON, BypassGovernanceRetention=True) == bypassed
    assert outcome(s3.delete_object, **name, BypassGovernanceRetention=True) == bypassed


def test_a_retention_ends_and_a_hold_does_not_until_it_is_lifted(s3, vault, restripe):
    until = datetime.now(UTC) + timedelta(seconds=3)
    retained = put(s3, vault, ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=until)
    held, current = put(s3, vault, ObjectLockLegalHoldStatus="ON"), put(s3, vault)
    restripe.run(f"lifecycle set {vault} --prefix {vault}/ --expire-noncurrent-after 1s")
    eventually(lambda: ("x", retained["VersionId"]) not in versions(s3, vault))
    assert datetime.now(UTC) >= until.replace(microsecond=0)
    assert outcome(s3.delete_object, **held, BypassGovernanceRetention=True) == "AccessDenied"
    s3.put_object_legal_hold(**held, LegalHold={"Status": "OFF"})
    eventually(lambda: versions(s3, vault) == [("x", current["VersionId"])])


def test_a_default_retention_covers_every_way_to_write(s3, vault, restripe, tmp_path):
    lock = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 3}}}
    s3.put_object_lock_configuration(Bucket=vault, ObjectLockConfiguration=lock)
    assert s3.get_object_lock_configuration(Bucket=vault)["ObjectLockConfiguration"] == lock
    for length in [9, 100_000, 2 * MIB]:
        put(s3, vault, Body=data(length))
    s3.copy_object(Bucket=vault, Key="x", CopySource=f"{vault}/x", MetadataDirective="REPLACE")
    upload = begin(s3, vault)
    complete(s3, upload, [send_part(s3, upload, 1, b"part")])
    (tmp_path / "file").write_text("words")
    restripe.run(f"put {tmp_path}/file {vault}/x")
    assert len(versions(s3, vault)) == 6
    for key, version in versions(s3, vault):
        name = {"Bucket": vault, "Key": key, "VersionId": version}
        assert s3.get_object_retention(**name)["Retention"]["RetainUntilDate"] > LATER
        assert outcome(s3.delete_object, **name) == "AccessDenied"


@pytest.mark.parametrize("state", [None, "Suspended", "Enabled"])
def test_an_append_key_writes_only_what_loses_nothing(s3, bucket, endpoints, restripe, state):
    s3.put_object(Bucket=bucket, Key="x", Body=b"kept", Tagging="a=b")
    if state:
        set_versioning(s3, bucket, state)
    adder = client(endpoints["http"], restripe.run(f"key create {bucket} --append {bucket}"))
    name, overwrite = {"Bucket": bucket, "Key": "x"}, None if state == "Enabled" else "AccessDenied"
    for length in [9, 100_000, 2 * MIB]:
        adder.put_object(Bucket=bucket, Key=str(length), Body=data(length))
        assert outcome(adder.put_object, **name, Body=data(length)) == overwrite
    for source in ["x", "9"]:
        copy = {"CopySource": f"{bucket}/{source}", "MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"}
        assert outcome(adder.copy_object, **name, **copy) == overwrite

    # The key is taken while the upload is under way.
    upload = begin(adder, bucket, "late")
    parts = [send_part(adder, upload, 1, b"part")]
    s3.put_object(Bucket=bucket, Key="late", Body=b"first")
    assert outcome(complete, s3=adder, upload=upload, parts=parts) == overwrite
    assert outcome(adder.abort_multipart_upload, **begin(s3, bucket)) == "AccessDenied"
    assert outcome(adder.delete_object, **name) == overwrite
    assert outcome(adder.delete_object, **name, VersionId="null") == "AccessDenied"
    batch = adder.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "x", "VersionId": "null"}]})
    assert batch["Errors"][0]["Code"] == "AccessDenied"
    assert read(adder, bucket, "x", VersionId="null") == b"kept"
    assert s3.get_object_tagging(**name, VersionId="null")["TagSet"] == [{"Key": "a", "Value": "b"}]


def test_an_append_key_converts_no_old_version(s3, versioned, endpoints, restripe):
    adder = client(endpoints["http"], restripe.run(f"key create {versioned} --append {versioned}"))
    name, source = put(s3, versioned, Body=data(5 * MIB)), {"CopySource": f"{versioned}/x"}
    upload = begin(adder, versioned, StorageClass="STANDARD_IA")
    part = adder.upload_part_copy(**upload, **source, PartNumber=1)["CopyPartResult"]
    complete(adder, upload, [{"PartNumber": 1, "ETag": part["ETag"]}])
    adder.copy_object(Bucket=versioned, Key="x", **source, StorageClass="GLACIER_IR")
    classes = [own["StorageClass"] for own in s3.list_object_versions(Bucket=versioned)["Versions"]]
    assert classes == ["GLACIER_IR", "STANDARD_IA", "STANDARD"]
    assert s3.get_object(**name)["Body"].read() == read(s3, versioned, "x") == data(5 * MIB)


def test_key_create_warns_of_a_rule_that_expires_old_versions(s3, versioned, restripe):
    assert restripe.run(f"key create {versioned} --append {versioned}")["warnings"] == []
    set_rules(s3, versioned, {"NoncurrentVersionExpiration": {"NoncurrentDays": 30}})
    assert "rule 0" in restripe.run(f"key create {versioned}-2 --append {versioned}")["warnings"][0]


def test_key_create_warns_of_a_policy_that_lets_the_key_destroy(s3, versioned, restripe):
    def warnings(number, action):
        statement = {"Effect": "Allow", "Principal": "*", "Action": action, "Resource": f"arn:aws:s3:::{versioned}/*"}
        s3.put_bucket_policy(Bucket=versioned, Policy=json.dumps({"Statement": [statement]}))
        return restripe.run(f"key create {versioned}-{number} --append {versioned}")["warnings"]

    assert warnings(1, "s3:Get*") == []
    assert "DeleteObjectVersion" in warnings(2, "s3:*")[0]


def test_restic_survives_an_attack_with_its_own_key(s3, versioned, endpoints, restripe, tmp_path):
    key, source = restripe.run(f"key create {versioned} --append {versioned}"), tmp_path / "source"
    restic, thief = restic_in(tmp_path, f"{endpoints['http']}/{versioned}", key), client(endpoints["http"], key)
    source.mkdir()
    restic("init")
    for seed in range(2):
        (source / "large").write_bytes(data(20 * MIB, seed))
        (source / f"small-{seed}").write_bytes(data(100, seed))
        restic("backup source")
    restic("forget --keep-last 1 --prune")
    time.sleep(0.01)
    then, before = datetime.now(UTC).isoformat(), versions(s3, versioned)

    for name, version in before:
        assert outcome(thief.delete_object, Bucket=versioned, Key=name, VersionId=version) == "AccessDenied"
        thief.put_object(Bucket=versioned, Key=name, Body=b"pay up")
    thief.put_object(Bucket=versioned, Key=f"snapshots/{'0' * 64}", Body=b"pay up")
    with refused("AccessDenied"):
        set_versioning(thief, versioned, "Suspended")
    with refused("AccessDenied"):
        set_rules(thief, versioned, {"NoncurrentVersionExpiration": {"NoncurrentDays": 1}})
    stolen = {"AWS_ACCESS_KEY_ID": key["access_key"], "AWS_SECRET_ACCESS_KEY": key["secret_key"]}
    wipe = [sys.executable, "-m", "awscli", "--endpoint-url", endpoints["http"], "s3", "rb", "--force"]
    assert subprocess.run([*wipe, f"s3://{versioned}"], env={**stolen, "AWS_DEFAULT_REGION": "us-east-1"}).returncode
    assert s3.list_objects_v2(Bucket=versioned)["KeyCount"] == 0
    restripe.run("gc --purge")

    restripe.run(f"rewind {versioned}/ --to {then}")
    restic("check --read-data")
    restic("restore latest --target back")
    assert tree(tmp_path / "back/source") == tree(source)
