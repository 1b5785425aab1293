//! A whole catalog as a stream of bytes: what a backup holds, and what a new coordinator is sent.
//!
//! After the magic come blocks, each a length, a CRC-64 and rows, each of which is a key and a
//! value with their lengths in front. The CRC covers the block's number too. An empty block ends
//! it.

use std::io::Read;
use std::time::Duration;

use binom_platform::world::{blocking, spawn};
use binom_proto::checksum::digest;
use binom_proto::level::{self, Level};
use bytes::{Buf, BufMut, Bytes};
use futures::future::ready;
use futures::stream::{self, BoxStream, StreamExt};

use crate::catalog::rows::Row;
use crate::catalog::{Fault, Result};

/// An archive, block by block.
pub type Archive = BoxStream<'static, Result<Bytes>>;

/// Three letters and the format version, which is the catalog's level.
fn magic(level: Level) -> [u8; 4] {
    [b'B', b'N', b'A', level as u8]
}

/// A block ends with the row that takes it past this.
const BLOCK_BYTES: usize = 512 << 10;

/// No row comes near this.
const MAX_BLOCK_BYTES: usize = 64 << 20;

const STALLED_AFTER: Duration = Duration::from_secs(60);

fn seal(number: u64, rows: &[u8]) -> u64 {
    digest(rows) ^ number
}

/// The next block of some rows, and whether it is the empty one that ends the archive.
pub(super) fn block(
    level: Level,
    number: u64,
    rows: &mut impl Iterator<Item = Result<Row>>,
) -> Result<(Bytes, bool)> {
    let mut body = Vec::new();
    while body.len() < BLOCK_BYTES {
        let Some((key, value)) = rows.next().transpose()? else { break };
        for field in [key, value] {
            body.put_u32(field.len() as u32);
            body.put_slice(&field);
        }
    }
    let magic = if number == 0 { &magic(level)[..] } else { &[] };
    let (length, seal) = ((body.len() as u32).to_be_bytes(), seal(number, &body).to_be_bytes());
    Ok(([magic, &length, &seal, &body].concat().into(), body.is_empty()))
}

/// The archive of some rows, which are read off the async threads as its bytes are asked for.
///
/// While they are being read the catalog's file cannot reuse its pages, so a reader that stalls is
/// dropped, and finds its archive cut short.
pub fn write(
    level: Level,
    mut rows: impl Iterator<Item = Result<Row>> + Send + 'static,
) -> Archive {
    let (blocks, mut queue) = tokio::sync::mpsc::channel(1);
    spawn(async move {
        for number in 0.. {
            let next;
            (next, rows) = blocking(move || (block(level, number, &mut rows), rows)).await;
            let last = !matches!(next, Ok((_, false)));
            if blocks.send_timeout(next, STALLED_AFTER).await.is_err() || last {
                return;
            }
        }
    });
    let blocks = stream::poll_fn(move |context| queue.poll_recv(context));
    let stalled = stream::once(async { Err(Fault::Archive("its reader stalled".into())) });
    let until_last = |ended: &mut bool, block: Result<(Bytes, bool)>| {
        let ended = std::mem::replace(ended, !matches!(block, Ok((_, false))));
        ready((!ended).then(|| block.map(|(bytes, _)| bytes)))
    };
    blocks.chain(stalled).scan(false, until_last).boxed()
}

fn read_bytes(input: &mut impl Read, length: usize) -> Result<Bytes> {
    let mut bytes = Vec::new();
    input
        .take(length as u64)
        .read_to_end(&mut bytes)
        .map_err(|error| Fault::Archive(error.to_string()))?;
    if bytes.len() == length {
        Ok(bytes.into())
    } else {
        Err(Fault::Archive("it is cut short".into()))
    }
}

