"""The gateway's memory budget, against clients that stall."""

import http.client
import os
import select
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import pytest
from conftest import BINOM, MIB, begin, peak_memory, send, until

BODY = os.urandom(48 * MIB)


@pytest.fixture
def large(s3, bucket):
    s3.put_object(Bucket=bucket, Key="large", Body=BODY)
    return f"{bucket}/large"


def start(cluster, *flags):
    return "http://" + cluster.gateway("--client-timeout", "10m", *flags), cluster.processes[-1]


def get(cluster, url):
    return send("GET", url, cluster.sign("GET", url, {}))


def stalled_readers(cluster, url, count):
    readers = [begin("GET", url, cluster.sign("GET", url, {})) for _ in range(count)]
    for reader in readers:
        reader.sock.recv(1, socket.MSG_PEEK)
    return readers


def test_200_stalled_readers_hold_little_and_another_is_served(cluster, large):
    base, gateway = start(cluster)
    readers = stalled_readers(cluster, f"{base}/{large}", 200)
    assert get(cluster, f"{base}/{large}") == (200, BODY)
    print(f"peak: {peak_memory(gateway) / MIB:.0f} MiB")
    assert peak_memory(gateway) < 600 * MIB
    # The first had read-ahead, and the last had none.
    for reader in [readers[0], readers[-1]]:
        assert reader.getresponse().read() == BODY


def test_stalled_readers_that_fill_a_small_budget_are_dropped_for_others(cluster, bucket, large):
    base, _ = start(cluster, "--memory", "64MiB")
    readers = stalled_readers(cluster, f"{base}/{large}", 100)
    until("a get", lambda: get(cluster, f"{base}/{large}") == (200, BODY))
    url = f"{base}/{bucket}/new"
    until("a put", lambda: send("PUT", url, cluster.sign("PUT", url, {}), BODY)[0] == 200)
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        for reader in readers:
            reader.getresponse().read()


def test_downloads_that_keep_up_leave_room_for_an_upload(cluster, bucket, large):
    base, _ = start(cluster, "--memory", "64MiB")
    readers = [one.getresponse() for one in stalled_readers(cluster, f"{base}/{large}", 2)]
    url, read = f"{base}/{bucket}/new", 0
    with ThreadPoolExecutor(1) as pool:
        put = pool.submit(send, "PUT", url, cluster.sign("PUT", url, {}), BODY[:MIB])
        while not wait([put], 0.1).done:
            assert read < len(BODY), "the upload waits for the downloads to end"
            assert all(one.read(MIB // 2) == BODY[read : read + MIB // 2] for one in readers)
            read += MIB // 2
    assert put.result()[0] == 200


def test_uploads_beyond_the_budget_take_turns(cluster, bucket):
    base, gateway = start(cluster, "--memory", "64MiB")

    def put(number):
        url, body = f"{base}/{bucket}/{number}", BODY[number : number + 13 * MIB]
        until("a put", lambda: send("PUT", url, cluster.sign("PUT", url, {}), body)[0] == 200)
        return get(cluster, url) == (200, body)

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(put, range(16)))
    print(f"peak: {peak_memory(gateway) / MIB:.0f} MiB")
    assert peak_memory(gateway) < 200 * MIB


def test_one_who_waits_too_long_is_told_to_slow_down_and_small_requests_go_on(cluster, bucket):
    base, _ = start(cluster, "--memory", "64MiB")
    url = f"{base}/{bucket}/key"
    puts = [
        begin("PUT", url, cluster.sign("PUT", url, {"Content-Length": "9000000"})) for _ in range(9)
    ]
    for put in puts:
        put.sock.setblocking(False)
    sent = dict.fromkeys(puts, 0)

    def trickle():
        """Each sends part of a stripe, and then just enough not to count as stalled."""
        for put in puts:
            with suppress(BlockingIOError, ConnectionError):
                sent[put] += put.sock.send(bytes(MIB if sent[put] < 3 * MIB else 100))
        return select.select([put.sock for put in puts], [], [], 0)[0]

    until("an answer", trickle)
    assert b"503" in trickle()[0].recv(100)
    assert send("PUT", url, cluster.sign("PUT", url, {}), b"small")[0] == 200
    assert get(cluster, url) == (200, b"small")


def test_a_budget_that_holds_no_transfer_is_refused():
    done = subprocess.run([BINOM, "gateway", "--memory", "1MiB"], capture_output=True, check=False)
    assert done.returncode == 2 and b"at least 64MiB" in done.stderr
