//! A request's XML, rewritten so that s3s reads what was meant.
//!
//! s3s refuses references to control characters and to emoji, and skips CDATA, which would make a
//! key another key. Some clients also name a completion's root after the SDKs' type, or send
//! its parts back as they were listed. s3s also skips text where it expects elements, which would
//! turn `<Filter>logs/</Filter>` into a lifecycle rule for the whole bucket.

use std::error::Error;

use quick_xml::events::{BytesEnd, BytesStart, BytesText, Event};
use quick_xml::{Reader, Writer};
use s3s::{S3Result, s3_error};

const COMPLETION: &str = "CompleteMultipartUpload";
const ALSO_COMPLETION: &[u8] = b"CompletedMultipartUpload";
const ONLY_LISTED: [&[u8]; 2] = [b"Size", b"LastModified"];
const WITHOUT_TEXT: [&[u8]; 4] = [b"Rule", b"Filter", b"And", b"Retention"];

/// Escaping can make it longer, and it may have `limit` bytes then too.
pub fn for_s3s(xml: &[u8], limit: usize) -> S3Result<Vec<u8>> {
    match rewrite(xml, limit).map_err(|error| s3_error!(MalformedXML, "{error}"))? {
        xml if xml.len() > limit => Err(s3_error!(MaxMessageLengthExceeded)),
        xml => Ok(xml),
    }
}

/// Stops once it is past the limit.
fn rewrite(xml: &[u8], limit: usize) -> Result<Vec<u8>, Box<dyn Error>> {
    let (mut reader, mut writer) = (Reader::from_reader(xml), Writer::new(Vec::new()));
    let text = |text: &str| Event::Text(BytesText::new(text).into_owned());
    let (mut in_flag, mut in_part) = (false, false);
    // For each open element, whether it may have text.
    let mut open = Vec::new();
    while writer.get_ref().len() <= limit {
        let event = match reader.read_event()? {
            Event::Eof => break,
            Event::Start(tag) if tag.name().as_ref() == ALSO_COMPLETION => {
                Event::Start(BytesStart::new(COMPLETION))
            }
            Event::End(tag) if tag.name().as_ref() == ALSO_COMPLETION => {
                Event::End(BytesEnd::new(COMPLETION))
            }
            Event::Start(tag) if in_part && ONLY_LISTED.contains(&tag.name().as_ref()) => {
                reader.read_to_end(tag.name())?;
                continue;
            }
            Event::Text(flag) if in_flag => text(&flag.decode()?.trim().to_ascii_lowercase()),
            Event::CData(data) => text(&data.decode()?),
            Event::GeneralRef(reference) => match reference.resolve_char_ref()? {
                Some(character) => text(&character.to_string()),
                None => Event::GeneralRef(reference),
            },
            other => other,
        };
        match &event {
            Event::Start(tag) => open.push(!WITHOUT_TEXT.contains(&tag.local_name().as_ref())),
            Event::End(_) => _ = open.pop(),
            Event::Text(text) if text.trim_ascii().is_empty() => {}
            Event::Text(_) | Event::GeneralRef(_) if open.last() == Some(&false) => {
                return Err("there is text where only elements can be".into());
            }
            _ => {}
        }
        in_flag = matches!(&event, Event::Start(tag) if tag.name().as_ref() == b"Quiet");
        in_part |= matches!(&event, Event::Start(tag) if tag.name().as_ref() == b"Part");
        writer.write_event(event)?;
    }
    Ok(writer.into_inner())
}
