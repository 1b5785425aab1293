//! The parsers in front of s3s, on made-up requests.

use http::Request;
use proptest::prelude::*;
use proptest::sample::select;

use crate::api::{metadata, range};
use crate::checksum::{self, Claim};
use crate::http::Domains;
use crate::http::chunked::decode;
use crate::keys::Keys;
use crate::query::Query;
use crate::{auth, dates, translate, unsupported};

const NAMES: [&str; 23] = [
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
    "x-amz-grant-read",
    "x-amz-meta-a",
    "x-amz-trailer",
    "AWSAccessKeyId",
    "X-Amz-Date",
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

proptest! {
    #[test]
    fn heads(headers in fields(), parameters in fields(), loose in text()) {
        let encoded = |(name, value): &(&str, Vec<u8>)| format!("{name}={}", form_urlencoded::byte_serialize(value).collect::<String>());
        let query = parameters.iter().map(encoded).collect::<Vec<_>>().join("&");
        let request = headers.into_iter().fold(Request::post(format!("/b/k?{query}")), |request, (name, value)| request.header(name, value));
        let Ok(request) = request.body(()) else { return Ok(()) };
        let (mut head, loose) = (request.into_parts().0, String::from_utf8_lossy(&loose));
        let _ = (Domains(vec!["host".into()]).bucket(&loose), dates::parse(&loose));
        let _ = (range::parse(&loose), crate::xml::for_s3s(loose.as_bytes(), 100));
        let _ = unsupported::refuse_other_operations("PutObject", &Query::of(&head.uri));
        let _ = metadata::content_headers(&Default::default(), &Query::of(&head.uri));
        translate::join_repeated(&mut head.headers);
        // The runtime never turns, so this goes as far as the question for the key.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let _inside = runtime.enter();
        let keys = Keys::new(binom_client::Client::new("127.0.0.1:1", "token").unwrap());
        let verdict = futures::FutureExt::now_or_never(auth::verify(&mut head, None, &keys));
        prop_assert!(!matches!(verdict, Some(Ok(Some(_)))));
        translate::tidy(&mut head.headers);
        prop_assert!(head.headers.values().all(|value| str::from_utf8(value.as_bytes()).is_ok()));
        let _ = (unsupported::refuse_headers(&head.headers), metadata::of_request(&head.headers));
        let _ = crate::access::grants::in_headers(&head.headers, &["host"]);
        let _ = (Claim::of(&head.headers), checksum::content_md5(&head.headers));
        prop_assert!(translate::for_s3s(&mut head, None).is_ok());
        prop_assert!(!head.headers.contains_key("authorization"));
        prop_assert!(!head.uri.to_string().contains("Signature"));
    }

    #[test]
    fn framing(
        chunks in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..20), 0..4),
        step in 1..30usize,
        (at, byte) in (any::<prop::sample::Index>(), any::<u8>()),
    ) {
        let framed = |chunk: &Vec<u8>| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat();
        let mut body: Vec<u8> = chunks.iter().flat_map(framed).chain(*b"0\r\n\r\n").collect();
        prop_assert_eq!(decode(&body, step).map(|(payload, _)| payload), Some(chunks.concat()));
        *at.get_mut(&mut body) = byte;
        // However a damaged body is cut, it is refused or means the same.
        prop_assert_eq!(decode(&body, step), decode(&body, body.len()));
    }
}
