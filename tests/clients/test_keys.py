"""A key sees and touches only its own buckets."""

import re
from pathlib import Path

import pytest
from botocore import xform_name

from conftest import eventually
from helpers import begin, begin_sending, client, outcome, read, refused, send, send_part, set_versioning

pytestmark = pytest.mark.filterwarnings("ignore:Unverified HTTPS")

OBJECT = {"Key": "x"}
TAGS = {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}}
RULES = {"Rules": [{"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 9}}]}
DEFAULT = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
ENCRYPTION = {"ServerSideEncryptionConfiguration": {"Rules": [DEFAULT]}}
LOCK = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": "2199-01-01", "ObjectLockLegalHoldStatus": "ON"}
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


def test_the_table_has_every_operation_that_is_served():
    source = (Path(__file__).parents[2] / "gateway/src/operations/mod.rs").read_text()
    served = {xform_name(name) for name in re.findall(r"(\w+): [A-Z]+ (?:Service|Bucket|Object) ", source)}
    assert served == {"list_buckets", *(name for name, _, _ in OPERATIONS)}


@pytest.mark.parametrize("right", RIGHTS)
def test_each_operation_needs_its_right(s3, bucket, endpoints, restripe, right):
    # Its name begins with the other's, which must count for nothing.
    own = f"{bucket}-own"
    s3.create_bucket(Bucket=own)
    set_versioning(s3, bucket)
    s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration={"ObjectLockEnabled": "Enabled"})
    s3.put_bucket_encryption(Bucket=bucket, **ENCRYPTION)
    s3.put_object(Bucket=own, Key="x", Body=b"kept")
    s3.put_object(Bucket=bucket, Key="x", Body=b"kept", **LOCK)
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=RULES)
    s3.put_bucket_tagging(Bucket=bucket, **TAGS)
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
        arguments = {"Bucket": bucket, **arguments}
        if "UploadId" in arguments:
            upload = begin(limited if right == "append" else s3, bucket)
            arguments |= upload
        if "MultipartUpload" in arguments:
            arguments["MultipartUpload"] = {"Parts": [send_part(s3, upload, 1, b"new")]}
        if "CopySource" in arguments:
            arguments["CopySource"] = f"{own}/x"
        denied = "403" if name.startswith("head_") else "AccessDenied"
        allowed = "BucketNotEmpty" if name == "delete_bucket" else None
        is_allowed = RIGHTS.index(right) >= RIGHTS.index(needs)
        assert outcome(getattr(limited, name), **arguments) == (allowed if is_allowed else denied), name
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
