"""The aws CLI, boto3 and rclone at their everyday jobs, with default settings.

BINOM_LARGE_MIB sets the size of the multipart upload.
"""

import filecmp
import hashlib
import os
import urllib.request

from conftest import BINOM, MIB, tree

NAMES = ["plain", "a b/x+y z", "é/日本語", "100%25", "q?x=1&y#z", "-dash", "<&'\">", "d/e/e/p", "0"]


def test_everyday_jobs_also_with_two_nodes_dead(own_cluster, tmp_path):
    cluster, up, large = own_cluster, tmp_path / "up", tmp_path / "large"
    for index, name in enumerate(NAMES):
        (up / name).parent.mkdir(parents=True, exist_ok=True)
        (up / name).write_bytes(os.urandom(index * 30_000))
    with large.open("wb") as file:
        for _ in range(int(os.environ.get("BINOM_LARGE_MIB", "20"))):
            file.write(os.urandom(MIB))
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": cluster.url}
    cluster.env |= {f"RCLONE_CONFIG_BINOM_{name}": value for name, value in remote.items()}
    s3 = cluster.client()

    cluster.run("aws", "s3", "mb", "s3://tools")
    cluster.run("aws", "s3", "sync", up, "s3://tools/aws")
    assert cluster.run("aws", "s3", "sync", up, "s3://tools/aws") == b""
    cluster.run("rclone", "sync", up, "binom:tools/rclone")
    cluster.run("aws", "s3", "cp", large, "s3://tools/large/aws")
    cluster.run("rclone", "copyto", large, "binom:tools/large/rclone")
    s3.upload_file(large, "tools", "large/boto3")
    cluster.run("aws", "s3", "cp", "s3://tools/large/aws", "s3://tools/large/copy")
    cluster.run(BINOM, "put", "-r", up, "tools/native")
    assert "-" in s3.head_object(Bucket="tools", Key="large/aws")["ETag"]

    def read_everything(into):
        cluster.run("aws", "s3", "sync", "s3://tools/rclone", into / "aws")
        cluster.run("rclone", "sync", "binom:tools/aws", into / "rclone")
        cluster.run(BINOM, "get", "-r", "tools/aws", into / "native")
        assert all(tree(into / tool) == tree(up) for tool in ["aws", "rclone", "native"])
        cluster.run("rclone", "check", up, "binom:tools/native")
        for fetch in [
            lambda to: cluster.run("aws", "s3", "cp", "s3://tools/large/boto3", to),
            lambda to: cluster.run("rclone", "copyto", "binom:tools/large/copy", to),
            lambda to: s3.download_file("tools", "large/rclone", to),
            lambda to: cluster.run(BINOM, "get", "tools/large/aws", to),
        ]:
            fetch(into / "large")
            assert filecmp.cmp(large, into / "large", shallow=False)
            (into / "large").unlink()
        key = f"aws/{NAMES[1]}"
        for url in [
            cluster.run("aws", "s3", "presign", f"s3://tools/{key}").decode().strip(),
            cluster.run("rclone", "link", f"binom:tools/{key}").decode().strip(),
            s3.generate_presigned_url("get_object", {"Bucket": "tools", "Key": key}),
        ]:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
                body = response.read()
                assert body == (up / NAMES[1]).read_bytes()
                assert response.headers["ETag"] == f'"{hashlib.md5(body).hexdigest()}"'

    read_everything(tmp_path / "healthy")
    cluster.kill("node-1")
    cluster.kill("node-3")
    read_everything(tmp_path / "degraded")
    cluster.run("aws", "s3", "rb", "--force", "s3://tools")
