"""A key sees and touches only its own buckets and folders."""

import re
import time
from pathlib import Path

import pytest
from botocore import xform_name

from conftest import eventually
from helpers import (
    allow,
    begin,
    begin_sending,
    client,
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

OBJECT = {"Key": "x"}
TAGS = {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}}
RULES = {"Rules": [{"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 9}}]}
DEFAULT = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
ENCRYPTION = {"ServerSideEncryptionConfiguration": {"Rules": [DEFAULT]}}
LOCK = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": "2199-01-01", "ObjectLockLegalHoldStatus": "ON"}
CORS = {"CORSConfiguration": {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}}
BLOCK = {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}}
RIGHTS = ["none", "read", "append", "write"]
# In an order in which all but the last succeed. `...` stands for what the test fills in.
OPERATIONS = [
    ("create_bucket", "append", {}),
    ("head_bucket", "read", {}),
    ("get_bucket_location", "read", {}),
    ("get_bucket_versioning", "read", {}),
    ("put_bucket_versioning", "write", {"VersioningConfiguration": {"Status": "Enabled"}}),
    ("get_object_lock_configuration", "read", {}),
    ("put_object_lock_configuration", "write", {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}}),
    ("get_bucket_encryption", "read", {}),
    ("put_bucket_encryption", "write", ENCRYPTION),
    ("delete_bucket_encryption", "write", {}),
    ("get_bucket_acl", "read", {}),
    ("put_bucket_acl", "write", {"ACL": "private"}),
    ("get_bucket_lifecycle_configuration", "read", {}),
    ("put_bucket_lifecycle_configuration", "write", {"LifecycleConfiguration": RULES}),
    ("delete_bucket_lifecycle", "write", {}),
    ("put_bucket_tagging", "write", TAGS),
    ("get_bucket_tagging", "read", {}),
    ("delete_bucket_tagging", "write", {}),
    ("get_bucket_cors", "read", {}),
    ("put_bucket_cors", "write", CORS),
    ("delete_bucket_cors", "write", {}),
    ("get_public_access_block", "read", {}),
    ("put_public_access_block", "write", BLOCK),
    ("delete_public_access_block", "write", {}),
    ("get_bucket_policy", "read", {}),
    ("get_bucket_policy_status", "read", {}),
    ("put_bucket_policy", "write", {"Policy": ...}),
    ("delete_bucket_policy", "write", {}),
    ("list_objects", "read", {}),
    ("list_objects_v2", "read", {}),
    ("list_object_versions", "read", {}),
    ("list_multipart_uploads", "read", {}),
    ("get_object", "read", OBJECT),
    ("head_object", "read", OBJECT),
    ("get_object_attributes", "read", {**OBJECT, "ObjectAttributes": ["ETag"]}),
    ("get_object_acl", "read", OBJECT),
    ("get_object_tagging", "read", OBJECT),
    ("get_object_retention", "read", OBJECT),
    ("get_object_legal_hold", "read", OBJECT),
    ("put_object_retention", "write", {**OBJECT, "Retention": {"Mode": "GOVERNANCE", "RetainUntilDate": "2200-01-01"}}),
    ("put_object_legal_hold", "write", {**OBJECT, "LegalHold": {"Status": "OFF"}}),
    ("put_object", "append", OBJECT),
    ("put_object_acl", "write", {**OBJECT, "ACL": "private"}),
    ("put_object_tagging", "write", {**OBJECT, **TAGS}),
    ("delete_object_tagging", "write", OBJECT),
    ("copy_object", "append", {**OBJECT, "CopySource": ...}),
    ("create_multipart_upload", "append", OBJECT),
    ("list_parts", "read", {**OBJECT, "UploadId": ...}),
    ("upload_part", "append", {**OBJECT, "UploadId": ..., "PartNumber": 2}),
    ("upload_part_copy", "append", {**OBJECT, "UploadId": ..., "PartNumber": 3, "CopySource": ...}),
    ("complete_multipart_upload", "append", {**OBJECT, "UploadId": ..., "MultipartUpload": ...}),
    ("abort_multipart_upload", "append", {**OBJECT, "UploadId": ...}),
    ("delete_object", "append", OBJECT),
    ("delete_objects", "append", {"Delete": {"Objects": [OBJECT]}}),
    ("delete_bucket", "write", {}),
]
# As Amazon lists them. Any other operation's action has its own name.
ACTIONS = {
    "ListBucket": "head_bucket list_objects list_objects_v2",
    "ListBucketVersions": "list_object_versions",
    "ListBucketMultipartUploads": "list_multipart_uploads",
    "ListMultipartUploadParts": "list_parts",
    "GetBucketObjectLockConfiguration": "get_object_lock_configuration",
    "PutBucketObjectLockConfiguration": "put_object_lock_configuration",
    "GetEncryptionConfiguration": "get_bucket_encryption",
    "PutEncryptionConfiguration": "put_bucket_encryption delete_bucket_encryption",
    "GetLifecycleConfiguration": "get_bucket_lifecycle_configuration",
    "PutLifecycleConfiguration": "put_bucket_lifecycle_configuration delete_bucket_lifecycle",
    "PutBucketTagging": "delete_bucket_tagging",
    "PutBucketCORS": "delete_bucket_cors",
    "GetBucketPublicAccessBlock": "get_public_access_block",
    "PutBucketPublicAccessBlock": "put_public_access_block delete_public_access_block",
    "GetObject": "head_object",
    "PutObject": "copy_object create_multipart_upload upload_part upload_part_copy complete_multipart_upload",
    "DeleteObject": "delete_objects",
}


def action_of(name):
    return next((action for action, names in ACTIONS.items() if name in names.split()), name.replace("_", ""))


def furnish(s3, bucket):
    """Gives a bucket one of everything. Returns another, whose name begins with its own and must count for nothing."""
    own = f"{bucket}-own"
    s3.create_bucket(Bucket=own)
    set_versioning(s3, bucket)
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    s3.put_bucket_encryption(Bucket=bucket, **ENCRYPTION)
    s3.put_object(Bucket=own, Key="x", Body=b"kept")
    s3.put_object(Bucket=bucket, Key="x", Body=b"kept", **LOCK)
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=RULES)
    s3.put_bucket_tagging(Bucket=bucket, **TAGS)
    s3.put_bucket_cors(Bucket=bucket, **CORS)
    s3.put_public_access_block(Bucket=bucket, **BLOCK)
    set_policy(s3, bucket, deny("PutObject", "never"))
    return own


