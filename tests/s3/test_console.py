"""The console in headless Chromium, against a real cluster. SCREENSHOTS=DIR keeps pictures of it."""

import json
import os
import re
import signal
import subprocess
import zipfile
from pathlib import Path

import pytest
from browser import chromium
from conftest import BINOM, MIB, running, send, until
from playwright.sync_api import expect
from statements import allow, policy

MARKUP = "<img src=x onerror=\"document.title='ran'\">"


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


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


def fits_a_phone(page, name):
    """At 390 px nothing needs scrolling sideways: not the page, and no table or dialog in it."""
    photograph(page, name)
    page.set_viewport_size({"width": 390, "height": 800})
    photograph(page, f"{name}-390")
    wide = """[...document.querySelectorAll("html, section, .scroll, dialog")]
        .filter((box) => box.scrollWidth > box.clientWidth).map((box) => box.outerHTML.slice(0, 200))"""
    assert page.evaluate(wide) == []
    page.set_viewport_size({"width": 1100, "height": 800})


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def api(page, method, path, **query):
    call = "(given) => import('./api.js').then((api) => api.call(...given))"
    return page.evaluate(call, [method, path, query])


def samples(page):
    return api(page, "GET", "history", after=0)["samples"]


def downloaded(page, button):
    with page.expect_download() as download:
        press(page, button)
    return download.value


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_nothing_is_answered_without_a_session_or_to_another_site(cluster):
    url = cluster.env["BINOM_CONSOLE_URL"]

    def call(method, path, secret, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return send(method, f"{url}/api/{path}", {"Authorization": f"Bearer {secret}", **headers})

    token = cluster.env["BINOM_TOKEN"]
    assert call("POST", "sign-in", "wrong")[0] == 403
    for path in "status events history keys buckets bucket objects versions room stripe".split():
        assert call("GET", path, token)[0] == 401
    for path in ["quota", "access", "deletions", "tickets", "archives", "share"]:
        assert call("POST", path, token)[0] == 401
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
    fits_a_phone(page, "odd-object")


def test_access_keys_are_made_and_revoked(cluster, bucket, visit):
    page = visit(cluster, "page=keys")
    page.get_by_label("Name").fill("from-console")
    page.get_by_label("Buckets to read").fill(bucket)
    page.get_by_label("Days until it expires").fill("30")
    press(page, "Make key")
    key = re.findall(r"=(\w+)", page.locator("pre").inner_text())
    listed = cluster.client(key=key).list_buckets()["Buckets"]
    assert [entry["Name"] for entry in listed] == [bucket]
    _, _, made, _, _, expires, *_ = next(k for k in api(page, "GET", "keys") if k[0] == key[0])
    assert round((expires - made) / 86_400_000) == 30
    fits_a_phone(page, "keys")
    press(page, "Revoke from-console")
    until("it revoked", lambda: key[0] not in str(cluster.binom("key", "list")))
    press(page, "Sign out")
    page.reload()
    expect(page.get_by_label("Cluster token")).to_be_visible()
    fits_a_phone(page, "sign-in")


def test_the_overview_follows_a_scrub_a_drain_and_a_repair(tmp_path, visit):
    with running(tmp_path, "--nodes", "7") as cluster:
        cluster.binom("mb", "bucket")
        for number in range(12):
            cluster.run(BINOM, "put", "-", f"bucket/{number}", input=bytes(MIB))
        cluster.run(BINOM, "get", "bucket/0", "-")
        page = visit(cluster)

        def total(field):
            return sum(sample[field] for sample in samples(page))

        # What happened before the page was opened is there, and is counted once.
        until(
            "the traffic", lambda: total("read_bytes") >= MIB and total("written_bytes") > 12 * MIB
        )
        assert total("written_bytes") < 40 * MIB
        for chart in ["Throughput", "Latency at the nodes", "Space"]:
            expect(page.get_by_role("figure", name=chart)).to_contain_text("peak")
        expect(region(page, "Recent events")).to_contain_text("node-6 is up")
        safety, repair = (page.get_by_role("region", name=n) for n in ["Can still lose", "Repair"])
        expect(safety).to_contain_text("2 nodes")
        press(page, "Start a scrub")
        expect(repair).to_contain_text("120 chunks scrubbed")
        press(page, "Drain node-6")
        expect(page.get_by_role("row", name="node-6")).to_contain_text("drained")

        cluster.binom("repair", "--limit", "100KiB")
        cluster.kill("node-0")
        expect(safety).to_contain_text("1 node")
        expect(region(page, "Recent events")).to_contain_text("node-0 is down")
        press(page, "Repair now")
        expect(repair).to_contain_text(re.compile(r"About \d+ \w+ left"))
        fits_a_phone(page, "overview")

        page.set_viewport_size({"width": 340, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 340
        background = "getComputedStyle(document.body).backgroundColor"
        light = page.evaluate(background)
        page.emulate_media(color_scheme="dark")
        assert page.evaluate(background) != light
        photograph(page, "overview-narrow")


def test_an_orthogonal_stripe_is_a_grid_whose_groups_are_a_column_and_a_row(tmp_path, visit):
    with running(tmp_path, "--nodes", "4") as cluster:
        cluster.binom("mb", "photos", "--code", "orthogonal:8")
        cluster.run(BINOM, "put", "-", "photos/cat.jpg", input=bytes(MIB))
        page = visit(cluster, "page=object&bucket=photos&key=cat.jpg")
        grid = page.get_by_role("img", name="The chunks as a grid of 4 by 4")
        expect(grid.locator(".chunk")).to_have_count(16)
        expect(grid.locator(".parity")).to_have_count(8)
        grid.get_by_text("(3,2)").click()
        expect(grid.locator(".group-0 text")).to_have_text(["(1,2)", "(2,2)", "(4,2)"])
        expect(grid.locator(".group-1 text")).to_have_text(["(3,1)", "(3,3)", "(3,4)"])
        photograph(page, "grid")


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
        fits_a_phone(page, "stripe")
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


def test_a_folder_goes_up_is_searched_and_comes_down_or_goes_as_one(
    cluster, s3, bucket, visit, tmp_path
):
    files = {"trip/a.txt": b"a", "trip/empty": b"", "trip/day 1/ü.bin": os.urandom(2 * MIB)}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    others = {
        "trip/a.txt": b"old",
        "trip/../up": b"up",
        "trip/void/": b"",
        "trip2": b"2",
        "x": b"x",
    }
    for key, content in others.items():
        s3.put_object(Bucket=bucket, Key=f"in/{key}", Body=content)
    page = visit(cluster, f"page=folder&bucket={bucket}&prefix=in/")
    press(page, "Upload")
    expect(page.get_by_role("alert")).to_contain_text("Choose files")
    page.get_by_label("Folder", exact=True).set_input_files(tmp_path / "trip")
    press(page, "Upload")
    expect(page.get_by_role("alert")).to_have_text("Stored 3 files.")

    # What is selected and then hidden by a search is left alone.
    page.get_by_label("Select x").check()
    page.get_by_label("Search by prefix").fill("tr")
    expect(region(page, "Objects").get_by_role("link")).to_have_text(["trip/", "trip2"])
    page.get_by_label("All", exact=True).check()
    fits_a_phone(page, "folder")
    download = downloaded(page, "Download as ZIP")
    with zipfile.ZipFile(download.path()) as archive:
        unpacked = {name: archive.read(name) for name in archive.namelist()}
    assert unpacked == {**files, "trip/%2E%2E/up": b"up", "trip/void/": b"", "trip2": b"2"}
    assert download.suggested_filename == "in.zip"

    # More than one page of a listing.
    (tmp_path / "many").mkdir()
    for number in range(200):
        (tmp_path / "many" / str(number)).touch()
    cluster.run(BINOM, "put", "-r", tmp_path / "many", f"{bucket}/in/trip/many")
    press(page, "Delete selected")
    expect(page.get_by_role("alert")).to_have_text("Deleted 206 objects.")
    assert [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["in/x"]
    page.reload()
    expect(region(page, "Objects")).to_contain_text("No key here begins with tr")


def test_a_buckets_access_and_cors_are_shown_and_changed(cluster, s3, bucket, visit):
    s3.put_object(Bucket=bucket, Key="key")
    url, page = f"{cluster.url}/{bucket}/key", visit(cluster, "page=buckets")
    access = page.get_by_role("row", name=bucket).locator("[data-heading=Access]")
    expect(access).to_have_text("private")
    press(page, f"Access to {bucket}")
    press(page, "Make public")
    expect(access).to_have_text("public")
    until("it public", lambda: send("GET", url)[0] == 200)

    rules = [{"AllowedOrigins": ["https://app.test"], "AllowedMethods": ["GET"]}]
    press(page, f"Access to {bucket}")
    page.get_by_label("CORS rules").fill(json.dumps(rules))
    page.get_by_label("Policy").fill(policy(bucket, allow(MARKUP)))
    press(page, "Save")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("policy is refused")
    assert cluster.binom("bucket", "show", bucket)["cors"] == []
    fits_a_phone(page, "access")
    page.get_by_label("Policy").fill(policy(bucket, allow()))
    press(page, "Save")
    expect(page.get_by_role("dialog")).to_be_hidden()
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == rules

    press(page, f"Access to {bucket}")
    expect(page.get_by_label("Policy")).to_have_value(re.compile("s3:GetObject"))
    press(page, "Make private")
    expect(page.get_by_role("alert")).to_contain_text("RestrictPublicBuckets is now on")
    expect(access).to_have_text("private")
    until("it private", lambda: send("GET", url)[0] == 403)
    press(page, f"Access to {bucket}")
    page.get_by_label("CORS rules").fill("")
    press(page, "Save")
    until("no rules", lambda: cluster.binom("bucket", "show", bucket)["cors"] == [])


def test_a_quota_is_shown_changed_and_met(cluster, s3, bucket, visit, tmp_path):
    s3.put_object(Bucket=bucket, Key="first", Body=bytes(MIB))
    page = visit(cluster, "page=buckets")
    row = page.get_by_role("row", name=bucket)
    expect(row).to_contain_text("1.0 MiB")

    def set_quota(text):
        page.get_by_label("Size").fill(text)
        press(page, "Save")

    press(page, f"Set the quota of {bucket}")
    set_quota("lots")
    expect(page.get_by_role("dialog")).to_contain_text('"lots" is not a quota')
    fits_a_phone(page, "quota")
    set_quota("2 MiB")
    expect(row).to_contain_text("50% of 2.0 MiB")
    assert cluster.binom("du", bucket)["buckets"][0]["quota"] == 2 * MIB
    fits_a_phone(page, "buckets")

    row.get_by_role("link").click()
    (tmp_path / "second").write_bytes(bytes(2 * MIB))
    page.get_by_label("Files").set_input_files(tmp_path / "second")
    press(page, "Upload")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("Stored 0 of 1 file.*quota"))
    press(page, f"Set the quota of {bucket}")
    expect(page.get_by_label("Size")).to_have_value("2 MiB")
    set_quota("")
    expect(region(page, "The whole bucket")).to_contain_text("Quota: none")
    press(page, "Upload")
    expect(region(page, "The whole bucket")).to_contain_text("2 objects, 3.0 MiB")


def test_a_deleted_keys_versions_are_fetched_brought_back_and_shared(cluster, s3, bucket, visit):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    name = {"Bucket": bucket, "Key": "a+b ü"}
    first, second = (s3.put_object(**name, Body=body)["VersionId"] for body in [b"one", b"two"])
    marker = s3.delete_object(**name)["VersionId"]
    s3.put_object(Bucket=bucket, Key="a+b ü, another", Body=b"")
    page = visit(cluster, f"page=folder&bucket={bucket}")
    page.get_by_label("Show deleted keys").check()
    page.get_by_role("link", name="a+b ü", exact=True).click()
    expect(region(page, "Versions").locator("code")).to_have_text([marker, second, first])
    assert downloaded(page, f"Download version {first}").path().read_bytes() == b"one"
    fits_a_phone(page, "versions")
    press(page, f"Delete version {second}")
    expect(region(page, "Versions").locator("code")).to_have_text([marker, first])
    press(page, f"Delete version {marker}")

    press(page, "Share a+b ü")
    expect(page.get_by_label("S3 address")).to_have_value(cluster.url)
    page.get_by_label("S3 address").fill("nowhere")
    press(page, "Make link")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("http")
    page.get_by_label("S3 address").fill(cluster.url)
    page.get_by_label("Good for").select_option("1 day")
    press(page, "Make link")
    link = page.get_by_label("Link", exact=True).input_value()
    assert "X-Amz-Expires=86400" in link and send("GET", link) == (200, b"one")
    fits_a_phone(page, "share")


def test_the_overview_is_true_with_a_zone_down_and_without_a_leader(tmp_path, visit):
    with running(tmp_path, "--nodes", "6", "--zones", "3", "--coordinators", "3") as cluster:

        def coordinators(state):
            order = cluster.env["BINOM_ENDPOINT"].split(",")
            found = [c for c in cluster.binom("status")["coordinators"] if c["state"] == state]
            return [f"coordinator-{order.index(one['address'])}" for one in found]

        cluster.binom("mb", "bucket")
        cluster.run(BINOM, "put", "-", "bucket/key", input=bytes(6 * MIB))
        page = visit(cluster)
        safety, events = region(page, "Can still lose"), region(page, "Recent events")
        expect(safety).to_contain_text("Any 1 whole zone can be lost.")
        expect(safety).to_contain_text("The catalog's mirror is up to date, on 3 of 3 nodes.")
        expect(region(page, "Space")).to_contain_text(re.compile(r"\d MiB used"))
        expect(region(page, "Hosts")).to_contain_text("127.0.0.16 of 6")
        expect(region(page, "Coordinators")).to_contain_text("The cluster is at level 2.")
        version = cluster.run(BINOM, "--version").split()[1].decode()
        for table, rows in [("Nodes", 6), ("Coordinators", 3)]:
            expect(region(page, table).get_by_role("cell", name=version)).to_have_count(rows)

        for node in ["node-0", "node-3"]:
            cluster.kill(node)
        expect(safety).to_contain_text("The zone zone-0 is down.")
        expect(safety).to_contain_text("degraded")
        expect(safety).not_to_contain_text(re.compile(r"\b0 (whole )?(zone|node)|zone can be lost"))
        expect(events).to_contain_text("node-3 is down")

        # The history outlasts the leader that made it.
        first = samples(page)[0]
        until("two followers", lambda: len(coordinators("follower")) == 2)
        cluster.kill(coordinators("leader")[0])
        until("a new leader", lambda: coordinators("down"))
        page.reload()
        expect(events).to_contain_text("node-3 is down")
        assert samples(page)[0] == first

        # A frozen coordinator gives no error to show, and the figures go stale all the same.
        expect(safety).to_contain_text("degraded")
        frozen = int((cluster.dir / f"{coordinators('leader')[0]}.pid").read_text())
        os.kill(frozen, signal.SIGSTOP)
        try:
            expect(safety).to_have_text("Can still loseNot known")
            expect(region(page, "Repair")).to_have_text("RepairNot known")
            expect(page.get_by_role("status").filter(has_text="Out of date")).to_have_count(2)
            expect(page.locator("main section:not(.stale *)")).to_have_count(0)
            fits_a_phone(page, "no-leader")
        finally:
            os.kill(frozen, signal.SIGCONT)
        expect(safety).to_contain_text("degraded")
        expect(page.locator(".stale")).to_have_count(0)

        # This comes last, since the cluster is degraded only until the repair ends.
        cluster.binom("repair")
        expect(
            region(page, "What to do").locator("code", has_text="binom forget")
        ).not_to_have_count(0)
        assert "`" not in page.locator("main").inner_text()
        fits_a_phone(page, "zone-down")


def test_maintenance_and_warnings_in_the_status_are_shown(cluster, visit):
    page = visit(cluster)
    status = api(page, "GET", "status")
    status["nodes"][0] |= {"nearly_full": True, "maintenance_seconds": 600}
    status["repair_room_lacking_bytes"] = 5 * MIB
    page.route("**/api/status*", lambda route: route.fulfill(json=status))
    row = page.get_by_role("row", name="node-0")
    expect(row).to_contain_text("nearly full, under maintenance for 10 min more")
    expect(region(page, "Space")).to_contain_text("Repair would lack 5.0 MiB of room.")
    fits_a_phone(page, "maintenance")
