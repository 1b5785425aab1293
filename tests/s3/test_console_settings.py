"""Encryption, expiry and object lock in the console."""

import json
import os
import subprocess

import pytest
from conftest import BINOM, keys_in, running, send, until
from playwright.sync_api import expect
from test_console import MARKUP, browser, downloaded, fits_a_phone, press, region, visit

__all__ = ["browser", "visit"]


def settings(visit, cluster, bucket):
    page = visit(cluster, f"page=folder&bucket={bucket}")
    press(page, f"Settings of {bucket}")
    return page, page.get_by_role("dialog")


def declined(page, button):
    """Presses a button, says no to its question, and returns that."""
    page.evaluate("() => { window.real = confirm; confirm = (text) => !(window.asked = text) }")
    press(page, button)
    return page.evaluate("() => { confirm = window.real; return window.asked }")


def test_encryption_is_chosen_and_shown_on_objects(cluster, s3, bucket, visit):
    cluster.binom("encryption", "create", "from-console")
    page, box = settings(visit, cluster, bucket)
    expect(box).to_contain_text("New objects are not encrypted")
    for key, label, words, header in [
        ("own", "The cluster's key", "encrypted under the cluster's key", "AES256"),
        ("named", "from-console", 'encrypted under the key "from-console"', "aws:kms"),
        ("plain", "None", "New objects are not encrypted", None),
    ]:
        box.get_by_label("Key", exact=True).select_option(label=label)
        press(page, "Set encryption")
        expect(box).to_contain_text(words)
        cluster.run(BINOM, "put", "-", f"{bucket}/{key}", input=b"bytes")
        assert s3.head_object(Bucket=bucket, Key=key).get("ServerSideEncryption") == header

    page = visit(cluster, f"page=object&bucket={bucket}&key=named")
    expect(region(page, "Object")).to_contain_text('under the key "from-console"')
    assert downloaded(page, "Download named").path().read_bytes() == b"bytes"