def attempt(s3, limited, bucket, name, arguments, initiator=None):
    """Whether it was allowed."""
    arguments = {"Bucket": bucket, **arguments}
    if "UploadId" in arguments:
        upload = begin(initiator or s3, bucket)
        arguments |= upload
    if "MultipartUpload" in arguments:
        arguments["MultipartUpload"] = {"Parts": [send_part(s3, upload, 1, b"new")]}
    if "CopySource" in arguments:
        arguments["CopySource"] = f"{bucket}-own/x"
    if "Policy" in arguments:
        arguments["Policy"] = policy(bucket, deny("PutObject", "never"))
    code = outcome(getattr(limited, name), **arguments)
    if name == "delete_objects" and not code:
        code = limited.delete_objects(**arguments).get("Errors", [{}])[0].get("Code")
    assert code in [None, "403", "AccessDenied"] or (name, code) == ("delete_bucket", "BucketNotEmpty"), name
    return code not in ["403", "AccessDenied"]


def test_the_table_has_every_operation_that_is_served():
    source = (Path(__file__).parents[2] / "gateway/src/operations/mod.rs").read_text()
    served = {xform_name(name) for name in re.findall(r"(\w+): [A-Z]+ (?:Service|Bucket|Object|Form) ", source)}
    # test_forms.py has the rights of a form.
    assert served == {"list_buckets", "post_object", *(name for name, _, _ in OPERATIONS)}


@pytest.mark.parametrize("right", RIGHTS)
def test_each_operation_needs_its_right(s3, bucket, endpoints, restripe, right):
    own = furnish(s3, bucket)
    key = restripe.run(f"key create {bucket} --write {own}" + ("" if right == "none" else f" --{right} {bucket}"))
    limited = client(endpoints["http"], key)
    assert [one["Name"] for one in limited.list_buckets()["Buckets"]] == ([own] if right == "none" else [bucket, own])

    mine = {**begin(s3, own), "PartNumber": 1, "CopySource": f"{bucket}/x"}
    as_source = "AccessDenied" if right == "none" else None
    assert outcome(limited.copy_object, Bucket=own, Key="y", CopySource=f"{bucket}/x") == as_source
    assert outcome(limited.upload_part_copy, **mine) == as_source
    with refused("NoSuchUpload"):
        limited.list_parts(**{**begin(s3, bucket), "Bucket": own})

    for name, needs, arguments in OPERATIONS:
        is_allowed = attempt(s3, limited, bucket, name, arguments, limited if right == "append" else s3)
        assert is_allowed == (RIGHTS.index(right) >= RIGHTS.index(needs)), name
    if right in ["none", "read"]:
        assert read(s3, bucket, "x") == b"kept"
        s3.delete_bucket_lifecycle(Bucket=bucket)


