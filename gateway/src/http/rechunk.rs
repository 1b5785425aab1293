//! Cutting an unsigned aws-chunked body into chunks of the size in which it arrives.
//!
//! s3s holds each chunk in memory, and some SDKs send a whole object as one.

use bytes::{Buf, Bytes};

/// A size in hexadecimal and a line end, with room to spare.
const MAX_LINE_BYTES: usize = 64;

pub enum Rechunk {
    /// In the line that gives a chunk's size.
    Size(Vec<u8>),
    /// In a chunk, with this much of it left.
    Data(u64),
    /// In the line end after a chunk, with this much of it left.
    End(&'static [u8]),
    /// After the last chunk.
    Trailers,
}

impl Rechunk {
    /// What to pass on for the next bytes of the body, or `None` if they are malformed.
    pub fn feed(&mut self, mut input: Bytes) -> Option<Vec<Bytes>> {
        let mut output = Vec::new();
        while !input.is_empty() {
            match self {
                Self::Size(line) if line.len() < MAX_LINE_BYTES => {
                    line.push(input.get_u8());
                    if let Some(digits) = line.strip_suffix(b"\r\n") {
                        let size = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
                        output.extend((size == 0).then_some(Bytes::from_static(b"0\r\n")));
                        *self = if size == 0 { Self::Trailers } else { Self::Data(size) };
                    }
                }
                Self::Size(_) => return None,
                Self::Data(left) => {
                    let piece = input.split_to((*left).min(input.len() as u64) as usize);
                    *left -= piece.len() as u64;
                    output.extend([
                        format!("{:x}\r\n", piece.len()).into(),
                        piece,
                        Bytes::from_static(b"\r\n"),
                    ]);
                    if *left == 0 {
                        *self = Self::End(b"\r\n");
                    }
                }
                Self::End(expected) => {
                    let rest = expected.strip_prefix(&[input.get_u8()])?;
                    *self = if rest.is_empty() { Self::Size(Vec::new()) } else { Self::End(rest) };
                }
                Self::Trailers => output.push(std::mem::take(&mut input)),
            }
        }
        Some(output)
    }
}

/// What is passed on for a body that arrives in pieces of `step` bytes.
#[cfg(test)]
pub fn feed(body: &[u8], step: usize) -> Option<Vec<u8>> {
    let mut state = Rechunk::Size(Vec::new());
    let pieces = body.chunks(step).map(|piece| state.feed(Bytes::copy_from_slice(piece)));
    Some(pieces.collect::<Option<Vec<_>>>()?.concat().concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_are_cut_where_the_input_is_and_trailers_pass() {
        let body = b"a\r\n0123456789\r\n1\r\nx\r\n0\r\nname:value\r\n\r\n";
        assert_eq!(feed(body, 100).unwrap(), body);
        assert_eq!(
            feed(body, 8).unwrap(),
            b"5\r\n01234\r\n5\r\n56789\r\n1\r\nx\r\n0\r\nname:value\r\n\r\n"
        );
    }

    #[test]
    fn malformed_framing_is_refused() {
        for body in [&b"g\r\n"[..], b"\r\n", b"1\r\nxy\r\n", b"fffffffffffffffff\r\n", &[b'1'; 100]]
        {
            assert_eq!(feed(body, 3), None);
        }
    }
}
