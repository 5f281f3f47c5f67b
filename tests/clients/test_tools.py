"""The aws command and rclone, at their defaults."""

import os
import subprocess
import sys

import pytest

from helpers import AWKWARD_KEYS, MIB, data, data_shards, read


def aws(*words):
    return subprocess.check_output([sys.executable, "-m", "awscli", "s3", *words], text=True)


@pytest.fixture
def rclone(endpoints):
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": endpoints["http"]}
    env = {**os.environ, **{f"RCLONE_CONFIG_S3_{name}": value for name, value in remote.items()}}
    return lambda *words: subprocess.check_output(
        ["rclone", "-v", *words], env=env, stderr=subprocess.STDOUT, text=True
    )


def tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("tool", ["aws", "rclone"])
def test_awkward_keys_sync_up_and_down_and_a_second_sync_moves_nothing(s3, bucket, rclone, tmp_path, tool):
    up, down = tmp_path / "up", tmp_path / "down"
    for index, key in enumerate([*AWKWARD_KEYS, "dir/large"]):
        (up / key).parent.mkdir(parents=True, exist_ok=True)
        (up / key).write_bytes(data(9 * MIB if "large" in key else 100, index))
    s3.put_object(Bucket=bucket, Key="dir/", Body=b"")

    def moves(source, target):
        if tool == "aws":
            return bool(aws("sync", *(str(own).replace("s3:", "s3://") for own in [source, target])))
        return "Copied" in rclone("sync", source, target)

    for source, target in [(up, f"s3:{bucket}"), (f"s3:{bucket}", down)]:
        assert [moves(source, target), moves(source, target)] == [True, False]
    assert tree(down) == tree(up) and read(s3, bucket, "dir/") == b""


@pytest.mark.parametrize("tool", ["aws", "rclone"])
@pytest.mark.parametrize("length", [MIB, 20 * MIB])
def test_a_change_of_class_converts_in_place(s3, bucket, rclone, restripe, tmp_path, tool, length):
    (tmp_path / "file").write_bytes(data(length))
    aws("cp", str(tmp_path / "file"), f"s3://{bucket}/x", "--metadata", "who=me", "--content-type", "a/b")
    before, shards = s3.head_object(Bucket=bucket, Key="x"), data_shards(restripe, f"{bucket}/x")
    for name, code in [("STANDARD_IA", "12+3"), ("GLACIER_IR", "24+4")]:
        if tool == "aws":
            aws("cp", f"s3://{bucket}/x", f"s3://{bucket}/x", "--storage-class", name)
        else:
            rclone("settier", name, f"s3:{bucket}/x")
        after, job = s3.head_object(Bucket=bucket, Key="x"), restripe.run("jobs")["jobs"][0]
        assert after["StorageClass"] == s3.list_objects(Bucket=bucket)["Contents"][0]["StorageClass"] == name
        assert all(after[field] == before[field] for field in ["ETag", "LastModified", "Metadata", "ContentType"])
        assert (job["to"], job["route"], job["relocated_bytes"]) == (code, "direct", 0)
        moved = job["read_bytes"] + job["written_bytes"]
        assert moved == 0 if code == "12+3" else 0 < moved < job["bound_bytes"]
        assert data_shards(restripe, f"{bucket}/x") == shards
    aws("cp", f"s3://{bucket}/x", f"s3://{bucket}/copy")
    assert read(s3, bucket, "x") == read(s3, bucket, "copy") == data(length)
    aws("rb", "--force", f"s3://{bucket}")
