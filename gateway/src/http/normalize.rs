//! Correcting a response from s3s where it differs from S3's.

use http::{Response, StatusCode};
use s3s::Body;

use crate::error;

/// Elements that s3s cannot write, for the end of a response's XML. Put it in the extensions.
#[derive(Clone)]
pub struct Addendum(pub String);

/// The content type of a policy.
pub const JSON: &str = "application/json";

pub fn response(response: &mut Response<Body>, request_id: &str) {
    if response.status() == StatusCode::NOT_MODIFIED {
        // A cache would take it for the object's.
        response.headers_mut().remove("content-type");
    }
    let addendum = match response.status().as_u16() {
        ..400 => response.extensions_mut().remove().map(|Addendum(xml)| xml).unwrap_or_default(),
        _ => error::take_details(response.headers_mut()) + &error::element("RequestId", request_id),
    };
    // Only XML and policies are in memory. An object's bytes are always a stream.
    let is_json = || response.headers().get("content-type").is_some_and(|kind| kind == JSON);
    let xml = response.body().bytes().filter(|xml| !xml.is_empty() && !is_json());
    if let Some(xml) = xml.as_deref().and_then(|xml| str::from_utf8(xml).ok()) {
        let (start, end) = xml.split_at(xml.rfind("</").unwrap_or(xml.len()));
        let mut xml = escape_controls([start, &addendum, end].concat());
        if xml.contains("<GetObjectAttributes") {
            xml = xml.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>");
        }
        *response.body_mut() = xml.into();
    }
}

/// A parser would turn a carriage return in a key into a line feed, and XML has no room for the rest.
fn escape_controls(xml: String) -> String {
    let is_control = |c: char| (c < ' ' && !"\t\n".contains(c)) || "\u{fffe}\u{ffff}".contains(c);
    if !xml.contains(is_control) {
        return xml;
    }
    let escape = |c: char| match is_control(c) {
        true if c == '\r' => "&#13;".to_owned(),
        true => format!("&#x{:x};", u32::from(c)),
        false => c.to_string(),
    };
    xml.chars().map(escape).collect()
}
