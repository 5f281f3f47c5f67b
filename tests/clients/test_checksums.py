"""Checksums of whole objects, however they came."""

import base64
import hashlib
import zlib

import pytest

from helpers import MIB, ask, begin, client, complete, crc32, data, read, refused

BODIES = [data(5 * MIB + 3), b"end"]


def bitwise_crc(polynomial, width):
    def step(value):
        for _ in range(8):
            value = value >> 1 ^ (polynomial if value & 1 else 0)
        return value

    table, ones = [step(byte) for byte in range(256)], (1 << width) - 1

    def crc(body):
        value = ones
        for byte in body:
            value = table[(value ^ byte) & 255] ^ value >> 8
        return (value ^ ones).to_bytes(width // 8, "big")

    return crc


DIGESTS = {
    "CRC32": lambda body: zlib.crc32(body).to_bytes(4, "big"),
    "CRC32C": bitwise_crc(0x82F63B78, 32),
    "CRC64NVME": bitwise_crc(0x9A6C9329AC4BC9B5, 64),
    "SHA1": lambda body: hashlib.sha1(body).digest(),
    "SHA256": lambda body: hashlib.sha256(body).digest(),
}


def checksum(algorithm, body):
    return base64.b64encode(DIGESTS[algorithm](body)).decode()


def checksums(answer):
    return {name: value for name, value in answer.items() if name.startswith("Checksum")}


def stored(s3, bucket, key="x", **more):
    return checksums(s3.head_object(Bucket=bucket, Key=key, ChecksumMode="ENABLED", **more))


@pytest.fixture
def plain(endpoints):
    """Adds no checksum of its own."""
    return client(endpoints["http"], request_checksum_calculation="when_required")


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [(name, "COMPOSITE") for name in ["CRC32", "CRC32C", "SHA1", "SHA256"]]
    + [(name, "FULL_OBJECT") for name in ["CRC32", "CRC32C", "CRC64NVME"]],
)
def test_the_checksum_of_a_whole_upload_is_checked_kept_and_returned(plain, bucket, algorithm, kind):
    s3, field = plain, f"Checksum{algorithm}"
    upload, parts = begin(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind), []
    for number, body in enumerate(BODIES, 1):
        answer = s3.upload_part(**upload, PartNumber=number, Body=body)
        assert checksums(answer) == {field: checksum(algorithm, body)}
        parts.append({"PartNumber": number, "ETag": answer["ETag"], field: answer[field]})
    assert checksums(s3.list_parts(**upload)) == {"ChecksumAlgorithm": algorithm, "ChecksumType": kind}
    if kind == "COMPOSITE":
        whole = checksum(algorithm, b"".join(base64.b64decode(part[field]) for part in parts)) + "-2"
    else:
        whole = checksum(algorithm, b"".join(BODIES))
    expected, other_kind = {field: whole, "ChecksumType": kind}, ({"COMPOSITE", "FULL_OBJECT"} - {kind}).pop()
    for _ in range(2):
        for wrong in [{field: checksum(algorithm, b"wrong")}, {"ChecksumType": other_kind}]:
            with refused("BadDigest"):
                complete(s3, upload, parts, **wrong)
        assert checksums(complete(s3, upload, parts, **expected)) == expected == stored(s3, bucket)
    assert read(s3, bucket, "x") == b"".join(BODIES)
    assert stored(s3, bucket, PartNumber=2)[field] == parts[1][field]
    found = s3.get_object_attributes(Bucket=bucket, Key="x", ObjectAttributes=["Checksum", "ObjectParts"])
    assert found["Checksum"] == {**expected, field: whole.removesuffix("-2")}
    assert [part[field] for part in found["ObjectParts"]["Parts"]] == [part[field] for part in parts]
    listed = s3.list_objects_v2(Bucket=bucket)["Contents"][0]
    assert checksums(listed) == {"ChecksumAlgorithm": [algorithm], "ChecksumType": kind}


def test_an_upload_that_began_with_no_algorithm(s3, bucket):
    whole = b"".join(BODIES)
    for given, expected in [
        ({}, {"ChecksumCRC64NVME": checksum("CRC64NVME", whole)}),
        ({"ChecksumCRC32": crc32(whole)}, {"ChecksumCRC32": crc32(whole)}),
    ]:
        upload = begin(s3, bucket)
        tags = [s3.upload_part(**upload, PartNumber=number, Body=body)["ETag"] for number, body in enumerate(BODIES, 1)]
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(tags, 1)]
        with refused("InvalidRequest"):
            complete(s3, upload, parts, ChecksumSHA256=checksum("SHA256", whole))
        complete(s3, upload, parts, **given)
        assert stored(s3, bucket) == {**expected, "ChecksumType": "FULL_OBJECT"}


def test_every_request_that_asks_for_a_checksum_gets_one_or_fails(plain, bucket, endpoints):
    s3, body, url = plain, data(1000), f"{endpoints['http']}/{bucket}/x"

    def full(algorithm):
        return {f"Checksum{algorithm}": checksum(algorithm, body), "ChecksumType": "FULL_OBJECT"}

    s3.put_object(Bucket=bucket, Key="x", Body=body)
    assert stored(s3, bucket) == full("CRC64NVME")
    for key, algorithm in [("copy", "SHA1"), ("x", "SHA256")]:
        result = s3.copy_object(Bucket=bucket, Key=key, CopySource=f"{bucket}/x", ChecksumAlgorithm=algorithm)
        assert checksums(result["CopyObjectResult"]) == stored(s3, bucket, key) == full(algorithm)
    upload = begin(s3, bucket, ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=f"{bucket}/x")["CopyPartResult"]
    complete(s3, upload, [{"PartNumber": 1, "ETag": part["ETag"], "ChecksumCRC32": part["ChecksumCRC32"]}])
    assert stored(s3, bucket) == stored(s3, bucket, PartNumber=1) == full("CRC32")

    assert ask(url, "PUT", body, {"x-amz-checksum-algorithm": "sha1"}).status == 200
    for headers, status in [
        ({"x-amz-sdk-checksum-algorithm": "CRC32"}, 400),
        ({"x-amz-sdk-checksum-algorithm": "SHA1", "x-amz-checksum-crc32": crc32(b"")}, 400),
        ({"x-amz-checksum-sha1": checksum("SHA1", b""), "x-amz-checksum-crc32": crc32(b"")}, 400),
        ({"x-amz-checksum-crc32": "nonsense"}, 400),
        ({"x-amz-trailer": "x-amz-checksum-crc32"}, 400),
        ({"x-amz-checksum-algorithm": "XXHASH64"}, 501),
    ]:
        assert ask(url, "PUT", b"", headers).status == status, headers
    assert stored(s3, bucket) == full("SHA1")
    for algorithm, kind in [("SHA256", "FULL_OBJECT"), ("CRC64NVME", "COMPOSITE")]:
        with refused("InvalidRequest"):
            begin(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    with refused("InvalidRequest"):
        begin(s3, bucket, ChecksumType="COMPOSITE")