def test_a_removed_key_stops_at_every_gateway_and_its_secret_is_shown_once(s3, bucket, endpoints, restripe):
    key = restripe.run(f"key create --write {bucket}", "Zoë's laptop")
    listed = restripe.run("key ls")
    assert key["access_key"] in str(listed) and key["secret_key"] not in str(listed)
    clients = [client(endpoint, key) for endpoint in endpoints.values()]
    for limited in clients:
        limited.put_object(Bucket=bucket, Key="x", Body=b"kept")
    link = clients[0].generate_presigned_url("get_object", {"Bucket": bucket, "Key": "x"})
    assert send(link) == (200, b"kept")

    with begin_sending(f"{endpoints['http']}/{bucket}/x", 4, key=key) as slow:
        slow.sendall(b"la")
        restripe.run("key rm", "Zoë's laptop")
        again = restripe.run(f"key create --write {bucket}", "Zoë's laptop")
        for limited in clients:
            eventually(lambda limited=limited: outcome(limited.list_objects, Bucket=bucket) == "InvalidAccessKeyId")
        slow.sendall(b"te")
        assert slow.recv(12) == b"HTTP/1.1 403" and send(link)[0] == 403
    assert read(client(endpoints["http"], again), bucket, "x") == b"kept"


def test_each_operation_is_allowed_and_denied_by_its_action(s3, bucket, endpoints, restripe):
    own = furnish(s3, bucket)
    bare = client(endpoints["http"], restripe.run(f"key create {bucket} --read {own}"))
    writer = client(endpoints["http"], restripe.run(f"key create {own} --write {bucket},{own}"))
    for name, _, arguments in OPERATIONS:
        action = action_of(name)
        both = [action, "GetObject"] if name == "get_object_attributes" else action
        set_policy(s3, bucket, deny(action, who=own), allow(both, who=bucket))
        assert not attempt(s3, writer, bucket, name, arguments), name
        assert attempt(s3, bare, bucket, name, arguments), name


def test_a_deny_by_tag_holds_for_every_operation_on_the_version(s3, bucket, endpoints, restripe):
    furnish(s3, bucket)
    s3.put_object_tagging(Bucket=bucket, **OBJECT, **TAGS)
    writer = client(endpoints["http"], restripe.run(f"key create {bucket} --write {bucket}"))
    set_policy(s3, bucket, deny("*", who=bucket, StringEquals={"s3:ExistingObjectTag/a": "b"}))
    for name, _, arguments in OPERATIONS:
        if "Key" in arguments and re.match("get_|head_|put_object_|delete_object_", name):
            assert not attempt(s3, writer, bucket, name, arguments), name
    with refused("AccessDenied"):
        writer.copy_object(Bucket=bucket, Key="y", CopySource=f"{bucket}/x")


def test_a_key_for_a_folder_gets_nothing_outside_it(s3, bucket, endpoints, restripe):
    own = furnish(s3, bucket)
    limited = client(endpoints["http"], restripe.run(f"key create {bucket} --write {bucket}/x --read {own}"))
    with refused("BucketAlreadyOwnedByYou"):
        limited.create_bucket(Bucket=bucket)
    allowed = {name for name, _, arguments in OPERATIONS[1:] if attempt(s3, limited, bucket, name, arguments)}
    assert allowed == {"head_bucket", "get_bucket_location"} and read(s3, bucket, "x") == b"kept"

    limited.put_object(Bucket=bucket, Key="x/1", Body=b"mine")
    for listing in [
        limited.list_objects,
        limited.list_objects_v2,
        limited.list_object_versions,
        limited.list_multipart_uploads,
    ]:
        outcomes = [outcome(listing, Bucket=bucket, Prefix=prefix) for prefix in ["x/", "x/1", "x", "y/"]]
        assert outcomes == [None, None, "AccessDenied", "AccessDenied"]
    assert [outcome(limited.get_object, Bucket=bucket, Key=key) for key in ["x/2", "y"]] == [
        "NoSuchKey",
        "AccessDenied",
    ]
    with refused("AccessDenied"):
        limited.copy_object(Bucket=bucket, Key="x/2", CopySource=f"{bucket}/x")
    answer = limited.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "x"}, {"Key": "x/1"}]})
    assert [own["Key"] for own in answer["Deleted"]] == ["x/1"]
    assert [(own["Key"], own["Code"]) for own in answer["Errors"]] == [("x", "AccessDenied")]


def test_a_change_of_grants_reaches_an_upload_that_has_begun_and_a_key_expires(s3, bucket, endpoints, restripe):
    (restripe.folder / "secret").write_text("from/minio+1\n")
    restripe.run(f"key import {bucket} --access-key old.{bucket} --secret-file secret --write {bucket}")
    key = {"access_key": f"old.{bucket}", "secret_key": "from/minio+1"}
    limited = client(endpoints["http"], key)
    limited.put_object(Bucket=bucket, Key="x", Body=b"kept")
    with begin_sending(f"{endpoints['http']}/{bucket}/x", 4, key=key) as slow:
        slow.sendall(b"la")
        restripe.run(f"key update {bucket} --append {bucket}")
        # That is the promise, and no guess at how long it takes.
        time.sleep(1)
        slow.sendall(b"te")
        assert slow.recv(12) == b"HTTP/1.1 403" and read(limited, bucket, "x") == b"kept"
    restripe.run(f"key update {bucket} --expires 1s")
    time.sleep(1)
    with refused("InvalidAccessKeyId"):
        read(limited, bucket, "x")
