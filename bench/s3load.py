"""Load on the bucket `bench` of any S3 endpoint, made by curl and wrk with presigned URLs."""

import hashlib
import hmac
import json
import os
import random
import subprocess
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlencode, urlsplit

from local import MIB

LARGE, SMALL, RANGE = 64 * MIB, 4096, 64 << 10
TRANSFERS, CONNECTIONS, SECONDS = 4, 32, 6

# Goes through the lines of `targets`, each a path and a range, and counts answers of another size.
SCRIPT = """
local prepared, turn, thread = {}, 0, nil
function setup(only) thread = only end
function init(arguments)
  wanted, wrong = tonumber(arguments[2]), 0
  local body = arguments[1] == "PUT" and io.open("small", "rb"):read("*a") or nil
  for line in io.lines("targets") do
    local path, range = line:match("^(%S+)%s*(%S*)$")
    table.insert(prepared, wrk.format(arguments[1], path, {Range = range ~= "" and range or nil}, body))
  end
end
function request()
  turn = turn % #prepared + 1
  return prepared[turn]
end
function response(status, headers, body)
  if status >= 300 or #body ~= wanted then wrong = wrong + 1 end
end
function done(run, latency)
  local e = run.errors
  print(string.format("[%d, %f, %d, %f, %d]", run.requests, run.duration / 1e6, latency:percentile(50),
    latency:percentile(99) / 1e3, thread:get("wrong") + e.connect + e.read + e.write + e.timeout))
end
"""


@dataclass
class Rate:
    requests: int
    per_second: float
    median_us: int
    p99_ms: float


class Load:
    def __init__(
        self, variables: Mapping[str, str], scratch: Path, connections: int = CONNECTIONS
    ) -> None:
        self.variables, self.scratch, self.connections = variables, scratch, connections
        self.url = variables["AWS_ENDPOINT_URL"]
        self.prefix = f"{random.getrandbits(32):08x}"
        (scratch / "load.lua").write_text(SCRIPT)
        for name, size in [("large", LARGE), ("small", SMALL)]:
            (scratch / name).write_bytes(os.urandom(size))

    def path(self, method: str, key: str) -> str:
        """A path and query that are presigned with signature version 4."""
        now, path = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), f"/bench/{self.prefix}/{key}"
        scope = [now[:8], self.variables["AWS_DEFAULT_REGION"], "s3", "aws4_request"]
        fields = {
            "Algorithm": "AWS4-HMAC-SHA256",
            "Credential": "/".join([self.variables["AWS_ACCESS_KEY_ID"], *scope]),
            "Date": now,
            "Expires": "3600",
            "SignedHeaders": "host",
        }
        query = urlencode({f"X-Amz-{name}": value for name, value in fields.items()})
        host = f"host:{urlsplit(self.url).netloc}\n"
        request = f"{method}\n{path}\n{query}\n{host}\nhost\nUNSIGNED-PAYLOAD".encode()
        text = [fields["Algorithm"], now, "/".join(scope), hashlib.sha256(request).hexdigest()]
        signature = f"AWS4{self.variables['AWS_SECRET_ACCESS_KEY']}".encode()
        for step in [*scope, "\n".join(text)]:
            signature = hmac.digest(signature, step.encode(), "sha256")
        return f"{path}?{query}&X-Amz-Signature={signature.hex()}"

    def output(self, command: list[str]) -> str:
        return subprocess.check_output(command, cwd=self.scratch, text=True)

    def curl(self, method: str, keys: list[str], upload: str | None = None) -> list[str]:
        command = ["curl", "--silent", "--noproxy", "*", "--globoff", "--header", "Expect:"]
        command += ["--parallel", "--parallel-immediate", "--parallel-max", str(TRANSFERS)]
        command += ["--no-progress-meter", "--request", method]
        command += ["--write-out", "%{http_code} %{size_download}\n"]
        for key in keys:
            command += ["--upload-file", upload] if upload else []
            command += ["--output", os.devnull, self.url + self.path(method, key)]
        return self.output(command).splitlines()

    def large(self, method: str, count: int = 16) -> float:
        """MiB a second."""
        keys, began = [f"large/{number}" for number in range(count)], time.monotonic()
        answers = self.curl(method, keys, "large" if method == "PUT" else None)
        if answers != [f"200 {LARGE if method == 'GET' else 0}"] * count:
            raise RuntimeError(f"{method} was answered with {set(answers)}")
        return count * LARGE / MIB / (time.monotonic() - began)

    def wrk(self, method: str, targets: list[str], size: int, seconds: int = SECONDS) -> Rate:
        (self.scratch / "targets").write_text("\n".join(targets))
        command = ["wrk", "-t1", f"-c{self.connections}", f"-d{seconds}s", "--timeout=60s"]
        lines = self.output([*command, "-s", "load.lua", self.url, "--", method, str(size)])
        requests, took, median_us, p99_ms, wrong = json.loads(lines.splitlines()[-1])
        if wrong or not requests:
            raise RuntimeError(f"{wrong} of {requests} {method} requests failed")
        return Rate(requests, requests / took, median_us, p99_ms)

    def small_puts(self, seconds: int = SECONDS) -> Rate:
        return self.wrk("PUT", [self.path("PUT", f"small/{n}") for n in range(20_000)], 0, seconds)

    def small_gets(self, puts: Rate, seconds: int = SECONDS) -> Rate:
        # The first target is used up by wrk's own check, and the last may not have been answered.
        numbers = range(1, min(2048, puts.requests - 2 * self.connections))
        paths = [self.path("GET", f"small/{number}") for number in numbers]
        return self.wrk("GET", random.sample(paths, len(paths)), SMALL, seconds)

    def ranges(self, objects: int = 1, seconds: int = SECONDS) -> Rate:
        paths = [self.path("GET", f"large/{number}") for number in range(objects)]
        starts = range(0, LARGE, RANGE)
        targets = [f"{path} bytes={at}-{at + RANGE - 1}" for path in paths for at in starts]
        return self.wrk("GET", random.sample(targets, len(targets)), RANGE, seconds)
