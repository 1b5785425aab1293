"""Policies in short. BUCKET in a statement stands for the name of the bucket that it is put on."""

import json
import re

from conftest import REPOSITORY

BUCKET, OBJECTS = "arn:aws:s3:::BUCKET", "arn:aws:s3:::BUCKET/*"


def allow(action="s3:GetObject", resource=OBJECTS, to="*", when=None, **elements):
    """A statement. Whatever is None is left out."""
    principal = to if to in ("*", None) or isinstance(to, dict) else {"AWS": to}
    whole = {"Effect": "Allow", "Principal": principal, "Action": action, "Resource": resource}
    whole |= {"Condition": when, **elements}
    return {name: value for name, value in whole.items() if value is not None}


def deny(*arguments, **elements):
    return allow(*arguments, **elements) | {"Effect": "Deny"}


def policy(bucket, *statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements}).replace("BUCKET", bucket)


def put_policy(s3, bucket, *statements, **more):
    return s3.put_bucket_policy(Bucket=bucket, Policy=policy(bucket, *statements), **more)


def confined(cluster, name, text):
    """A client with a new key that has this policy."""
    file = cluster.root / "key-policy.json"
    file.write_text(text)
    return cluster.keyed(name, "--policy", file)


def documented(words):
    """The paragraph of docs/access.md that has these words, and the policy that follows it."""
    page = (REPOSITORY / "docs/access.md").read_text()
    examples = re.findall(r"((?:[^\n]+\n)+)\n```json\n([^`]+)```", page)
    [example] = [example for example in examples if words in " ".join(example[0].split())]
    return example
