"""Object locks in short, as boto3's arguments."""

from datetime import UTC, datetime, timedelta

DENIED, BYPASS = "AccessDenied", {"BypassGovernanceRetention": True}
MODES = GOVERNANCE, COMPLIANCE = "GOVERNANCE", "COMPLIANCE"
HELD = {"ObjectLockLegalHoldStatus": "ON"}
TODAY = datetime.now(UTC).replace(microsecond=0)


def day(number):
    return TODAY + timedelta(days=number)


def kept(mode, days=2):
    return {"ObjectLockMode": mode, "ObjectLockRetainUntilDate": day(days)}


def retention(mode, days):
    return {"Retention": {"Mode": mode, "RetainUntilDate": day(days)}}


def hold(status):
    return {"LegalHold": {"Status": status}}


def configuration(**default):
    rule = {"Rule": {"DefaultRetention": default}} if default else {}
    return {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled", **rule}}


def lock_of(s3, name):
    return {key: value for key, value in s3.head_object(**name).items() if "ObjectLock" in key}
