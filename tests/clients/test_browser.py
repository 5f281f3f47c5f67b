"""A web app on another origin uploads and downloads, in headless Chromium."""

import functools
import html
import http.server
import threading

import pytest

from helpers import MIB, begin, client, complete, data, read

PUT = """async ([url, length]) => {
    const body = new Uint8Array(length).map((_, at) => at % 251);
    const answer = await fetch(url, {method: "PUT", body}).catch(() => null);
    return answer && [answer.status, answer.headers.get("ETag")];
}"""
POST = """async ([{url, fields}, length]) => {
    const body = new FormData();
    Object.entries(fields).forEach(field => body.append(...field));
    body.append("file", new Blob(["x".repeat(length)]), "note.txt");
    const answer = await fetch(url, {method: "POST", body});
    return [answer.status, await answer.text()];
}"""


def pattern(length):
    return (bytes(range(251)) * (length // 251 + 1))[:length]


@pytest.fixture
def app(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def page(browser, app):
    page = browser.new_page()
    page.goto(app)
    yield page
    page.close()


@pytest.fixture
def signer(endpoints, restripe, bucket):
    return client(
        endpoints["http"], restripe.run(f"key create {bucket} --write {bucket}/up/"), signature_version="s3v4"
    )


def open_to(s3, bucket, origin):
    rule = {
        "AllowedOrigins": [origin],
        "AllowedMethods": ["GET", "PUT", "POST"],
        "AllowedHeaders": ["*"],
        "ExposeHeaders": ["ETag"],
    }
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})


def test_a_page_uploads_in_presigned_parts_once_its_origin_is_allowed(s3, bucket, signer, app, page):
    upload, lengths = begin(signer, bucket, "up/film"), [5 * MIB, 1000]
    urls = [signer.generate_presigned_url("upload_part", {**upload, "PartNumber": number}) for number in [1, 2]]
    open_to(s3, bucket, "https://another.test")
    assert page.evaluate(PUT, [urls[1], 10]) is None and "Parts" not in s3.list_parts(**upload)

    open_to(s3, bucket, app)
    answers = [page.evaluate(PUT, list(part)) for part in zip(urls, lengths, strict=True)]
    complete(signer, upload, [{"PartNumber": index + 1, "ETag": etag} for index, (_, etag) in enumerate(answers)])
    assert read(s3, bucket, "up/film") == b"".join(map(pattern, lengths))
    link = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "up/film"})
    assert page.evaluate("async url => (await (await fetch(url)).arrayBuffer()).byteLength", link) == sum(lengths)
    outside = signer.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "outside"})
    assert page.evaluate(PUT, [outside, 10]) == [403, None]


def test_a_script_posts_a_form_and_can_read_why_a_large_file_is_refused(s3, bucket, signer, app, page):
    open_to(s3, bucket, app)
    form = signer.generate_presigned_post(bucket, "up/${filename}", Conditions=[["content-length-range", 1, 1000]])
    assert page.evaluate(POST, [form, 1000]) == [204, ""]
    status, text = page.evaluate(POST, [form, 8 * MIB])
    assert status == 400 and "EntityTooLarge" in text and read(s3, bucket, "up/note.txt") == b"x" * 1000


def test_a_plain_form_uploads_a_file_and_comes_back_to_the_app(s3, bucket, signer, app, page, tmp_path):
    back = {"success_action_redirect": f"{app}/"}
    form = signer.generate_presigned_post(bucket, "up/${filename}", dict(back), [back])
    hidden = "".join(
        f'<input type=hidden name="{name}" value="{html.escape(own)}">' for name, own in form["fields"].items()
    )
    (tmp_path / "form.html").write_text(
        f'<meta charset=utf-8><form action="{form["url"]}" method=post enctype=multipart/form-data>{hidden}'
        "<input type=file name=file><input type=submit name=submit></form>"
    )
    page.goto(f"{app}/form.html")
    page.set_input_files("[type=file]", {"name": "Zoë's; 1.bin", "mimeType": "text/plain", "buffer": data(MIB)})
    page.click("[type=submit]")
    page.wait_for_url(f"{app}/?bucket={bucket}&key=*")
    assert read(s3, bucket, "up/Zoë's; 1.bin") == data(MIB)
