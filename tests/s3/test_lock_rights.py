"""Who may set, see and undo a lock, and the condition keys for it."""

import pytest
from conftest import code_of, outcome
from locks import BYPASS, COMPLIANCE, DENIED, GOVERNANCE, HELD, day, hold, kept, lock_of, retention
from statements import allow, deny, documented, put_policy


def test_a_writer_can_lock_and_only_a_policy_lets_it_undo_that(s3, writer, admin, vault, put):
    def undo(client):
        shortened, retained = [put(client=writer, **kept(GOVERNANCE)) for _ in range(2)]
        batched, held = put(client=writer, **kept(GOVERNANCE)), put(client=writer)
        writer.put_object_legal_hold(**held, **hold("ON"))
        return [
            outcome(client.put_object_retention, **shortened, **retention(GOVERNANCE, 1), **BYPASS),
            outcome(client.delete_object, **retained, **BYPASS),
            outcome(
                client.delete_objects,
                Bucket=batched.pop("Bucket"),
                Delete={"Objects": [batched]},
                **BYPASS,
            ),
            outcome(client.put_object_legal_hold, **held, **hold("OFF")),
        ]

    assert [undo(writer), undo(admin)] == [[DENIED] * 4, ["OK"] * 4]
    # Tools ask for a bypass whether or not anything is locked.
    writer.delete_object(**put(), **BYPASS)
    bypass = "s3:BypassGovernanceRetention"
    put_policy(s3, vault, allow(bypass, to="writer"), deny(bypass, to="admin"))
    assert [undo(writer), undo(admin)] == [["OK"] * 3 + [DENIED], [DENIED] * 3 + ["OK"]]
    put_policy(s3, vault, allow("s3:PutObjectLegalHold", to="writer"))
    assert undo(writer) == [DENIED] * 3 + ["OK"]


def test_a_lock_is_set_and_seen_only_with_its_own_actions(s3, guest, vault, put):
    put_policy(s3, vault, allow(["s3:PutObject", "s3:GetObject"], to="guest"))
    name = {"Bucket": vault, "Key": "key"}
    for lock in [HELD, kept(COMPLIANCE)]:
        assert outcome(guest.put_object, **name, **lock) == DENIED
    put(**kept(GOVERNANCE), **HELD)
    assert lock_of(guest, name) == {}
    put_policy(s3, vault, allow(["s3:GetObject", "s3:GetObjectLegalHold"], to="guest"))
    assert lock_of(guest, name) == HELD


@pytest.mark.parametrize(
    "operator,key,value,denied,allowed",
    [
        ("StringEquals", "mode", COMPLIANCE, (COMPLIANCE, 1), (GOVERNANCE, 1)),
        ("NumericGreaterThan", "remaining-retention-days", 10, (GOVERNANCE, 11), (GOVERNANCE, 10)),
        (
            "DateGreaterThan",
            "retain-until-date",
            day(5).isoformat(),
            (GOVERNANCE, 6),
            (GOVERNANCE, 5),
        ),
    ],
    ids=["mode", "days", "date"],
)
def test_a_policy_can_bound_a_retention(
    s3, writer, vault, put, operator, key, value, denied, allowed
):
    when, name = {operator: {f"s3:object-lock-{key}": value}}, {"Bucket": vault, "Key": "key"}
    put_policy(s3, vault, deny("s3:PutObjectRetention", when=when))
    copy = {"CopySource": put()}
    for lock, code in [(denied, DENIED), (allowed, "OK")]:
        assert [
            outcome(writer.put_object_retention, **put(), **retention(*lock)),
            outcome(writer.put_object, **name, **kept(*lock)),
            outcome(writer.create_multipart_upload, **name, **kept(*lock)),
            outcome(s3.copy_object, **name, **copy, **kept(*lock)),
        ] == [code] * 4


def test_a_policy_can_demand_a_hold_or_allow_only_placing_one(cluster, s3, guest, vault, put):
    version, name, on = put(), {"Bucket": vault, "Key": "key"}, {"s3:object-lock-legal-hold": "ON"}
    put_policy(
        s3,
        vault,
        allow("s3:PutObjectLegalHold", to="guest", when={"StringEquals": on}),
        deny("s3:PutObject", when={"StringNotEquals": on}),
    )
    codes = [outcome(guest.put_object_legal_hold, **version, **hold(it)) for it in ["ON", "OFF"]]
    assert codes == ["OK", DENIED]
    assert outcome(s3.put_object, **name) == DENIED
    assert (
        code_of(cluster.ask("PUT", f"{vault}/key", {"x-amz-object-lock-legal-hold": "on"})) == "OK"
    )
    assert lock_of(s3, name) == HELD
    upload = s3.create_multipart_upload(**name, **HELD)["UploadId"]
    s3.upload_part(**name, UploadId=upload, PartNumber=1)


def test_the_documented_policy_limits_retentions(s3, writer, vault):
    _, text = documented("limits the retentions")
    s3.put_bucket_policy(Bucket=vault, Policy=text.replace("backups", vault))
    locks = [{}, kept(GOVERNANCE, 90), kept(GOVERNANCE, 91)]
    codes = [outcome(writer.put_object, Bucket=vault, Key="key", **lock) for lock in locks]
    assert codes == ["OK", "OK", DENIED]
