"""Shows that the checks can fail: takes out one safeguard at a time, and sees a test catch that.

python3 tests/mutants.py [NAME...]   edit the source, run the test, put the source back
python3 tests/mutants.py --check     only see that every edit still applies
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# By name: the file, what is taken out of it, and each test with what it must then say.
MUTANTS = {
    "extent-sync": (
        "node/src/store/writer.rs",
        [".try_for_each(File::sync_data)?"],
        [("cluster", "power_cuts_with_the_default_inline_limit", "cut at")],
    ),
    "log-sync": (
        "coordinator/src/raft/disk.rs",
        [" == Durability::Later {"],
        [("cluster", "power_cuts_lose_no_commit", "changes are there")],
    ),
    "fence": (
        "coordinator/src/catalog/garbage.rs",
        [
            "None if verdict.open_sessions.contains(&id.session_id()) => false,",
            "rows.confirm_absent(&SESSIONS.at(&id.session_id()).0)?;",
        ],
        [("simulation", "nothing_is_lost", "lost")],
    ),
    # A spare goes as soon as the catalog names any other holder.
    "holder-check": (
        "coordinator/src/service/collection.rs",
        ["if spares.is_empty() {"],
        [
            ("simulation", "nothing_is_lost", "after it was hidden"),
            ("simulation", "nothing_is_lost", "after it was down"),
        ],
    ),
    # Chunks are deleted without waiting for the catalog's mirror.
    "mirror-wait": (
        "coordinator/src/mirror/mod.rs",
        ["head.level() < level::SECOND || reached("],
        [("cluster", "collection_waits_for_a_mirror", "FAILED")],
    ),
    "lock": (
        "coordinator/src/catalog/versions.rs",
        ["locks::check_removal(version, edit.passed_ms, bypass)?;"],
        [("simulation", "nothing_is_lost", "early")],
    ),
    # The leader goes by its own clock.
    "clock": (
        "coordinator/src/clock.rs",
        ["self.agreed.map_or(0, |time| time.at(now))"],
        [("simulation", "nothing_is_lost", "early")],
    ),
    # A copy of a packed object does not keep its pack.
    "pack-reference": (
        "coordinator/src/catalog/packs.rs",
        ["account(edit, source.pack, 1, source.window.length.into())?;"],
        [("cluster", "a_packed_object_is_the_same_object", "FAILED")],
    ),
    # A node packs those of its sources that it can read.
    "whole-pack": (
        "client/src/pack.rs",
        ["reply.left_out.is_empty() && "],
        [("cluster", "a_request_to_pack_that_comes_again", "FAILED")],
    ),
    # What is committed in a former code is never re-coded.
    "late-put": (
        "coordinator/src/catalog/objects.rs",
        ["miscoded::enqueue(edit, &bucket, &owner.key, VersionId(id))?;"],
        [("simulation", "nothing_is_lost", "in another code")],
    ),
    # A stripe that fails its digest is not read again with the nodes' checks.
    "second-read": (
        "client/src/read/fetch.rs",
        ["Err(Failure::Inconsistent) if fetch.unverified => *fetch = fetch.again(),"],
        [("cluster", "a_reader_needs_no_coordinator", "FAILED")],
    ),
    "leader-check": (
        "coordinator/src/raft/term.rs",
        ["let confirmed = confirmed.await == Ok(true);"],
        [("cluster", "while_the_leader_is", "not linearizable")],
    ),
}

# What must stand in for a piece, where the code would not build without it.
STAND_INS = {
    "if spares.is_empty() {": (
        "reply.garbage.extend(spares.iter().filter(|s| s.holder.is_some()).map(|s| s.id));"
        "if !collection_paused {"
    ),
    "head.level() < level::SECOND || reached(": "head.level() > 0 || reached(",
    "self.agreed.map_or(0, |time| time.at(now))": "binom_platform::world::now_us() / 1000",
    " == Durability::Later {": " != Durability::Checkpoint {",
    "let confirmed = confirmed.await == Ok(true);": "let confirmed = (confirmed, true).1;",
}


def mutated(source, pieces):
    for piece in pieces:
        assert source.count(piece) == 1, f"{piece!r} is not there exactly once"
        source = source.replace(piece, STAND_INS.get(piece, ""))
    return source


def caught(target, test, complaint):
    quick = ["--profile", "checked", "--package", "binom-faults"]
    build = quick if target == "simulation" else ["--workspace"]
    command = ["cargo", "test", *build, "--test", target, test]
    variables = {"SEEDS": "0..200", **os.environ}
    run = subprocess.run(command, cwd=ROOT, env=variables, stdout=-1, text=True, check=False)
    lines = run.stdout.splitlines()
    said = [line for line in lines if complaint in line and "nothing_is_lost" not in line]
    print(f"  {test}: {said[0][:160] if said else 'NOT CAUGHT'}", flush=True)
    return run.returncode != 0 and bool(said)


def main(names):
    survivors = []
    for name in MUTANTS if names in ([], ["--check"]) else names:
        file, pieces, tests = MUTANTS[name]
        source = (ROOT / file).read_text()
        broken = mutated(source, pieces)
        if names == ["--check"]:
            continue
        print(name, flush=True)
        try:
            (ROOT / file).write_text(broken)
            survivors += [name for test in tests if not caught(*test)]
        finally:
            (ROOT / file).write_text(source)
    return f"not caught: {', '.join(survivors)}" if survivors else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
