"""SSE-S3 and SSE-C."""

import hashlib

import pytest

from helpers import MIB, begin, client, complete, crc32, data, outcome, read, refused, send_part

pytestmark = pytest.mark.filterwarnings("ignore:Unverified HTTPS")

BLOCK = 64 << 10
CLUSTER = {"ServerSideEncryption": "AES256"}
OWN, OTHER = ({"SSECustomerAlgorithm": "AES256", "SSECustomerKey": letter * 32} for letter in "ab")
DEFAULT = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}, "BucketKeyEnabled": False}]}


@pytest.fixture
def secure(endpoints):
    return client(endpoints["https"])


def of_source(key):
    return {f"CopySource{name}": value for name, value in key.items()}


def is_on_a_disk(restripe, text):
    def holds(path):
        try:
            return text in path.read_bytes()
        except (FileNotFoundError, IsADirectoryError):
            return False

    return any(map(holds, restripe.folder.glob("data/**/*")))


@pytest.mark.parametrize("length", [0, 1, 3000, BLOCK - 1, BLOCK, BLOCK + 1, MIB, 25 * MIB + 5])
@pytest.mark.parametrize("asked", [CLUSTER, OWN], ids=["cluster", "own"])
def test_sizes_checksums_and_ranges_are_those_of_the_plain_text(secure, bucket, length, asked):
    body, name, key = data(length), {"Bucket": bucket, "Key": "x"}, OWN if asked is OWN else {}
    stored = secure.put_object(**name, Body=body, **asked)
    head = secure.head_object(**name, ChecksumMode="ENABLED", **key)
    assert head["ContentLength"] == length and head["ChecksumCRC32"] == crc32(body)
    assert head.get("SSECustomerAlgorithm" if key else "ServerSideEncryption") == "AES256"
    assert (stored["ETag"] == f'"{hashlib.md5(body).hexdigest()}"') == (asked is CLUSTER)
    assert secure.list_objects_v2(Bucket=bucket)["Contents"][0]["Size"] == length
    assert read(secure, bucket, "x", **key) == body
    for first, last in [(0, 0), (BLOCK - 1, BLOCK), (BLOCK, 3 * BLOCK - 1), (length - 1, length + 9), (7, length)]:
        if 0 <= first < length:
            assert read(secure, bucket, "x", Range=f"bytes={first}-{last}", **key) == body[first : last + 1]


@pytest.mark.parametrize("asked", [CLUSTER, OWN], ids=["cluster", "own"])
def test_parts_of_odd_sizes_read_back_across_their_edges(secure, bucket, asked):
    bodies, key = [data(5 * MIB + 7, 1), data(5 * MIB, 2), data(11, 3)], OWN if asked is OWN else {}
    upload, whole = begin(secure, bucket, **asked), b"".join(bodies)
    send_part(secure, upload, 2, b"replaced", **key)
    parts = [send_part(secure, upload, 2 * index + 2, body, **key) for index, body in enumerate(bodies)]
    assert [part["Size"] for part in secure.list_parts(**upload)["Parts"]] == [len(body) for body in bodies]
    complete(secure, upload, parts)
    assert read(secure, bucket, "x", **key) == whole and read(secure, bucket, "x", PartNumber=2, **key) == bodies[1]
    for first, last in [(5 * MIB, 5 * MIB + 20), (5 * MIB + 7, 10 * MIB + 7), (10 * MIB + 9, 11 * MIB)]:
        assert read(secure, bucket, "x", Range=f"bytes={first}-{last}", **key) == whole[first : last + 1]


