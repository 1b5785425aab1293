//! The parsers in front of s3s, on made-up requests.

use http::Request;
use proptest::prelude::*;
use proptest::sample::select;
use s3s::host::S3Host;

use super::rechunk::feed;
use super::{Domains, rules};
use crate::api::{conditions, metadata};
use crate::checksum::{self, Claim};

const NAMES: [&str; 20] = [
    "authorization",
    "content-encoding",
    "content-md5",
    "content-type",
    "date",
    "host",
    "if-match",
    "if-none-match",
    "x-amz-acl",
    "x-amz-checksum-crc32",
    "x-amz-checksum-",
    "x-amz-date",
    "x-amz-meta-a",
    "x-amz-trailer",
    "Expires",
    "Signature",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
    "response-expires",
];

const WORDS: [&str; 22] = [
    "AWS ",
    "AWS4-HMAC-SHA256 Credential=",
    "SignedHeaders=",
    "host",
    "x-amz-meta-a",
    "x-amz-checksum-",
    ";",
    ",",
    " ",
    "=?",
    "=",
    "\"",
    "W/",
    "*",
    "%",
    "é",
    ".",
    ":",
    "18446744073709551615",
    "aws-chunked",
    "multipart/form-data",
    "Sun, 20 Dec 9999 00:00:00 +0000",
];

fn text() -> impl Strategy<Value = Vec<u8>> {
    let word = prop_oneof![4 => select(&WORDS[..]).prop_map(Vec::from), 1 => prop::collection::vec(32..=255u8, 1..3)];
    prop::collection::vec(word, 0..6).prop_map(|words| words.concat())
}

fn fields() -> impl Strategy<Value = Vec<(&'static str, Vec<u8>)>> {
    prop::collection::vec((select(&NAMES[..]), text()), 0..5)
}

/// The payload of an aws-chunked body that is known to be well formed.
fn unframe(mut body: &[u8]) -> Vec<u8> {
    let mut payload = Vec::new();
    while let Some(end) = memchr::memmem::find(body, b"\r\n") {
        let size = usize::from_str_radix(str::from_utf8(&body[..end]).unwrap(), 16).unwrap();
        if size == 0 {
            break;
        }
        payload.extend(&body[end + 2..][..size]);
        body = &body[end + size + 4..];
    }
    payload
}

proptest! {
    #[test]
    fn heads(headers in fields(), parameters in fields(), loose in text()) {
        let encoded = |(name, value): &(&str, Vec<u8>)| format!("{name}={}", form_urlencoded::byte_serialize(value).collect::<String>());
        let query = parameters.iter().map(encoded).collect::<Vec<_>>().join("&");
        let request = headers.into_iter().fold(Request::post(format!("/b/k?{query}")), |request, (name, value)| request.header(name, value));
        let Ok(request) = request.body(()) else { return Ok(()) };
        let (mut head, loose) = (request.into_parts().0, String::from_utf8_lossy(&loose));
        let _ = Domains(vec!["host".into()]).parse_host_header(&loose);
        let _ = rules::refuse_unknown_parameters("GetObject", &query);
        let _ = metadata::content_headers(&Default::default(), &query, false);
        if rules::admit(&mut head).is_ok() {
            prop_assert!(head.headers.values().all(|value| str::from_utf8(value.as_bytes()).is_ok()));
            let _ = (rules::refuse_unsupported(&head.headers), conditions::for_write(&head.headers));
            let _ = (Claim::of(&head.headers), checksum::content_md5(&head.headers));
            let _ = metadata::of_request(&head.headers, None, Some(&loose));
        }
    }

    #[test]
    fn framing(
        chunks in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..20), 0..4),
        step in 1..30usize,
        (at, byte) in (any::<prop::sample::Index>(), any::<u8>()),
    ) {
        let framed = |chunk: &Vec<u8>| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat();
        let mut body: Vec<u8> = chunks.iter().flat_map(framed).chain(*b"0\r\n\r\n").collect();
        prop_assert_eq!(feed(&body, step).map(|body| unframe(&body)), Some(chunks.concat()));
        *at.get_mut(&mut body) = byte;
        // However a damaged body is cut, it is refused or means the same.
        let payload = |step| feed(&body, step).map(|body| unframe(&body));
        prop_assert_eq!(payload(step), payload(body.len()));
    }
}
