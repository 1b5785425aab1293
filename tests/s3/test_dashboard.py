"""The Grafana dashboard asks only for what binom exports, in queries that Prometheus can parse."""

import json
import re
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import boto3
import pytest
from conftest import BINOM, send, until

DASHBOARD = json.loads((Path(__file__).parents[2] / "deploy/grafana.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]

# Prometheus adds these to what it scrapes.
SCRAPE_LABELS = {"job", "instance"}


@pytest.fixture
def metrics_urls(tmp_path: Path) -> Iterator[list[str]]:
    """Those of a coordinator, a node and a gateway, which have stored and served an object."""
    env, urls = {"BINOM_TOKEN": "0123456789abcdef" * 2, "BINOM_LOG_FORMAT": "json"}, []

    def binom(*arguments: str) -> dict[str, str]:
        return json.loads(subprocess.check_output([BINOM, *arguments, "--json"], env=env))

    def start(role: str, *flags: str) -> subprocess.Popen[str]:
        log, ports = tmp_path / f"{role}.log", ["--listen", "--metrics-listen"]
        command = [BINOM, role, *flags, *(f"{port}=127.0.0.1:0" for port in ports)]
        with log.open("w") as stderr:
            process = subprocess.Popen(command, env=env, stdout=-1, stderr=stderr, text=True)
        stack.enter_context(process)
        stack.callback(process.kill)
        bound = re.compile(r'"metrics listening","bound":"(.+?)"')
        until(f"the {role}'s metrics port", lambda: bound.search(log.read_text()))
        urls.append(f"http://{bound.findall(log.read_text())[0]}/metrics")
        return process

    def address(process: subprocess.Popen[str]) -> str:
        assert process.stdout
        return process.stdout.readline().strip()

    with ExitStack() as stack:
        coordinator = start("coordinator", f"--dir={tmp_path}/catalog", "--min-tolerance=0")
        env["BINOM_ENDPOINT"] = address(coordinator)
        start("node", f"--dir={tmp_path}/disk")
        until("the node up", lambda: binom("status")["nodes"])
        key = binom("key", "create", "mine", "--read=*", "--write=*")
        session = boto3.Session(key["id"], key["secret"], region_name="us-east-1")
        s3 = session.client("s3", endpoint_url=f"http://{address(start('gateway'))}")
        s3.create_bucket(Bucket="bucket")
        s3.put_object(Bucket="bucket", Key="key", Body=b"bytes")
        assert s3.get_object(Bucket="bucket", Key="key")["Body"].read() == b"bytes"
        yield urls


def test_every_metric_and_label_in_the_dashboard_is_exported(metrics_urls: list[str]) -> None:
    def exported() -> dict[str, set[str]]:
        text = b"".join(send("GET", url)[1] for url in metrics_urls).decode()
        series = re.findall(r"^(binom_\w+)(.*)", text, re.MULTILINE)
        return {name: set(re.findall(r'(\w+)="', rest)) for name, rest in series}

    # Some are published only every few seconds.
    periodic = {"binom_bucket_bytes", "binom_objects", "binom_s3_memory_bytes"}
    periodic.add("binom_mirror_behind_seconds")
    until("the periodic metrics", lambda: periodic <= exported().keys())
    labels = exported()
    assert len(TARGETS) > 20
    for target in TARGETS:
        query = target["expr"]
        names = re.findall(r"binom_\w+", query)
        assert names and set(names) <= labels.keys(), query
        used = re.findall(r"(\w+)=~?\"", query) + re.findall(r"{{(\w+)}}", target["legendFormat"])
        used += re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query)))
        assert set(used) <= SCRAPE_LABELS.union(*(labels[name] for name in names)), query


def test_the_dashboards_queries_parse(tmp_path: Path) -> None:
    queries = [t["expr"].replace("$__rate_interval", "1m").replace("$job", ".+") for t in TARGETS]
    rules = [{"record": f"query_{n}", "expr": query} for n, query in enumerate(queries)]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    report = subprocess.check_output(["promtool", "check", "rules", tmp_path / "rules.yml"])
    assert f"{len(queries)} rules found".encode() in report
