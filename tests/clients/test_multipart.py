"""Uploads in parts."""

import hashlib
import zlib

from helpers import MIB, begin, complete, data, read, refused, send_part


def inflated(backup):
    """The frames of a backup, as docs/formats.md lays them out. Each is one field: a tag, a varint and the bytes."""
    frames, rest = b"", backup[12:]
    while rest:
        end = 12 + int.from_bytes(rest[:4], "little")
        start = next(at for at in range(13, end) if rest[at] < 0x80) + 1
        frames, rest = frames + zlib.decompress(rest[start:end], wbits=-15), rest[end:]
    return frames


def test_parts_come_in_any_order_and_what_is_not_chosen_is_collected(any_s3, bucket, restripe):
    s3, files = any_s3, restripe.shard_files()
    upload, bodies = begin(s3, bucket, Metadata={"a": "b"}), {2: data(5 * MIB + 1), 7: data(5 * MIB, 1), 9: b"end"}
    stale, small = send_part(s3, upload, 7, b"replaced"), send_part(s3, upload, 1, b"unused")
    parts = [send_part(s3, upload, number, bodies[number]) for number in [9, 7, 2]][::-1]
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
        send_part(s3, upload, 10_001, b"")

    digests = b"".join(hashlib.md5(body).digest() for body in bodies.values())
    for _ in range(2):
        assert complete(s3, upload, parts)["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-3"'
    with refused("NoSuchUpload"):
        complete(s3, upload, parts[:2])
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

    part = send_part(s3, uploads[0], 1, data(1000))
    next(restripe.folder.glob(f"data/*/shards/{min(restripe.shard_files() - files)}")).unlink()
    assert restripe.run("repair")["rebuilt_shards"] == 1
    s3.put_object(Bucket=bucket, Key="a", Body=b"")
    with refused("PreconditionFailed"):
        complete(s3, uploads[0], [part], IfNoneMatch="*")
    for upload in uploads:
        s3.abort_multipart_upload(**upload)
    with refused("NoSuchUpload"):
        send_part(s3, uploads[0], 2, b"late")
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
    complete(s3, first, [copy(first), send_part(s3, first, 2, b"more")])
    with refused("InvalidPart"):
        complete(s3, second, [overtaken])
    assert read(s3, bucket, "x") == data(6 * MIB)[1 : 5 * MIB + 1] + b"more"


def test_a_stored_object_is_read_by_its_parts(s3, bucket, restripe):
    upload, bodies = begin(s3, bucket), [data(5 * MIB + 1), data(5 * MIB, 1), b"end"]
    complete(s3, upload, [send_part(s3, upload, number, body) for number, body in zip([2, 7, 9], bodies, strict=True)])
    restripe.run(f"convert {bucket}/x --to 12+3")
    for number, body in enumerate(bodies, 1):
        got, head = (call(Bucket=bucket, Key="x", PartNumber=number) for call in [s3.get_object, s3.head_object])
        start = sum(map(len, bodies[: number - 1]))
        assert got["Body"].read() == body
        for answer in [got, head]:
            assert (answer["ResponseMetadata"]["HTTPStatusCode"], answer["PartsCount"]) == (206, 3)
            assert answer["ContentRange"] == f"bytes {start}-{start + len(body) - 1}/{10 * MIB + 4}"
    for code, more in [
        ("InvalidPartNumber", {"PartNumber": 4}),
        ("InvalidArgument", {"PartNumber": 0}),
        ("InvalidRequest", {"PartNumber": 1, "Range": "bytes=0-1"}),
    ]:
        with refused(code):
            read(s3, bucket, "x", **more)

    names = ["ETag", "ObjectParts", "ObjectSize", "StorageClass"]
    found = s3.get_object_attributes(Bucket=bucket, Key="x", ObjectAttributes=names, PartNumberMarker=1, MaxParts=1)
    assert (found["ETag"], found["LastModified"]) == (head["ETag"].strip('"'), head["LastModified"])
    assert (found["ObjectSize"], found["StorageClass"], "Checksum" in found) == (10 * MIB + 4, "STANDARD_IA", False)
    page = found["ObjectParts"]
    assert (page["TotalPartsCount"], page["IsTruncated"], page["NextPartNumberMarker"]) == (3, True, 2)
    assert [(part["PartNumber"], part["Size"]) for part in page["Parts"]] == [(2, 5 * MIB)]

    s3.put_object(Bucket=bucket, Key="x", Body=b"one piece")
    got = s3.get_object(Bucket=bucket, Key="x", PartNumber=1)
    assert got["Body"].read() == b"one piece" and "PartsCount" not in got
    assert "ObjectParts" not in s3.get_object_attributes(Bucket=bucket, Key="x", ObjectAttributes=names)
    restripe.run("catalog backup parts.backup")
    records = inflated((restripe.folder / "parts.backup").read_bytes())
    assert f"object/{bucket}/x".encode() in records
    assert b"s3/parts/" + bytes.fromhex(upload["UploadId"]) not in records
