//! Taking the aws-chunked framing off a body as it arrives.
//!
//! Nothing is held, so a chunk may have any size. Its bytes are passed on before its signature is
//! checked, which is safe because nothing is committed before the body has ended well.

use std::collections::BTreeMap;

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Error, S3Result, s3_error};
use sha2::{Digest, Sha256};

use crate::auth::ChunkSigner;

/// A size and a signature, with room to spare.
const MAX_LINE_BYTES: usize = 256;
const MAX_TRAILER_BYTES: usize = 16 << 10;

enum State {
    /// In the line that gives a chunk's size.
    Size(Vec<u8>),
    /// In a chunk, with this much of it left.
    Data(u64),
    /// In the line end after a chunk, with this much of it left.
    End(&'static [u8]),
    /// After the last chunk.
    Trailers(Vec<u8>),
}

pub struct Decoder {
    state: State,
    signer: Option<ChunkSigner>,
    /// Of the present chunk.
    hash: Sha256,
    signature: String,
}

fn malformed() -> S3Error {
    s3_error!(IncompleteBody, "bad chunk framing")
}

impl Decoder {
    /// Without a signer, the chunks are unsigned.
    pub fn new(signer: Option<ChunkSigner>) -> Self {
        Self {
            state: State::Size(Vec::new()),
            signer,
            hash: Sha256::new(),
            signature: String::new(),
        }
    }

    fn end_chunk(&mut self) -> S3Result<()> {
        let hash = std::mem::take(&mut self.hash);
        self.signer.as_mut().map_or(Ok(()), |signer| signer.chunk(hash, &self.signature))
    }

    /// Takes bytes from the input, up to and including the next piece of payload in it.
    pub fn next(&mut self, input: &mut Bytes) -> S3Result<Option<Bytes>> {
        while !input.is_empty() {
            match &mut self.state {
                State::Size(line) if line.len() < MAX_LINE_BYTES => {
                    line.push(input.get_u8());
                    let Some(line) = line.strip_suffix(b"\r\n") else { continue };
                    let line = str::from_utf8(line).map_err(|_| malformed())?;
                    let (size, signature) =
                        line.split_once(";chunk-signature=").unwrap_or((line, ""));
                    let size = u64::from_str_radix(size, 16).map_err(|_| malformed())?;
                    self.signature = signature.to_owned();
                    self.state = State::Data(size);
                    if size == 0 {
                        self.end_chunk()?;
                        self.state = State::Trailers(Vec::new());
                    }
                }
                State::Data(left) => {
                    let piece = input.split_to((*left).min(input.len() as u64) as usize);
                    *left -= piece.len() as u64;
                    if self.signer.is_some() {
                        self.hash.update(&piece);
                    }
                    if *left == 0 {
                        self.end_chunk()?;
                        self.state = State::End(b"\r\n");
                    }
                    return Ok(Some(piece));
                }
                State::End(expected) => {
                    let rest = expected.strip_prefix(&[input.get_u8()]).ok_or_else(malformed)?;
                    self.state =
                        if rest.is_empty() { State::Size(Vec::new()) } else { State::End(rest) };
                }
                State::Trailers(text) if text.len() + input.len() <= MAX_TRAILER_BYTES => {
                    text.extend(std::mem::take(input));
                }
                State::Size(_) | State::Trailers(_) => return Err(malformed()),
            }
        }
        Ok(None)
    }

    /// The trailers, if the body may end here.
    pub fn finish(self) -> S3Result<HeaderMap> {
        let State::Trailers(text) = self.state else {
            return Err(s3_error!(IncompleteBody, "the last chunk is missing"));
        };
        let mut trailers = BTreeMap::new();
        let lines = str::from_utf8(&text).map_err(|_| malformed())?.lines().map(str::trim);
        for line in lines.filter(|line| !line.is_empty()) {
            let (name, value) = line.split_once(':').ok_or_else(malformed)?;
            trailers.insert(name.to_ascii_lowercase(), value.trim());
        }
        let signature = trailers.remove("x-amz-trailer-signature").unwrap_or_default();
        if let Some(mut signer) = self.signer.filter(|_| !trailers.is_empty()) {
            let lines = trailers.iter().map(|(name, value)| format!("{name}:{value}\n"));
            signer.trailers(&String::from_iter(lines), signature)?;
        }
        let header = |(name, value): (String, &str)| {
            HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
        };
        trailers.into_iter().map(header).collect::<Option<_>>().ok_or_else(malformed)
    }
}

/// The payload and trailers of an unsigned body that arrives in pieces of `step` bytes.
#[cfg(test)]
pub fn decode(body: &[u8], step: usize) -> Option<(Vec<u8>, HeaderMap)> {
    let (mut decoder, mut payload) = (Decoder::new(None), Vec::new());
    for mut input in body.chunks(step).map(Bytes::copy_from_slice) {
        while let Some(piece) = decoder.next(&mut input).ok()? {
            payload.extend(piece);
        }
    }
    Some((payload, decoder.finish().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn payload_and_trailers_come_out_wherever_the_input_is_cut() {
        let body = b"a\r\n0123456789\r\n1\r\nx\r\n0\r\nName: value\n\r\n";
        for step in 1..=body.len() {
            let (payload, trailers) = decode(body, step).unwrap();
            assert_eq!(
                (&payload[..], trailers["name"].as_bytes()),
                (&b"0123456789x"[..], &b"value"[..])
            );
        }
    }

    #[test]
    fn malformed_framing_is_refused() {
        for start in
            [&b"g\r\n"[..], b"\r\n", b"1\r\nxy\r\n", b"fffffffffffffffff\r\n", &[b'0'; 300]]
        {
            assert_eq!(decode(&[start, b"0\r\n\r\n"].concat(), 3), None);
        }
        assert_eq!(decode(b"1\r\nx\r\n", 3), None);
    }
}
