"""The console in headless Chromium, against a real cluster. SCREENSHOTS=DIR keeps pictures of it."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from conftest import BINOM, MIB, running, send, until
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=120_000)

MARKUP = "<img src=x onerror=\"document.title='ran'\">"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        # Its own calls home go nowhere.
        local = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[local])


@pytest.fixture
def visit(browser):
    """Opens a cluster's console. No script may fail, and nothing may be fetched from elsewhere."""
    context, problems = browser.new_context(viewport={"width": 1100, "height": 800}), []

    def signed_in(cluster, place=""):
        page, url = context.new_page(), cluster.env["BINOM_CONSOLE_URL"]
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda asked: asked.url.startswith(url) or problems.append(asked.url))
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(f"{url}/#{place}")
        expect(page.get_by_label("Cluster token")).to_be_focused()
        page.keyboard.type(cluster.env["BINOM_TOKEN"] + "\n")
        expect(page.get_by_role("button", name="Sign out")).to_be_visible()
        return page

    yield signed_in
    context.close()
    assert problems == []


def photograph(page, name):
    if "SCREENSHOTS" in os.environ:
        page.screenshot(path=Path(os.environ["SCREENSHOTS"]) / f"{name}.png", full_page=True)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_nothing_is_answered_without_a_session_or_to_another_site(cluster):
    url = cluster.env["BINOM_CONSOLE_URL"]

    def call(method, path, secret, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return send(method, f"{url}/api/{path}", {"Authorization": f"Bearer {secret}", **headers})

    token = cluster.env["BINOM_TOKEN"]
    assert call("POST", "sign-in", "wrong")[0] == 403
    for path in ["status", "events", "keys", "buckets", "objects", "stripe"]:
        assert call("GET", path, token)[0] == 401
    assert send("GET", f"{url}/download?ticket=")[0] == 403
    session = json.loads(call("POST", "sign-in", token)[1])["session"]
    assert call("POST", "scrub", session, Origin=url)[0] == 200
    for foreign in [{"Origin": cluster.url}, {"Origin": "null"}, {"Sec_Fetch_Site": "same-site"}]:
        assert call("POST", "scrub", session, **foreign)[0] == 403
        assert call("POST", "sign-in", token, **foreign)[0] == 403
    assert call("DELETE", "session", session)[0] == 200 and call("GET", "status", session)[0] == 401


def test_objects_go_up_come_down_and_are_only_ever_text(cluster, s3, visit, tmp_path):
    page = visit(cluster, "page=buckets")
    page.get_by_label("Name").fill("Capital")
    press(page, "Make bucket")
    expect(page.get_by_role("alert")).to_contain_text("not a bucket name")
    page.get_by_label("Name").fill("pages")
    press(page, "Make bucket")
    expect(page.get_by_role("link", name="pages")).to_be_visible()
    odd = f"a//../{MARKUP}\u202e#&?.html"
    s3.put_object(Bucket="pages", Key=odd, Body=MARKUP, Metadata={"note": MARKUP})
    page.get_by_role("link", name="pages").click()

    stored = MARKUP.encode() + os.urandom(7 * MIB)
    (tmp_path / "ü page.html").write_bytes(stored)
    page.get_by_label("Files").set_input_files(tmp_path / "ü page.html")
    press(page, "Upload")
    with page.expect_download() as download:
        press(page, "Download ü page.html")
    assert download.value.suggested_filename == "ü page.html"
    assert download.value.path().read_bytes() == stored
    assert s3.head_object(Bucket="pages", Key="ü page.html")["ContentType"] == "text/html"
    assert send("GET", download.value.url)[0] == 403
    photograph(page, "folder")

    # Even opened as a page, it is only saved.
    ticket = page.evaluate(
        "import('./api.js').then(api => api.call('POST', 'tickets', {bucket: 'pages', key: 'ü page.html'}))"
    )["ticket"]
    with page.expect_download():
        page.evaluate(f"location = 'download?ticket={ticket}'")
    press(page, "Delete ü page.html")
    until("it deleted", lambda: s3.list_objects_v2(Bucket="pages")["KeyCount"] == 1)

    for step in ["a/", "/", "../", MARKUP + "\\u{202e}#&?.html"]:
        page.get_by_role("cell").get_by_role("link", name=step, exact=True).click()
    expect(page.get_by_role("row", name="metadata note")).to_contain_text(MARKUP)
    assert page.locator("main img").count() == 0 and page.title() == "binom"


def test_access_keys_are_made_and_revoked(cluster, bucket, visit):
    page = visit(cluster, "page=keys")
    page.get_by_label("Name").fill("from-console")
    page.get_by_label("Buckets to read").fill(bucket)
    press(page, "Make key")
    key = re.findall(r"=(\w+)", page.locator("pre").inner_text())
    listed = cluster.client(key=key).list_buckets()["Buckets"]
    assert [entry["Name"] for entry in listed] == [bucket]
    press(page, "Revoke from-console")
    until("it revoked", lambda: key[0] not in str(cluster.binom("key", "list")))
    press(page, "Sign out")
    page.reload()
    expect(page.get_by_label("Cluster token")).to_be_visible()


def test_the_overview_follows_a_scrub_a_drain_and_a_repair(tmp_path, visit):
    with running(tmp_path, "--nodes", "7") as cluster:
        cluster.binom("mb", "bucket")
        for number in range(12):
            cluster.run(BINOM, "put", "-", f"bucket/{number}", input=bytes(MIB))
        page = visit(cluster)
        safety, repair = (page.get_by_role("region", name=n) for n in ["Can still lose", "Repair"])
        expect(safety).to_contain_text("2 nodes")
        press(page, "Start a scrub")
        expect(repair).to_contain_text("120 chunks scrubbed")
        press(page, "Drain node-6")
        expect(page.get_by_role("row", name="node-6")).to_contain_text("drained")

        cluster.binom("repair", "--limit", "100KiB")
        cluster.kill("node-0")
        expect(safety).to_contain_text("1 node")
        expect(page.get_by_role("listitem").first).to_contain_text("node-0 is down")
        press(page, "Repair now")
        expect(repair).to_contain_text(re.compile(r"About \d+ \w+ left"))
        photograph(page, "overview")

        page.set_viewport_size({"width": 340, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 340
        background = "getComputedStyle(document.body).backgroundColor"
        light = page.evaluate(background)
        page.emulate_media(color_scheme="dark")
        assert page.evaluate(background) != light
        photograph(page, "overview-narrow")


def test_a_stripe_shows_its_groups_its_hot_routes_a_death_and_the_repair(tmp_path, visit):
    with running(tmp_path, "--nodes", "10", "--node-read-limit", "1MiB") as cluster:
        cluster.binom("mb", "photos")
        cluster.run(BINOM, "put", "-", "photos/cat.jpg", input=bytes(7 * MIB))
        page = visit(cluster, "page=object&bucket=photos&key=cat.jpg")
        chunk, routes = page.get_by_role("button", name="{2,4}"), page.get_by_label("Routes")
        chunk.press("Enter")
        # The focus outlasts the refreshes.
        with page.expect_response("**/api/stripe*"):
            expect(chunk).to_have_attribute("aria-pressed", "true")
        expect(chunk).to_be_focused()
        lit = [sorted(page.locator(f".graph .group-{n} text").all_text_contents()) for n in [0, 1]]
        assert lit == [["{1,2}", "{2,3}", "{2,5}"], ["{1,4}", "{3,4}", "{4,5}"]]

        name = {"Bucket": "photos", "Key": "cat.jpg"}
        url = cluster.client().generate_presigned_url("get_object", name)
        # The second MiB is the chunk {2,4}. The fragment makes curl repeat the request.
        load = ["curl", "-sZ", "--parallel-max", "12", "--noproxy", "*", f"{url}#[1-6000]"]
        readers = subprocess.Popen(
            [*load, "-r", f"{MIB}-{MIB + 65535}"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        cluster.processes.append(readers)
        expect(routes.get_by_role("listitem").last).to_contain_text(
            re.compile(r"[1-9]\d% of reads")
        )
        photograph(page, "stripe")
        readers.kill()

        holder = page.get_by_role("group").filter(has=chunk).get_attribute("aria-label")
        cluster.kill(holder)
        expect(routes).to_contain_text(f"{{2,4}} from {holder}: not available")
        page.emulate_media(color_scheme="dark")
        photograph(page, "stripe-dark")
        cluster.binom("repair")
        expect(page.get_by_label("Repairs")).to_contain_text("rebuilt {2,4} from {")
        expect(routes).not_to_contain_text("not available")
        press(page, "Next stripe")
        expect(page.get_by_role("region", name="Stripe")).to_contain_text("bytes 6,291,456 to")
        page.set_viewport_size({"width": 340, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 340
        photograph(page, "stripe-narrow")