def test_expiry_is_confirmed_and_other_rules_stay_and_are_only_text(cluster, s3, bucket, visit):
    tagged = {"And": {"Prefix": MARKUP, "Tags": [{"Key": "kind", "Value": "log"}]}}
    rule = {"ID": MARKUP, "Status": "Enabled", "Filter": tagged, "Expiration": {"Days": 9}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    s3.put_object(Bucket=bucket, Key="key")
    page, box = settings(visit, cluster, bucket)
    rules = box.get_by_role("listitem")
    expect(rules).to_contain_text([f"{MARKUP}: keys that begin with {json.dumps(MARKUP)}, tagged"])
    assert box.locator("img").count() == 0

    box.get_by_label("Objects expire after").fill("1")
    box.get_by_label("Unit").select_option(label="seconds")
    assert "older than 1 second will be deleted for good" in declined(page, "Set expiry")
    assert len(cluster.binom("bucket", "show", bucket)["lifecycle"]) == 1
    box.get_by_label("Objects expire after").fill("2")
    box.get_by_label("Unit").select_option(label="seconds")
    press(page, "Set expiry")
    expect(rules.last).to_contain_text("all keys: objects expire after 2 seconds")
    expect(box.get_by_label("Objects expire after")).to_have_value("2")
    fits_a_phone(page, "settings")
    until("it expired", lambda: keys_in(s3, bucket) == [])
    box.get_by_label("Objects expire after").fill("")
    press(page, "Set expiry")
    expect(rules).to_have_count(1)
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == [rule]


def test_a_lock_is_confirmed_shown_and_keeps_a_version(cluster, s3, bucket, visit):
    page, box = settings(visit, cluster, bucket)
    assert "Neither can ever be turned off" in declined(page, "Turn on object lock")
    assert not cluster.binom("bucket", "show", bucket)["lock"]
    press(page, "Turn on object lock")
    box.get_by_label("Retain for").fill("101")
    box.get_by_label("Period").select_option("years")
    press(page, "Set retention")
    expect(box.get_by_role("alert")).to_contain_text("1 to 100 years")
    box.get_by_label("Retain for").fill("1")
    box.get_by_label("Mode").select_option("compliance")
    press(page, "Set retention")
    expect(box).to_contain_text("locked for 1 year in compliance mode")
    box.get_by_label("Old versions go after").fill("400")
    press(page, "Set for old versions")
    expect(box.get_by_role("listitem")).to_contain_text("old versions go after 400 days")
    fits_a_phone(page, "settings-locked")
    lock = s3.get_object_lock_configuration(Bucket=bucket)["ObjectLockConfiguration"]
    assert lock["Rule"]["DefaultRetention"] == {"Mode": "COMPLIANCE", "Years": 1}

    version = s3.put_object(Bucket=bucket, Key="key", ServerSideEncryption="AES256")["VersionId"]
    s3.put_object(Bucket=bucket, Key="key")
    s3.put_object_legal_hold(Bucket=bucket, Key="key", LegalHold={"Status": "ON"})
    page = visit(cluster, f"page=object&bucket={bucket}&key=key")
    expect(region(page, "Object")).to_contain_text("in compliance mode")
    expect(region(page, "Object")).to_contain_text("legal hold")
    expect(region(page, "Versions").locator("[data-heading=Protection]")).to_contain_text(
        ["legal hold", "encrypted under the cluster's key"]
    )
    with page.expect_response(lambda answer: answer.request.method == "DELETE") as answer:
        press(page, f"Delete version {version}")
    assert answer.value.status == 403
    expect(page.get_by_role("alert")).to_contain_text("retention in compliance mode has not ended")
    fits_a_phone(page, "locked-object")


def test_a_customers_key_is_named_as_the_reason(cluster, s3, bucket, visit):
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": os.urandom(32)}
    s3.put_object(Bucket=bucket, Key="folder/theirs", Body=b"bytes", **key)
    page = visit(cluster, f"page=object&bucket={bucket}&key=folder/theirs")
    expect(region(page, "Object")).to_contain_text("SSE-C")
    press(page, "Download folder/theirs")
    expect(page.get_by_role("alert")).to_contain_text("that key was not given")
    page = visit(cluster, f"page=folder&bucket={bucket}")
    page.get_by_label("Select folder/").check()
    press(page, "Download as ZIP")
    expect(page.get_by_role("alert")).to_contain_text('"folder/theirs": the object is encrypted')

    assert cluster.binom("stat", f"{bucket}/folder/theirs")["encryption"]["kind"] == "customer"
    command = [BINOM, "get", f"{bucket}/folder/theirs", "-"]
    done = subprocess.run(command, env=cluster.env, capture_output=True, check=False)
    assert (done.returncode, done.stdout) == (1, b"") and b"SSE-C" in done.stderr


def test_a_console_without_the_master_key_says_so_before_any_bytes_move(tmp_path, visit):
    with running(tmp_path) as cluster:
        cluster.binom("mb", "bucket")
        cluster.binom("bucket", "set", "bucket", "--encrypt")
        cluster.run(BINOM, "put", "-", "bucket/key", input=b"bytes")
        del cluster.env["BINOM_MASTER_KEY_FILE"]
        address = cluster.start("console", "--listen", "127.0.0.1:0")
        cluster.env["BINOM_CONSOLE_URL"] = f"http://{address}"
        page = visit(cluster, "page=folder&bucket=bucket")
        (tmp_path / "file").write_bytes(b"more")
        page.get_by_label("Files").set_input_files(tmp_path / "file")
        page.get_by_label("Select key").check()
        for button in ["Download key", "Download as ZIP", "Upload"]:
            press(page, button)
            expect(page.get_by_role("alert")).to_contain_text("--master-key-file")
        press(page, "Settings of bucket")
        press(page, "Set encryption")
        expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("master key")
        page.close()


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_settings_need_a_session(cluster, bucket, method):
    assert send(method, f"{cluster.env['BINOM_CONSOLE_URL']}/api/keeping?name={bucket}")[0] == 401