pub(super) fn read_block(input: &mut impl Read, number: u64) -> Result<Vec<Row>> {
    let damaged = || Fault::Archive(format!("block {number} is damaged"));
    if number == 0 {
        match read_bytes(input, 4)?[..] {
            [b'B', b'N', b'A', known] if (level::FIRST..=level::NEWEST).contains(&known.into()) => {
            }
            [b'B', b'N', b'A', newer] => {
                return Err(Fault::Archive(format!("its format {newer} is of a newer binom")));
            }
            _ => return Err(Fault::Archive("it is not a binom catalog".into())),
        }
    }
    let mut head = read_bytes(input, 12)?;
    let length = Some(head.get_u32() as usize).filter(|&length| length <= MAX_BLOCK_BYTES);
    let mut body = read_bytes(input, length.ok_or_else(damaged)?)?;
    if seal(number, &body) != head.get_u64() {
        return Err(damaged());
    }
    let field = |body: &mut Bytes| {
        let length = body.try_get_u32().ok().map(|length| length as usize);
        length.filter(|&length| length <= body.len()).map(|length| body.split_to(length).to_vec())
    };
    let mut rows = Vec::new();
    while !body.is_empty() {
        rows.push(field(&mut body).zip(field(&mut body)).ok_or_else(damaged)?);
    }
    Ok(rows)
}

/// The rows of an archive. One that is damaged or cut short ends with an error. Blocks.
pub fn read(mut input: impl Read + Send) -> impl Iterator<Item = Result<Row>> + Send {
    let mut failed = false;
    let blocks =
        (0..).map_while(move |number| match (!failed).then(|| read_block(&mut input, number))? {
            Ok(rows) if rows.is_empty() => None,
            Ok(rows) => Some(rows.into_iter().map(Ok).collect()),
            Err(fault) => {
                failed = true;
                Some(vec![Err(fault)])
            }
        });
    blocks.fuse().flatten()
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    async fn archive(rows: &[Row]) -> Vec<u8> {
        write(1, Vec::from(rows).into_iter().map(Ok))
            .try_collect::<Vec<_>>()
            .await
            .unwrap()
            .concat()
    }

    proptest::proptest! {
        /// The checksum is right, so that the rows' own parser is reached.
        #[test]
        fn any_block_gives_rows_that_fit_in_it_or_an_error(
            body in proptest::collection::vec(proptest::sample::select(&[0u8, 0, 0, 0, 1, 2, 255][..]), 1..40),
        ) {
            let input = [&magic(1)[..], &(body.len() as u32).to_be_bytes(), &seal(0, &body).to_be_bytes(), &body].concat();
            let length = |rows: Vec<Row>| rows.iter().map(|(key, value)| 8 + key.len() + value.len()).sum::<usize>();
            proptest::prop_assert!(read_block(&mut &input[..], 0).ok().is_none_or(|rows| length(rows) == body.len()));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_reader_that_stalls_gets_an_error_and_no_end() {
        let rows = (0..40).map(|number| Ok((vec![number], vec![number; 50_000])));
        let stalled = write(1, rows);
        tokio::time::sleep(2 * STALLED_AFTER).await;
        assert!(stalled.try_collect::<Vec<_>>().await.is_err());
    }

    #[tokio::test]
    async fn rows_come_back_across_blocks() {
        let rows: Vec<Row> = (0..40).map(|number| (vec![number], vec![number; 50_000])).collect();
        assert_eq!(read(&archive(&rows).await[..]).collect::<Result<Vec<_>>>().unwrap(), rows);
    }

    #[tokio::test]
    async fn no_cut_and_no_flipped_bit_goes_unnoticed() {
        let whole =
            archive(&[(b"key".to_vec(), b"value".to_vec()), (b"l".to_vec(), Vec::new())]).await;
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 0x80;
            assert!(read(&whole[..at]).any(|row| row.is_err()), "cut at {at}");
            assert!(read(&flipped[..]).any(|row| row.is_err()), "flip at {at}");
        }
    }
}
