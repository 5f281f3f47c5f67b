import contextlib
import random

import pytest
from botocore.exceptions import ClientError

MIB = 1 << 20
AWKWARD_KEYS = ["a b", "a+b", "a%2Bb", "100%.csv", "a&b<c>", "자료/é.txt"]


def data(length, seed=0):
    return random.Random(seed).randbytes(length)


@contextlib.contextmanager
def refused(code):
    with pytest.raises(ClientError) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code


def read(s3, bucket, key, **more):
    return s3.get_object(Bucket=bucket, Key=key, **more)["Body"].read()


def data_shards(restripe, key):
    stripes = restripe.run("stat", key)["stripes"]
    return {shard["id"] for stripe in stripes for shard in stripe["shards"] if shard["role"] == "data"}
