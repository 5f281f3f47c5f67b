"""Versions, delete markers, rules for them, and rewinds."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from botocore.exceptions import ClientError

from conftest import eventually
from helpers import MIB, begin, complete, data, outcome, read, refused, send_part, set_rules, set_versioning, versions


def put(s3, bucket, body, key="x", **more):
    return s3.put_object(Bucket=bucket, Key=key, Body=body, **more).get("VersionId")


def headers_of_error(call, **arguments):
    with pytest.raises(ClientError) as caught:
        call(**arguments)
    answer = caught.value.response["ResponseMetadata"]
    return answer["HTTPStatusCode"], answer["HTTPHeaders"].get("x-amz-delete-marker")


@pytest.mark.parametrize("length", [10, 100_000, 2 * MIB])
def test_an_overwrite_and_a_delete_keep_what_was_there(s3, bucket, length):
    assert put(s3, bucket, data(length, 0)) is None and "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    set_versioning(s3, bucket)
    second = put(s3, bucket, data(length, 1))
    marker = s3.delete_object(Bucket=bucket, Key="x")
    assert marker["DeleteMarker"] and s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    assert versions(s3, bucket) == [("x", second), ("x", "null"), ("x", marker["VersionId"])]
    for seed, version in enumerate(["null", second]):
        assert read(s3, bucket, "x", VersionId=version) == data(length, seed)
        assert read(s3, bucket, "x", VersionId=version, Range="bytes=3-6") == data(length, seed)[3:7]
    for call in [s3.get_object, s3.head_object]:
        assert headers_of_error(call, Bucket=bucket, Key="x") == (404, "true")
        assert headers_of_error(call, Bucket=bucket, Key="x", VersionId=marker["VersionId"]) == (405, "true")
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)

    for removed, seed in [(marker["VersionId"], 1), (second, 0)]:
        s3.delete_object(Bucket=bucket, Key="x", VersionId=removed)
        assert read(s3, bucket, "x") == data(length, seed)
    with refused("NoSuchVersion"):
        read(s3, bucket, "x", VersionId=second)
    with refused("InvalidArgument"):
        read(s3, bucket, "x", VersionId="no id")
    s3.delete_object(Bucket=bucket, Key="x", VersionId=second)
    s3.delete_object(Bucket=bucket, Key="x", VersionId="null")
    s3.delete_bucket(Bucket=bucket)


@pytest.mark.parametrize("seed", range(3))
def test_random_work_matches_a_model_of_s3(s3, bucket, seed):
    rng, state, keys = random.Random(seed), None, ["a", "a/b", "a/c", "a0", "b"]
    model = {key: [] for key in keys}

    def add(key, version, body):
        assert (version in [None, "null"]) == (state != "Enabled")
        model[key] = [(version or "null", body), *(own for own in model[key] if own[0] != (version or "null"))]

    for step in range(150):
        key, choice = rng.choice(keys), rng.randrange(20)
        version, body = rng.choice(model[key] or [(None, None)])
        if choice < 2 and step > 10:
            state = rng.choice(["Enabled", "Enabled", "Suspended"])
            set_versioning(s3, bucket, state)
        elif choice < 5:
            answer = s3.delete_object(Bucket=bucket, Key=key)
            add(key, answer["VersionId"], None) if state else model[key].clear()
        elif choice < 9 and version:
            s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key, "VersionId": version}]})
            model[key].remove((version, body))
        elif choice < 12 and body:
            source, target = {"Bucket": bucket, "Key": key, "VersionId": version}, rng.choice([key, "b"])
            answer = s3.copy_object(Bucket=bucket, Key=target, CopySource=source, MetadataDirective="REPLACE")
            add(target, answer.get("VersionId"), body)
        else:
            body = rng.randbytes(rng.choice([20, 40_000, 300_000]))
            add(key, put(s3, bucket, body, key), body)

    for size in [1, 2, 7, 1000]:
        pages = s3.get_paginator("list_object_versions").paginate(Bucket=bucket, PaginationConfig={"PageSize": size})
        pages = list(pages)
        for kind, is_marker in [("Versions", False), ("DeleteMarkers", True)]:
            found = [(own["Key"], own["VersionId"], own["IsLatest"]) for page in pages for own in page.get(kind, [])]
            all_of_them = [(key, index, *own) for key in keys for index, own in enumerate(model[key])]
            assert found == [(key, own, at == 0) for key, at, own, body in all_of_them if (body is None) == is_marker]
    folded = s3.list_object_versions(Bucket=bucket, Delimiter="/")
    assert folded.get("CommonPrefixes", []) == ([{"Prefix": "a/"}] if model["a/b"] or model["a/c"] else [])
    current = [own["Key"] for own in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]
    assert current == [key for key in keys if model[key] and model[key][0][1]]
    for key in keys:
        assert all(read(s3, bucket, key, VersionId=version) == body for version, body in model[key] if body)


def test_a_listing_goes_on_after_a_version_that_has_been_removed(s3, versioned):
    ids = [put(s3, versioned, b"x") for _ in range(5)]
    page = s3.list_object_versions(Bucket=versioned, MaxKeys=2)
    for version in ids[3:]:
        s3.delete_object(Bucket=versioned, Key="x", VersionId=version)
    rest = s3.list_object_versions(Bucket=versioned, KeyMarker="x", VersionIdMarker=page["NextVersionIdMarker"])
    assert [own["VersionId"] for own in rest["Versions"]] == ids[2::-1]


def test_tags_copies_and_uploads_name_their_versions(s3, versioned):
    upload, body = begin(s3, versioned), data(5 * MIB)
    old = complete(s3, upload, [send_part(s3, upload, 1, body)])["VersionId"]
    new, name = put(s3, versioned, b"new"), {"Bucket": versioned, "Key": "x", "VersionId": old}
    tags = [{"Key": "a", "Value": "b"}]
    assert s3.put_object_tagging(**name, Tagging={"TagSet": tags})["VersionId"] == old
    assert s3.get_object_tagging(**name)["TagSet"] == tags
    assert s3.get_object_tagging(Bucket=versioned, Key="x")["TagSet"] == []
    assert s3.get_object_attributes(**name, ObjectAttributes=["ObjectSize"])["ObjectSize"] == len(body)
    assert s3.head_object(Bucket=versioned, Key="x")["VersionId"] == new
    assert s3.copy_object(Bucket=versioned, Key="y", CopySource=name)["CopySourceVersionId"] == old
    upload = begin(s3, versioned, "z")
    part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=name)
    complete(s3, upload, [{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}])
    assert part["CopySourceVersionId"] == old and read(s3, versioned, "y") == read(s3, versioned, "z") == body


def test_conditions_go_by_the_current_version(s3, versioned):
    etag = s3.put_object(Bucket=versioned, Key="x", Body=b"old")["ETag"]
    assert outcome(s3.put_object, Bucket=versioned, Key="x", IfNoneMatch="*") == "PreconditionFailed"
    s3.delete_object(Bucket=versioned, Key="x", IfMatch=etag)
    assert outcome(s3.put_object, Bucket=versioned, Key="x", IfMatch=etag) == "NoSuchKey"
    with ThreadPoolExecutor(8) as pool:
        race = pool.map(lambda _: outcome(s3.put_object, Bucket=versioned, Key="x", IfNoneMatch="*"), range(8))
    assert list(race).count(None) == 1 and len(versions(s3, versioned)) == 3


def test_racing_writes_each_leave_a_version(s3, versioned):
    with ThreadPoolExecutor(8) as pool:
        ids = list(pool.map(lambda seed: put(s3, versioned, data(30_000 * (seed % 3) + 9, seed)), range(40)))
    assert sorted(versions(s3, versioned)) == sorted(("x", version) for version in ids)
    for seed, version in enumerate(ids):
        assert read(s3, versioned, "x", VersionId=version) == data(30_000 * (seed % 3) + 9, seed)


def test_rules_convert_and_expire_old_versions_and_remove_lone_markers(s3, versioned, restripe):
    ids = [put(s3, versioned, data(MIB, seed)) for seed in range(4)]
    rules = set_rules(
        s3,
        versioned,
        {
            "NoncurrentVersionTransitions": [{"NoncurrentDays": 0, "StorageClass": "STANDARD_IA"}],
            "NoncurrentVersionExpiration": {"NoncurrentDays": 30, "NewerNoncurrentVersions": 2},
            "Expiration": {"ExpiredObjectDeleteMarker": True},
        },
    )
    assert s3.get_bucket_lifecycle_configuration(Bucket=versioned)["Rules"] == rules

    def classes():
        return [own["StorageClass"] for own in s3.list_object_versions(Bucket=versioned)["Versions"]]

    eventually(lambda: classes() == ["STANDARD"] + ["STANDARD_IA"] * 3)
    assert read(s3, versioned, "x", VersionId=ids[0]) == data(MIB, 0)
    s3.delete_bucket_lifecycle(Bucket=versioned)
    rule = f"lifecycle set tidy --prefix {versioned}/ --expire-noncurrent-after 1s --remove-lone-markers"
    restripe.run(f"{rule} --keep-noncurrent 2")
    eventually(lambda: versions(s3, versioned) == [("x", version) for version in ids[:0:-1]])
    restripe.run(f"{rule} --expire-after 1s".replace(" --remove-lone-markers", ""))
    eventually(lambda: not s3.list_object_versions(Bucket=versioned).get("Versions"))
    restripe.run(rule)
    eventually(lambda: versions(s3, versioned) == [])


def test_a_rewind_only_adds_and_a_dry_run_does_not(s3, versioned, restripe):
    for key in ["changed", "deleted", "same"]:
        put(s3, versioned, data(MIB), key, Metadata={"age": "old"})
    time.sleep(0.01)
    then = datetime.now(UTC).isoformat()
    time.sleep(0.01)
    for key in ["changed", "new"]:
        put(s3, versioned, b"bad", key)
    s3.delete_object(Bucket=versioned, Key="deleted")
    before, rewind = versions(s3, versioned), f"rewind {versioned} --to {then}"
    counts = {"restored_objects": 2, "restored_bytes": 2 * MIB, "deleted_objects": 1, "unchanged_objects": 1}
    assert counts.items() <= restripe.run(f"{rewind} --dry-run").items()
    assert versions(s3, versioned) == before
    job = restripe.run(rewind)
    assert counts.items() <= job.items() and job["read_bytes"] == job["written_bytes"] == 0
    assert restripe.run(rewind)["unchanged_objects"] == 4
    assert set(before) < set(versions(s3, versioned)) and len(versions(s3, versioned)) == len(before) + 3

    for key, version in before:
        if key != "same":
            s3.delete_object(Bucket=versioned, Key=key, VersionId=version)
    restripe.run("gc")
    assert [own["Key"] for own in s3.list_objects_v2(Bucket=versioned)["Contents"]] == ["changed", "deleted", "same"]
    for key in ["changed", "deleted", "same"]:
        answer = s3.get_object(Bucket=versioned, Key=key)
        assert answer["Metadata"] == {"age": "old"} and answer["Body"].read() == data(MIB)
