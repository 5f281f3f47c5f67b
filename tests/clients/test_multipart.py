"""Uploads in parts, and lifecycle rules."""

import hashlib

from conftest import eventually
from helpers import MIB, data, read, refused


def begin(s3, bucket, key="x", **more):
    return {
        "Bucket": bucket,
        "Key": key,
        "UploadId": s3.create_multipart_upload(Bucket=bucket, Key=key, **more)["UploadId"],
    }


def send(s3, upload, number, body):
    return {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=body)["ETag"]}


def complete(s3, upload, parts, **more):
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **more)


def test_parts_come_in_any_order_and_what_is_not_chosen_is_collected(any_s3, bucket, restripe):
    s3, files = any_s3, restripe.shard_files()
    upload, bodies = begin(s3, bucket, Metadata={"a": "b"}), {2: data(5 * MIB + 1), 7: data(5 * MIB, 1), 9: b"end"}
    stale, small = send(s3, upload, 7, b"replaced"), send(s3, upload, 1, b"unused")
    parts = [send(s3, upload, number, bodies[number]) for number in [9, 7, 2]][::-1]
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 3})
    assert [part["PartNumber"] for page in pages for part in page["Parts"]] == [1, 2, 7, 9]
    for code, wrong in [
        ("InvalidPartOrder", parts[::-1]),
        ("InvalidPart", [stale]),
        ("EntityTooSmall", [small, *parts]),
    ]:
        with refused(code):
            complete(s3, upload, wrong)
    with refused("InvalidArgument"):
        send(s3, upload, 10_001, b"")

    digests = b"".join(hashlib.md5(body).digest() for body in bodies.values())
    for _ in range(2):
        assert complete(s3, upload, parts)["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-3"'
    assert read(s3, bucket, "x") == b"".join(bodies.values())
    assert s3.head_object(Bucket=bucket, Key="x")["Metadata"] == {"a": "b"}
    with refused("NoSuchUpload"):
        s3.abort_multipart_upload(**upload)
    s3.delete_object(Bucket=bucket, Key="x")
    assert restripe.shard_files() == files


def test_uploads_are_listed_repaired_and_aborted(s3, bucket, restripe):
    files = restripe.shard_files()
    uploads = [begin(s3, bucket, key) for key in ["a", "a", "b"]]
    pages = s3.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, PaginationConfig={"PageSize": 1})
    assert [own["UploadId"] for page in pages for own in page["Uploads"]] == [own["UploadId"] for own in uploads]

    part = send(s3, uploads[0], 1, data(1000))
    next(restripe.folder.glob(f"data/*/shards/{min(restripe.shard_files() - files)}")).unlink()
    assert restripe.run("repair")["rebuilt_shards"] == 1
    s3.put_object(Bucket=bucket, Key="a", Body=b"")
    with refused("PreconditionFailed"):
        complete(s3, uploads[0], [part], IfNoneMatch="*")
    for upload in uploads:
        s3.abort_multipart_upload(**upload)
    with refused("NoSuchUpload"):
        send(s3, uploads[0], 2, b"late")
    assert restripe.shard_files() == files and "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_appending_by_copying_an_object_into_its_own_upload(s3, bucket):
    s3.put_object(Bucket=bucket, Key="x", Body=data(6 * MIB))

    def copy(upload):
        answer = s3.upload_part_copy(
            **upload, PartNumber=1, CopySource=f"{bucket}/x", CopySourceRange=f"bytes=1-{5 * MIB}"
        )
        return {"PartNumber": 1, "ETag": answer["CopyPartResult"]["ETag"]}

    first, second = begin(s3, bucket), begin(s3, bucket)
    overtaken = copy(second)
    complete(s3, first, [copy(first), send(s3, first, 2, b"more")])
    with refused("InvalidPart"):
        complete(s3, second, [overtaken])
    assert read(s3, bucket, "x") == data(6 * MIB)[1 : 5 * MIB + 1] + b"more"


def test_rules_are_the_same_in_s3_and_on_the_command_line(s3, bucket, restripe):
    with refused("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)
    rule = {
        "ID": "cool",
        "Filter": {"Prefix": "logs/"},
        "Status": "Enabled",
        "Transitions": [{"Days": 0, "StorageClass": "STANDARD_IA"}, {"Days": 90, "StorageClass": "GLACIER_IR"}],
        "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 7},
    }
    for key in ["logs/a", "other"]:
        s3.put_object(Bucket=bucket, Key=key, Body=data(50_000))
    with refused("NotImplemented"):
        s3.put_bucket_lifecycle_configuration(
            Bucket=bucket, LifecycleConfiguration={"Rules": [{**rule, "Expiration": {"Days": 1}}]}
        )
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == [rule]
    transitions = restripe.run("lifecycle")["rules"][0]["transitions"]
    assert transitions == [{"after_seconds": 0, "to": "12+3"}, {"after_seconds": 90 * 86400, "to": "24+4"}]

    def classes():
        return [own["StorageClass"] for own in s3.list_objects_v2(Bucket=bucket)["Contents"]]

    eventually(lambda: classes() == ["STANDARD_IA", "STANDARD"])
    send(s3, begin(s3, bucket), 1, b"abandoned")
    restripe.run(f"lifecycle set tidy --prefix {bucket}/ --abort-uploads-after 1s")
    assert [own["ID"] for own in s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]] == ["cool", "tidy"]
    eventually(lambda: "Uploads" not in s3.list_multipart_uploads(Bucket=bucket))
    s3.delete_bucket_lifecycle(Bucket=bucket)
    assert restripe.run("lifecycle") == {"rules": []}
