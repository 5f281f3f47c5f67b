"""The AWS Common Runtime, which Mountpoint and the fast paths of the SDKs are built on, and Arrow."""

import io
import urllib.parse

import boto3
import pyarrow
import pyarrow.dataset
import pyarrow.fs
import pytest
from s3transfer.crt import (
    BotocoreCRTCredentialsWrapper,
    BotocoreCRTRequestSerializer,
    CRTTransferManager,
    create_s3_crt_client,
)

from helpers import MIB, data, read


@pytest.mark.parametrize("length", [0, 1, 20 * MIB])
def test_awscrt_uploads_and_downloads(s3, bucket, endpoints, tmp_path, length):
    session, region = boto3.Session(), "us-east-1"
    credentials = BotocoreCRTCredentialsWrapper(session.get_credentials()).to_crt_credentials_provider()
    serializer = BotocoreCRTRequestSerializer(
        session._session, {"region_name": region, "endpoint_url": endpoints["http"]}
    )
    (tmp_path / "file").write_bytes(data(length))
    back = io.BytesIO()
    with CRTTransferManager(create_s3_crt_client(region, credentials, use_ssl=False), serializer) as transfers:
        transfers.upload(str(tmp_path / "file"), bucket, "x").result()
        transfers.download(bucket, "x", back).result()
    assert back.getvalue() == read(s3, bucket, "x") == data(length)


def test_arrow_writes_queries_moves_and_deletes_a_dataset(s3, bucket, endpoints):
    address = urllib.parse.urlsplit(endpoints["http"]).netloc
    files = pyarrow.fs.S3FileSystem(endpoint_override=address, scheme="http", region="us-east-1")
    table = pyarrow.table({"id": range(3000), "city": ["a b", "c+d", "é"] * 1000})
    layout = {"format": "parquet", "filesystem": files}
    pyarrow.dataset.write_dataset(table, f"{bucket}/t", partitioning=["city"], partitioning_flavor="hive", **layout)
    dataset = pyarrow.dataset.dataset(f"{bucket}/t", partitioning="hive", **layout)
    assert dataset.to_table().sort_by("id").equals(table)
    assert dataset.count_rows(filter=pyarrow.dataset.field("city") == "c+d") == 1000

    with files.open_output_stream(f"{bucket}/large one") as stream:
        stream.write(data(25 * MIB))
    files.move(f"{bucket}/large one", f"{bucket}/moved")
    files.delete_dir(f"{bucket}/t")
    assert [own["Key"] for own in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["moved"]
    assert files.open_input_file(f"{bucket}/moved").read_at(10, 20 * MIB) == data(25 * MIB)[20 * MIB :][:10]
