"""Form uploads, as a browser encodes them."""

from conftest import exchange

BOUNDARY = "----form7MA4YWxk"
FORM = {"Content-Type": f"multipart/form-data; boundary={BOUNDARY}"}
END = f"--{BOUNDARY}--\r\n".encode()


def part(name, value, more=""):
    head = f'--{BOUNDARY}\r\nContent-Disposition: form-data; name="{name}"{more}\r\n\r\n'
    return head.encode() + (value.encode() if isinstance(value, str) else value) + b"\r\n"


def encode(fields, file=b"posted", filename="a file.txt", after=b""):
    before = b"".join(part(name, value) for name, value in fields.items())
    return before + part("file", file, f'; filename="{filename}"') + after + END


def post(form, file=b"posted", headers=None, **more):
    """Send what `generate_presigned_post` has returned."""
    return exchange(
        "POST", form["url"], FORM | (headers or {}), encode(form["fields"], file, **more)
    )


def changed(form, fields):
    """The form with other fields. One that is None is left out."""
    fields = form["fields"] | fields
    return form | {"fields": {name: value for name, value in fields.items() if value is not None}}
