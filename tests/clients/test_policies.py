"""Bucket policies, public objects and the public access block. test_keys.py has each operation's action."""

import signal
import time

import pytest

from conftest import Restripe, eventually
from helpers import (
    allow,
    begin,
    client,
    complete,
    deny,
    outcome,
    policy,
    read,
    refused,
    send,
    send_part,
    set_policy,
    set_versioning,
)

pytestmark = pytest.mark.filterwarnings("ignore:Unverified HTTPS")

EVERYONE = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}


@pytest.fixture
def status(endpoints, bucket):
    """Of a request that is not signed."""
    return lambda path, *more, **named: send(f"{endpoints['http']}/{bucket}/{path}", *more, **named)[0]


def block(s3, bucket, *flags):
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration=dict.fromkeys(flags, True))


def test_a_policy_opens_only_what_it_names_and_tells_nothing_of_the_rest(s3, bucket, status):
    set_versioning(s3, bucket)
    old = s3.put_object(Bucket=bucket, Key="pub/x", Body=b"old")["VersionId"]
    for key in ["pub/x", "pub/gone", "secret"]:
        s3.put_object(Bucket=bucket, Key=key, Body=b"new")
    s3.delete_object(Bucket=bucket, Key="pub/gone")
    assert status("pub/x") == 403 and outcome(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"

    set_policy(s3, bucket, allow("GetObject", "pub/*"))
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == policy(bucket, allow("GetObject", "pub/*"))
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    assert [status("pub/x"), status("pub/x", "HEAD"), status("pub/x?response-content-type=text/html")] == [
        200,
        200,
        400,
    ]
    for path in ["", "secret", "pub/absent", "pub/gone", "pub/../secret", f"pub/x?versionId={old}", "pub/x?tagging"]:
        assert status(path) == 403, path
    assert [status("pub/x", "PUT", b"mine"), status("pub/x", "DELETE")] == [403, 403]

    set_policy(s3, bucket, allow("GetObject", "pub/*"), allow("ListBucket", StringLike={"s3:prefix": "pub/*"}))
    assert [status(path) for path in ["?prefix=pub/", "pub/absent", "?prefix=", "", "?versions&prefix=pub/"]] == [
        200,
        404,
        403,
        403,
        403,
    ]
    s3.delete_bucket_policy(Bucket=bucket)
    assert status("pub/x") == 403


def test_a_policy_that_is_refused_leaves_the_old_one(s3, bucket, endpoints, restripe):
    set_policy(s3, bucket, allow("GetObject"))
    for wrong in [
        "not json",
        policy(bucket, deny("GetObject", who="nobody")),
        policy(bucket, deny("GetObject", StringEquals={"aws:SourceVpc": "x"})),
        policy("another", allow("GetObject")),
        policy(bucket, allow("GetObject")) + " " * 20480,
    ]:
        with refused("MalformedPolicy"):
            s3.put_bucket_policy(Bucket=bucket, Policy=wrong)
    with refused("AccessDenied"):
        writer = client(endpoints["http"], restripe.run(f"key create {bucket} --write {bucket}"))
        set_policy(writer, bucket, allow("BypassGovernanceRetention", who=bucket))
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == policy(bucket, allow("GetObject"))

    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    assert outcome(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"


def test_a_deny_covers_a_copys_source_versions_and_each_key_of_a_batch(s3, bucket, versioned):
    ids = {key: s3.put_object(Bucket=versioned, Key=key, Body=b"1")["VersionId"] for key in ["kept", "free"]}
    set_policy(
        s3,
        versioned,
        deny(["GetObject", "DeleteObject"], "kept"),
        deny(["GetObjectVersion", "DeleteObjectVersion"], "free"),
    )
    for source in [f"{versioned}/kept", f"{versioned}/free?versionId={ids['free']}"]:
        assert outcome(s3.copy_object, Bucket=bucket, Key="x", CopySource=source) == "AccessDenied"
        assert outcome(s3.upload_part_copy, **begin(s3, bucket), PartNumber=1, CopySource=source) == "AccessDenied"
    named = [{"Key": "kept"}, {"Key": "free", "VersionId": ids["free"]}, {"Key": "free"}]
    answer = s3.delete_objects(Bucket=versioned, Delete={"Objects": named})
    assert [own["Code"] for own in answer["Errors"]] == ["AccessDenied"] * 2 and len(answer["Deleted"]) == 1
    assert read(s3, versioned, "kept", VersionId=ids["kept"]) == b"1"


def test_conditions_on_a_write_hold_for_puts_copies_uploads_and_later_changes(s3, bucket):
    sse = {"ServerSideEncryption": "AES256"}
    s3.put_object(Bucket=bucket, Key="red", Body=b"1", Tagging="team=red")
    set_policy(
        s3,
        bucket,
        deny("PutObject", StringNotEquals={"s3:x-amz-server-side-encryption": "AES256"}),
        deny(["PutObject", "PutObjectTagging"], StringEquals={"s3:RequestObjectTag/team": "red"}),
        deny(["PutObject", "PutObjectAcl"], StringEquals={"s3:x-amz-acl": "public-read"}),
    )
    where, source = {"Bucket": bucket, "Key": "x"}, {"CopySource": f"{bucket}/red"}
    for write, more in [
        (s3.put_object, {}),
        (s3.create_multipart_upload, {}),
        (s3.copy_object, {**source, "TaggingDirective": "REPLACE"}),
    ]:
        for wrong in [{}, {**sse, "Tagging": "team=red"}, {**sse, "ACL": "public-read"}]:
            assert outcome(write, **where, **more, **wrong) == "AccessDenied"
        write(**where, **more, **sse, Tagging="team=blue")
    assert outcome(s3.copy_object, **where, **source, **sse, Tagging="team=blue") == "AccessDenied"
    upload = begin(s3, bucket, **sse)
    complete(s3, upload, [send_part(s3, upload, 1, b"part")])

    acl = s3.get_object_acl(**where)
    public = {"Owner": acl["Owner"], "Grants": [*acl["Grants"], {"Grantee": EVERYONE, "Permission": "READ"}]}
    assert outcome(s3.put_object_acl, **where, AccessControlPolicy=public) == "AccessDenied"
    assert (
        outcome(s3.put_object_tagging, **where, Tagging={"TagSet": [{"Key": "team", "Value": "red"}]}) == "AccessDenied"
    )


def test_public_read_is_for_one_version_until_it_is_taken_back(s3, bucket, status):
    where = {"Bucket": bucket, "Key": "x"}
    s3.put_object(**where, Body=b"1", ACL="public-read")
    assert [status("x"), status("x?acl"), status("x?tagging"), status("x", "DELETE"), status("")] == [
        200,
        403,
        403,
        403,
        403,
    ]
    assert s3.get_object_acl(**where)["Grants"][1] == {"Grantee": EVERYONE, "Permission": "READ"}
    s3.copy_object(Bucket=bucket, Key="y", CopySource=f"{bucket}/x")
    assert status("y") == 403

    def in_parts(**more):
        upload = begin(s3, bucket, **more)
        complete(s3, upload, [send_part(s3, upload, 1, b"part")])

    def onto_itself(**more):
        s3.copy_object(**where, CopySource=f"{bucket}/x", MetadataDirective="REPLACE", **more)

    for write in [lambda **more: s3.put_object(**where, **more), in_parts, onto_itself]:
        for more, expected in [({"ACL": "public-read"}, 200), ({}, 403), ({"ACL": "bucket-owner-full-control"}, 403)]:
            write(**more)
            assert status("x") == expected
    for acl, expected in [("public-read", 200), ("private", 403)]:
        s3.put_object_acl(**where, ACL=acl)
        assert status("x") == expected
    assert outcome(s3.put_object, **where, ACL="public-read-write") == "NotImplemented"
    assert outcome(s3.put_bucket_acl, Bucket=bucket, ACL="public-read") == "NotImplemented"


def test_each_flag_of_the_block_does_its_own_part(s3, bucket, status):
    assert outcome(s3.get_public_access_block, Bucket=bucket) == "NoSuchPublicAccessBlockConfiguration"
    s3.put_object(Bucket=bucket, Key="acl", ACL="public-read")
    s3.put_object(Bucket=bucket, Key="named")
    flags = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"]
    for flag in flags:
        block(s3, bucket, flag)
        stored = s3.get_public_access_block(Bucket=bucket)["PublicAccessBlockConfiguration"]
        stopped = [
            outcome(s3.put_object, Bucket=bucket, Key="new", ACL="public-read") == "AccessDenied",
            status("acl") == 403,
            outcome(s3.put_bucket_policy, Bucket=bucket, Policy=policy(bucket, allow("GetObject", "named")))
            is not None,
            status("named") == 403,
        ]
        assert stopped == [stored[own] for own in flags] == [own == flag for own in flags]


def test_a_change_reaches_another_gateway_within_a_second_and_tls_is_told_apart(s3, bucket, endpoints):
    secure = client(endpoints["https"])
    secure.put_object(Bucket=bucket, Key="x")
    set_policy(s3, bucket, deny("*", Bool={"aws:SecureTransport": "false"}))
    assert [outcome(own.get_object, Bucket=bucket, Key="x") for own in [s3, secure]] == ["AccessDenied", None]
    set_policy(s3, bucket, deny("GetObject"))
    time.sleep(1)
    assert outcome(secure.get_object, Bucket=bucket, Key="x") == "AccessDenied"


def test_a_forwarded_address_counts_only_from_a_named_proxy(s3, bucket, endpoints, restripe):
    s3.put_object(Bucket=bucket, Key="x")
    set_policy(
        s3, bucket, allow("GetObject", IpAddress={"aws:SourceIp": "192.0.2.0/24"}, Bool={"aws:SecureTransport": "true"})
    )
    behind = "http://" + restripe.start("gateway --listen 127.0.0.1:0 --trusted-proxy 127.0.0.1")["address"]
    for endpoint, hops, expected in [
        (behind, "192.0.2.7", 200),
        (behind, "192.0.2.7, 198.51.100.1", 403),
        (endpoints["http"], "192.0.2.7", 403),
    ]:
        assert (
            send(f"{endpoint}/{bucket}/x", headers={"X-Forwarded-For": hops, "X-Forwarded-Proto": "https"})[0]
            == expected
        )


def test_a_gateway_that_cannot_learn_the_policy_refuses(endpoints, tmp_path):
    services = Restripe(tmp_path)
    try:
        services.start_cluster(6)
        endpoint = "http://" + services.start("gateway --listen 127.0.0.1:0 --plan none")["address"]
        s3 = client(endpoint)
        s3.create_bucket(Bucket="assets")
        s3.put_object(Bucket="assets", Key="x")
        set_policy(s3, "assets", allow("GetObject"))
        assert send(f"{endpoint}/assets/x")[0] == 200
        services.processes[0].send_signal(signal.SIGTERM)
        eventually(lambda: services.processes[0].poll() is not None)
        status, body = send(f"{endpoint}/assets/x")
        assert status == 503 and b"127.0.0.1" not in body
    finally:
        services.stop()


def test_an_allow_whose_condition_is_not_met_gives_an_upload_or_a_copy_nothing(s3, bucket, endpoints, restripe):
    adder, reader = (
        client(endpoints["http"], restripe.run(f"key create {bucket}-{right} --{right} {bucket}"))
        for right in ["append", "read"]
    )
    s3.put_object(Bucket=bucket, Key="x", Body=b"kept")
    tagged = {"StringEquals": {"s3:RequestObjectTag/scratch": "yes"}}
    set_policy(
        s3,
        bucket,
        *(allow(["PutObject", "PutObjectTagging"], who=f"{bucket}-{right}", **tagged) for right in ["append", "read"]),
    )
    upload = begin(adder, bucket)
    with refused("AccessDenied"):
        complete(adder, upload, [send_part(adder, upload, 1, b"junk")])
    with refused("AccessDenied"):
        send_part(reader, begin(s3, bucket), 1, b"junk")
    copies = [outcome(adder.copy_object, Bucket=bucket, Key=key, CopySource=f"{bucket}/x") for key in ["y", "y"]]
    assert copies == [None, "AccessDenied"] and read(s3, bucket, "x") == b"kept"

    upload = begin(reader, bucket, Tagging="scratch=yes")
    complete(reader, upload, [send_part(reader, upload, 1, b"allowed")])
    assert read(s3, bucket, "x") == b"allowed"
