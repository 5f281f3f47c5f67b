import base64
import contextlib
import http.client
import json
import os
import random
import socket
import subprocess
import urllib.parse
import zlib

import boto3
import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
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


def crc32(body):
    return base64.b64encode(zlib.crc32(body).to_bytes(4, "big")).decode()


def client(endpoint, key=None, **config):
    """It never retries, so that a failure cannot hide."""
    session = boto3.Session(key["access_key"], key["secret_key"]) if key else boto3.Session()
    config = Config(retries={"total_max_attempts": 1}, max_pool_connections=32, **config)
    return session.client("s3", endpoint_url=endpoint, config=config, verify=False)


def outcome(call, **arguments):
    """The code of the error, or None."""
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return None


def sign(url, method, headers, payload_hash="UNSIGNED-PAYLOAD", region="us-east-1", key=None):
    class Signer(S3SigV4Auth):
        def payload(self, request):
            return payload_hash

    request = AWSRequest(method, url, headers=headers)
    session = boto3.Session(key["access_key"], key["secret_key"]) if key else boto3.Session()
    Signer(session.get_credentials(), "s3", region).add_auth(request)
    return dict(request.headers)


def exchange(url, method="GET", body=None, headers=None, encoding="utf-8"):
    """The response, with its body in `data`."""
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=60)
    encoded = {name: value.encode(encoding) for name, value in (headers or {}).items()}
    connection.request(method, f"{parts.path}?{parts.query}", body, encoded)
    response = connection.getresponse()
    response.data = response.read()
    return response


def send(url, method="GET", body=None, headers=None):
    response = exchange(url, method, body, headers)
    return response.status, response.data


def ask(url, method="GET", body=None, headers=None, **more):
    return exchange(url, method, body, sign(url, method, headers or {}), **more)


def begin_sending(url, length, method="PUT", key=None, headers=None):
    """A socket on which all of a request but its body has been sent."""
    address = urllib.parse.urlsplit(url)
    headers = {**sign(url, method, headers or {}, key=key), "Host": address.netloc, "Content-Length": length}
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    connection = socket.create_connection((address.hostname, address.port), timeout=60)
    connection.sendall(f"{method} {address.path}?{address.query} HTTP/1.1\r\n{head}\r\n".encode())
    return connection


def begin(s3, bucket, key="x", **more):
    upload = s3.create_multipart_upload(Bucket=bucket, Key=key, **more)
    return {"Bucket": bucket, "Key": key, "UploadId": upload["UploadId"]}


def send_part(s3, upload, number, body, **more):
    return {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=body, **more)["ETag"]}


def complete(s3, upload, parts, **more):
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **more)


def set_rules(s3, bucket, *rules):
    rules = [{"ID": f"rule {index}", "Status": "Enabled", "Filter": {}, **rule} for index, rule in enumerate(rules)]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})
    return rules


def allow(actions, *keys, who=None, **conditions):
    """A statement for anyone, on a bucket and all its objects, unless it names some."""
    actions = [actions] if isinstance(actions, str) else actions
    return {
        "Effect": "Allow",
        "Principal": {"AWS": f"arn:aws:iam:::user/{who}"} if who else "*",
        "Action": [f"s3:{action}" for action in actions],
        "Resource": [f"/{key}" for key in keys] or ["", "/*"],
        "Condition": conditions,
    }


def deny(*arguments, **more):
    return {**allow(*arguments, **more), "Effect": "Deny"}


def policy(bucket, *statements):
    placed = [{**own, "Resource": [f"arn:aws:s3:::{bucket}{end}" for end in own["Resource"]]} for own in statements]
    return json.dumps({"Version": "2012-10-17", "Statement": placed})


def set_policy(s3, bucket, *statements):
    s3.put_bucket_policy(Bucket=bucket, Policy=policy(bucket, *statements))


def set_versioning(s3, bucket, state="Enabled"):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": state})


def versions(s3, bucket):
    """The key and the id of each version, and then of each delete marker."""
    page = s3.list_object_versions(Bucket=bucket)
    return [(own["Key"], own["VersionId"]) for kind in ["Versions", "DeleteMarkers"] for own in page.get(kind, [])]


def tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def restic_in(folder, url, key):
    env = {
        "PATH": os.environ["PATH"],
        "AWS_ACCESS_KEY_ID": key["access_key"],
        "AWS_SECRET_ACCESS_KEY": key["secret_key"],
        "RESTIC_REPOSITORY": f"s3:{url}",
        "RESTIC_PASSWORD": "a-test-password",
        "RESTIC_CACHE_DIR": str(folder / "cache"),
    }
    return lambda words: subprocess.run(["restic", *words.split()], env=env, cwd=folder, check=True)
