//! Where a response from s3s differs from S3's.

use http::{HeaderValue, Response, StatusCode};
use s3s::Body;

pub fn response(response: &mut Response<Body>, request_id: &str) {
    if let Ok(id) = HeaderValue::from_str(request_id) {
        response.headers_mut().insert(s3s::header::X_AMZ_REQUEST_ID, id);
    }
    // s3s does this for a get, but not for a head.
    if response.status() == StatusCode::OK && response.headers().contains_key("content-range") {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    // Only XML is in memory. An object's bytes are always a stream.
    let xml = response.body().bytes().filter(|xml| !xml.is_empty());
    if let Some(xml) = xml.as_deref().and_then(|xml| str::from_utf8(xml).ok()) {
        // A parser would turn a carriage return in a key into a line feed.
        let mut xml = xml.replace('\r', "&#13;");
        if response.status().as_u16() >= 400 {
            xml = xml.replace("</Error>", &format!("<RequestId>{request_id}</RequestId></Error>"));
        } else if xml.contains("<GetObjectAttributes") {
            xml = xml.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>");
        }
        *response.body_mut() = xml.into();
    }
}
