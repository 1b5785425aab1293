"""The ways to encrypt an object, as boto3's arguments and as headers."""

import base64
import hashlib
from typing import NamedTuple

SSE = "x-amz-server-side-encryption"


class Mode(NamedTuple):
    # The arguments that write an object in this way, and those that read it.
    write: dict = {}
    read: dict = {}
    # The headers that ask for it.
    headers: dict = {}

    def of_source(self):
        return {f"CopySource{name}": value for name, value in self.read.items()}

    def is_named_in(self, answer):
        """Whether an answer of boto3's tells of this mode, and of nothing more."""
        said = answer["ResponseMetadata"]["HTTPHeaders"].items()
        wanted = {name: value for name, value in self.headers.items() if not name.endswith("-key")}
        return {name: value for name, value in said if name.startswith(SSE)} == wanted


def customer(key):
    arguments = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": key}
    headers = {
        f"{SSE}-customer-algorithm": "AES256",
        f"{SSE}-customer-key": base64.b64encode(key.encode()).decode(),
        f"{SSE}-customer-key-md5": base64.b64encode(hashlib.md5(key.encode()).digest()).decode(),
    }
    return Mode(arguments, arguments, headers)


def named(key):
    arguments = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": key}
    return Mode(arguments, {}, {SSE: "aws:kms", f"{SSE}-aws-kms-key-id": key})


PLAIN, MANAGED = Mode(), Mode({"ServerSideEncryption": "AES256"}, {}, {SSE: "AES256"})
CUSTOMER, OTHER_CUSTOMER = customer("a key that the customer keeps!!!"), customer("o" * 32)


def set_default(s3, bucket, algorithm, **more):
    rule = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": algorithm, **more}}
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration={"Rules": [rule]})
    return {"Rules": [rule]}


def complete(s3, upload, etags, **more):
    parts = [{"PartNumber": number, "ETag": etag} for number, etag in enumerate(etags, 1)]
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **more)


def start(s3, name, mode):
    started = s3.create_multipart_upload(**name, **mode.write)
    assert mode.is_named_in(started)
    return name | {"UploadId": started["UploadId"]}
