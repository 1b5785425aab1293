"""The jobs of test_clients.py with a Python library, under whichever Python runs this.

Usage: library_jobs.py LIBRARY up|down|copy|move|remove FROM [TO], where a folder in the store is
BUCKET/NAME.
"""

import os
import sys
from pathlib import Path

ENDPOINT = os.environ["AWS_ENDPOINT_URL"]


class Keyed:
    """A library that works one key at a time."""

    def each(self, folder):
        bucket, prefix = folder.split("/")
        return [(bucket, key, key[len(prefix) + 1 :]) for key in self.keys(bucket, prefix + "/")]

    def up(self, local, folder):
        bucket, prefix = folder.split("/")
        for file in filter(Path.is_file, Path(local).rglob("*")):
            self.put(str(file), bucket, f"{prefix}/{file.relative_to(local)}")

    def down(self, folder, local):
        for bucket, key, name in self.each(folder):
            Path(local, name).parent.mkdir(parents=True, exist_ok=True)
            self.get(bucket, key, f"{local}/{name}")

    def copy(self, folder, to):
        for bucket, key, name in self.each(folder):
            self.duplicate(bucket, key, f"{to.split('/')[1]}/{name}")

    def move(self, folder, to):
        self.copy(folder, to)
        self.remove(folder)

    def remove(self, folder):
        self.delete(folder.split("/")[0], [key for _, key, _ in self.each(folder)])


class Boto3(Keyed):
    def __init__(self):
        import boto3

        self.s3 = boto3.client("s3", endpoint_url=ENDPOINT)
        self.put, self.get = self.s3.upload_file, self.s3.download_file

    def keys(self, bucket, prefix):
        pages = self.s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix)
        return [entry["Key"] for page in pages for entry in page["Contents"]]

    def duplicate(self, bucket, key, to):
        self.s3.copy({"Bucket": bucket, "Key": key}, bucket, to)

    def delete(self, bucket, keys):
        objects = [{"Key": key} for key in keys]
        assert "Errors" not in self.s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})


class Minio(Keyed):
    def __init__(self):
        import minio

        key, secret = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
        self.s3 = minio.Minio(ENDPOINT.split("//")[1], key, secret, secure=False)
        self.get = self.s3.fget_object

    def put(self, file, bucket, key):
        self.s3.fput_object(bucket, key, file)

    def keys(self, bucket, prefix):
        return [entry.object_name for entry in self.s3.list_objects(bucket, prefix, recursive=True)]

    def duplicate(self, bucket, key, to):
        from minio.commonconfig import CopySource

        self.s3.copy_object(bucket, to, CopySource(bucket, key))

    def delete(self, bucket, keys):
        from minio.deleteobjects import DeleteObject

        assert not list(self.s3.remove_objects(bucket, map(DeleteObject, keys)))


class S3fs(Keyed):
    """Its recursive calls take names for patterns, so it too goes key by key."""

    def __init__(self):
        import s3fs

        self.fs = s3fs.S3FileSystem()

    def put(self, file, bucket, key):
        self.fs.put_file(file, f"{bucket}/{key}")
        try:
            with self.fs.open(f"{bucket}/{key}", "xb") as again:
                again.write(b"it exists")
        except FileExistsError:
            return
        raise AssertionError(f"{key} was made twice")

    def get(self, bucket, key, file):
        self.fs.get_file(f"{bucket}/{key}", file)

    def keys(self, bucket, prefix):
        return [path.split("/", 1)[1] for path in self.fs.find(f"{bucket}/{prefix}")]

    def duplicate(self, bucket, key, to):
        self.fs.cp_file(f"{bucket}/{key}", f"{bucket}/{to}")

    def delete(self, bucket, keys):
        for key in keys:
            self.fs.rm_file(f"{bucket}/{key}")


if __name__ == "__main__":
    library, job, *places = sys.argv[1:]
    getattr({"boto3": Boto3, "minio": Minio, "s3fs": S3fs}[library](), job)(*places)
