"""Web applications: a page on another origin in headless Chromium, and Django's static files."""

import re
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import pytest
from browser import chromium
from conftest import MIB, exchange, keys_in, tree
from statements import documented

IMAGE = b'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="5"/>'
PAGE = b"""<!doctype html><title>An application</title><script>
// The status and the ETag, or null if the browser keeps the answer from the page.
const ask = (url, request) =>
  fetch(url, request).then((answer) => [answer.status, answer.headers.get("ETag")], () => null);

const put = (url, headers) => ask(url, { method: "PUT", body: "put", headers });

function post({ url, fields }, size) {
  const body = new FormData();
  for (const [name, value] of Object.entries(fields)) body.append(name, value);
  body.append("file", new Blob([new Uint8Array(size)]), "posted");
  return ask(url, { method: "POST", body });
}

function build({ url, fields }) {
  const add = (to, tag, values) => to.appendChild(Object.assign(document.createElement(tag), values));
  const form = add(document.body, "form", { action: url, method: "post", enctype: "multipart/form-data" });
  for (const [name, value] of Object.entries(fields)) add(form, "input", { type: "hidden", name, value });
  add(form, "input", { type: "file", name: "file" });
  add(form, "input", { type: "submit", name: "submit" });
}

function width(src, crossOrigin = null) {
  const image = Object.assign(new Image(), { crossOrigin, src });
  return image.decode().then(() => image.naturalWidth, () => null);
}
</script><body>"""


class Application(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(PAGE)

    def log_message(self, *_):
        pass


@contextmanager
def page_on_its_own_origin(browser):
    with ThreadingHTTPServer(("127.0.0.1", 0), Application) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        with browser.new_context() as context:
            page = context.new_page()
            page.goto(f"http://127.0.0.1:{server.server_port}/")
            yield page
        server.shutdown()


@pytest.fixture(scope="module")
def pages():
    with chromium() as browser, page_on_its_own_origin(browser) as one:
        with page_on_its_own_origin(browser) as other:
            yield one, other


@pytest.fixture
def app(pages, s3, bucket):
    """The page whose origin the bucket's rule names."""
    rule = {"AllowedOrigins": [call(pages[0], "() => origin")], "ExposeHeaders": ["ETag"]}
    rule |= {"AllowedMethods": ["GET", "PUT", "POST"], "AllowedHeaders": ["content-type"]}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    return pages[0]


@pytest.fixture
def foreign(pages):
    return pages[1]


def call(page, function, *arguments):
    return page.evaluate(f"(given) => ({function})(...given)", list(arguments))


def test_a_page_uploads_by_presigned_put(cluster, app, foreign, bucket):
    s3, typed = cluster.client(signature_version="s3v4"), {"Content-Type": "a/b"}

    def link(key, operation="put_object"):
        return s3.generate_presigned_url(operation, {"Bucket": bucket, "Key": key})

    status, etag = call(app, "put", link("é +"), typed)
    stored = s3.get_object(Bucket=bucket, Key="é +")
    assert (status, etag, stored["Body"].read()) == (200, stored["ETag"], b"put")
    assert call(app, "ask", link("é +", "get_object")) == [200, etag]
    assert call(app, "put", f"{cluster.url}/{bucket}/unsigned", typed) == [403, None]
    assert call(app, "put", link("header"), {"Cache-Control": "no-cache"}) is None
    assert call(app, "ask", link("é +", "delete_object"), {"method": "DELETE"}) is None
    assert call(foreign, "put", link("foreign"), typed) is None
    assert keys_in(s3, bucket) == ["é +"]


def test_a_page_uploads_by_form(cluster, app, foreign, bucket, tmp_path):
    s3, done = cluster.client(signature_version="s3v4"), {"success_action_redirect": app.url}
    form = s3.generate_presigned_post(
        bucket, "${filename}", None, [["content-length-range", 1, MIB]]
    )
    assert call(app, "post", form, MIB) == [
        204,
        s3.head_object(Bucket=bucket, Key="posted")["ETag"],
    ]
    assert call(app, "post", form, MIB + 1) == [400, None]
    assert call(app, "post", form | {"fields": form["fields"] | {"acl": "private"}}, 1) == [
        403,
        None,
    ]
    # A form needs no preflight, so only its answer is kept from another origin.
    assert call(foreign, "post", form, 1) is None

    (tmp_path / "ü 1.svg").write_bytes(IMAGE)
    call(app, "build", s3.generate_presigned_post(bucket, "up/${filename}", done, [dict(done)]))
    app.set_input_files("[type=file]", tmp_path / "ü 1.svg")
    app.click("[type=submit]")
    app.wait_for_url(re.compile(f"bucket={bucket}"))
    assert s3.get_object(Bucket=bucket, Key="up/ü 1.svg")["Body"].read() == IMAGE


def test_any_page_shows_a_public_image_but_only_an_allowed_one_reads_it(
    cluster, s3, app, foreign, bucket
):
    for acl in ["public-read", "private"]:
        image = {"Body": IMAGE, "ContentType": "image/svg+xml", "CacheControl": "max-age=600"}
        s3.put_object(Bucket=bucket, Key=acl, ACL=acl, **image)
    public, private = (f"{cluster.url}/{bucket}/{key}" for key in ["public-read", "private"])
    for page, read in [(app, 7), (foreign, None)]:
        assert [call(page, "width", url) for url in [public, private]] == [7, None]
        # The browser's cache now has the answer to a request that named no origin.
        assert call(page, "width", public, "anonymous") == read


SETTINGS = """
INSTALLED_APPS = ["django.contrib.staticfiles"]
STATIC_URL, STATICFILES_DIRS = "/static/", ["files"]
OPTIONS = {"bucket_name": "BUCKET", "default_acl": "public-read", "querystring_auth": False}
STORAGES = {"staticfiles": {"BACKEND": "storages.backends.s3.S3Storage", "OPTIONS": OPTIONS}}
"""


@pytest.mark.parametrize("rights", ["all", "documented"])
def test_django_collects_static_files_that_anyone_can_get(cluster, s3, bucket, tmp_path, rights):
    key = cluster.key
    if rights == "documented":
        paragraph, policy = documented("the key named `django`")
        flags = re.findall(r"(--read|--write)\s+static", paragraph)
        key = cluster.new_key("django", *(f"{flag}={bucket}" for flag in flags))
        s3.put_bucket_policy(Bucket=bucket, Policy=policy.replace(":::static", f":::{bucket}"))
    (tmp_path / "settings.py").write_text(SETTINGS.replace("BUCKET", bucket))
    (tmp_path / "files/img").mkdir(parents=True)
    (tmp_path / "files/site.css").write_text("body { margin: 0 }")
    (tmp_path / "files/img/a logo.svg").write_bytes(IMAGE)
    command = [sys.executable, "-m", "django", "collectstatic", "--noinput", "--settings=settings"]
    env = cluster.env | {"AWS_ACCESS_KEY_ID": key[0], "AWS_SECRET_ACCESS_KEY": key[1]}
    subprocess.run(command, env=env, cwd=tmp_path, check=True)
    for name, content in tree(tmp_path / "files").items():
        response = exchange("GET", f"{cluster.url}/{bucket}/{quote(name)}")
        assert (response.status, response.data) == (200, content)
        assert response.headers["Content-Type"] in ("text/css", "image/svg+xml")
    assert exchange("GET", f"{cluster.url}/{bucket}").status == 403