def test_a_customers_key_is_needed_and_travels_only_over_tls(s3, secure, bucket):
    name = {"Bucket": bucket, "Key": "x"}
    assert outcome(s3.put_object, **name, **OWN) == "InvalidArgument"
    secure.put_object(**name, Body=b"secret", **OWN)
    secure.put_object(Bucket=bucket, Key="plain")
    upload = begin(secure, bucket, **OWN)
    for key, code in [({}, "InvalidRequest"), (OTHER, "AccessDenied")]:
        assert outcome(secure.get_object, **name, **key) == code
        assert outcome(secure.copy_object, Bucket=bucket, Key="y", CopySource=name, **of_source(key)) == code
        assert outcome(secure.upload_part, **upload, PartNumber=1, **key) == code
    assert outcome(secure.get_object, Bucket=bucket, Key="plain", **OWN) == "InvalidRequest"
    assert outcome(secure.put_object, **name, **OWN, **CLUSTER) == "InvalidArgument"
    assert outcome(secure.put_object, **name, **OWN, SSECustomerKeyMD5="AAAA") == "InvalidArgument"


@pytest.mark.parametrize("is_versioned", [False, True])
@pytest.mark.parametrize("target", ["x", "y"])
def test_a_copy_is_encrypted_as_it_asks_whatever_its_source_was(secure, bucket, versioned, is_versioned, target):
    bucket, body, kinds = versioned if is_versioned else bucket, data(100_000), [{}, CLUSTER, OWN, OTHER]
    for before, after in [(before, after) for before in kinds for after in kinds]:
        old_key, new_key = ({} if own is CLUSTER else own for own in [before, after])
        secure.put_object(Bucket=bucket, Key="x", Body=body, **before)
        copy = {"CopySource": f"{bucket}/x", "MetadataDirective": "REPLACE", **of_source(old_key), **after}
        secure.copy_object(Bucket=bucket, Key=target, **copy)
        answer = secure.get_object(Bucket=bucket, Key=target, **new_key)
        # An object does not lose the cluster's encryption to a change of its metadata.
        is_kept = target == "x" and before is CLUSTER and not after
        assert answer["Body"].read() == body and ("ServerSideEncryption" in answer) == (after is CLUSTER or is_kept)


def test_a_default_leaves_no_text_on_the_disks_and_covers_the_command_line(s3, bucket, restripe, tmp_path):
    assert outcome(s3.get_bucket_encryption, Bucket=bucket) == "ServerSideEncryptionConfigurationNotFoundError"
    s3.put_object(Bucket=bucket, Key="plain", Body=b"for all to see" * 99_999)
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=DEFAULT)
    assert s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"] == DEFAULT
    text, secret = b"for nobody to see", restripe.run(f"key create {bucket} --read {bucket}")["secret_key"]
    for count in [9, 9999, 199_999]:
        s3.put_object(Bucket=bucket, Key=f"s3-{count}", Body=text * count)
        (tmp_path / f"command-{count}").write_bytes(text * count)
    restripe.run(f"put --recursive {tmp_path} {bucket}/")
    upload = begin(s3, bucket, "parts-9")
    complete(s3, upload, [send_part(s3, upload, 1, text * 9)])
    for work in ["status", f"convert --prefix {bucket}/ --to 12+3", "scrub", "catalog backup data/backup"]:
        restripe.run(work)
        assert not is_on_a_disk(restripe, text) and not is_on_a_disk(restripe, secret.encode())
    assert is_on_a_disk(restripe, b"for all to see")
    for own in s3.list_objects_v2(Bucket=bucket)["Contents"]:
        if own["Key"] != "plain":
            restripe.run(f"get {bucket}/{own['Key']} {tmp_path}/back")
            expected = text * int(own["Key"].split("-")[1])
            assert read(s3, bucket, own["Key"]) == (tmp_path / "back").read_bytes() == expected

    s3.delete_bucket_encryption(Bucket=bucket)
    assert "ServerSideEncryption" not in s3.put_object(Bucket=bucket, Key="plain")


def test_kms_is_refused_by_name(s3, bucket):
    with pytest.raises(s3.exceptions.ClientError, match="NotImplemented.*KMS"):
        s3.put_object(Bucket=bucket, Key="x", ServerSideEncryption="aws:kms")
    rules = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms"}}]}
    with refused("NotImplemented"):
        s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=rules)
