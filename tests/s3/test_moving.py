"""The commands of docs/moving.md, from one binom bucket to another."""

import gzip
import io
import os
import subprocess
from pathlib import Path

from boto3.s3.transfer import TransferConfig
from conftest import MIB

PAGE = (Path(__file__).parents[2] / "docs/moving.md").read_text()
HEADERS = {
    "ContentType": "text/javascript",
    "CacheControl": "max-age=5",
    "ContentDisposition": 'attachment; filename="a.js"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "de",
}


def documented(start: str) -> str:
    [line] = [line.strip() for line in PAGE.splitlines() if line.startswith(f"    {start}")]
    return line


def test_a_bucket_moves_with_its_metadata_and_the_checks_find_what_differs(cluster, s3, bucket):
    new, env = f"{bucket}-new", dict(cluster.env)
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": cluster.url}
    for store in ["OLD", "BINOM"]:
        env |= {f"RCLONE_CONFIG_{store}_{name}": value for name, value in remote.items()}
    env["AWS_CONFIG_FILE"] = str(cluster.root / "moving.conf")
    profile = "aws_access_key_id = {}\naws_secret_access_key = {}\n".format(*cluster.key)
    Path(env["AWS_CONFIG_FILE"]).write_text(f"[profile old]\n{profile}[profile binom]\n{profile}")

    def run(*starts: str) -> tuple[int, str]:
        script = "\n".join(map(documented, starts))
        script = script.replace("aws ", f"aws --endpoint-url {cluster.url} ")
        for between in ": ":
            script = script.replace(f"old{between}photos", f"old{between}{bucket}")
            script = script.replace(f"binom{between}photos", f"binom{between}{new}")
        done = subprocess.run(["bash", "-c", script], env=env, stdout=-1, text=True, check=False)
        return done.returncode, done.stdout

    def put_in_parts(mtime: str) -> None:
        body, more = io.BytesIO(os.urandom(6 * MIB)), {"Metadata": {"mtime": mtime}}
        s3.upload_fileobj(body, bucket, "parts", more, Config=TransferConfig(5 * MIB, 1, 5 * MIB))

    cluster.binom("mb", new)
    zipped, key = gzip.compress(b"x" * 1000), "é/a b+c.js"
    s3.put_object(Bucket=bucket, Key=key, Body=zipped, Metadata={"colour": "red"}, **HEADERS)
    s3.put_object(Bucket=bucket, Key="empty")
    put_in_parts("1000")
    assert run("rclone sync")[0] == 0
    moved = s3.get_object(Bucket=new, Key=key)
    assert moved["Body"].read() == zipped and moved["Metadata"]["colour"] == "red"
    assert {name: moved[name] for name in HEADERS} == HEADERS

    put_in_parts("2000")
    s3.put_object(Bucket=bucket, Key="marker/")
    assert run("rclone check")[0] != 0
    assert run("rclone sync")[0] == 0 and run("rclone check")[0] == 0
    status, differences = run("keys()", "diff")
    assert (status, differences.splitlines()[1:]) == (1, ["< marker/"])
