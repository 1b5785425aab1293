//! Changing a protobuf message so that it still parses, and lies. It needs no schema.

use prost::encoding::{decode_varint, encode_varint};
use rand::Rng;
use rand::seq::IndexedRandom;

#[derive(Clone)]
enum Value {
    Varint(u64),
    Fixed(Vec<u8>),
    Delimited(Vec<u8>),
}

fn parse(mut bytes: &[u8]) -> Option<Vec<(u64, Value)>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let tag = decode_varint(&mut bytes).ok().filter(|tag| (8..256).contains(tag))?;
        let value = match tag & 7 {
            0 => Value::Varint(decode_varint(&mut bytes).ok()?),
            1 => Value::Fixed(bytes.split_off(..8)?.to_vec()),
            5 => Value::Fixed(bytes.split_off(..4)?.to_vec()),
            2 => {
                let length = decode_varint(&mut bytes).ok()? as usize;
                Value::Delimited(bytes.split_off(..length)?.to_vec())
            }
            _ => return None,
        };
        fields.push((tag, value));
    }
    Some(fields)
}

fn encode(fields: Vec<(u64, Value)>) -> Vec<u8> {
    let mut out = Vec::new();
    for (tag, value) in fields {
        encode_varint(tag, &mut out);
        match value {
            Value::Varint(number) => encode_varint(number, &mut out),
            Value::Fixed(bytes) => out.extend(bytes),
            Value::Delimited(bytes) => {
                encode_varint(bytes.len() as u64, &mut out);
                out.extend(bytes);
            }
        }
    }
    out
}

fn awkward(near: u64, random: &mut impl Rng) -> u64 {
    let edges = [0, 1, 255, 256, 1 << 20, u32::MAX.into(), i64::MAX as u64, u64::MAX];
    let others =
        [near.wrapping_add(1), near.wrapping_sub(1), random.random_range(0..40), random.random()];
    [&edges[..], &others].concat().choose(random).copied().unwrap_or(0)
}

fn scramble(bytes: &[u8], random: &mut impl Rng) -> Vec<u8> {
    let (mut bytes, at) = (bytes.to_vec(), random.random_range(0..=bytes.len()));
    match (random.random_range(0..4), bytes.get_mut(at)) {
        (0, Some(byte)) => *byte = random.random(),
        // A packed list of ids stays whole.
        (1, _) => bytes.truncate(at / 8 * 8),
        (2, _) => bytes.extend_from_within(..),
        _ => bytes.insert(at, random.random()),
    }
    bytes
}

/// The message with one field, at any depth, dropped, repeated, added or set to something awkward.
pub fn mangle(message: &[u8], random: &mut impl Rng) -> Vec<u8> {
    let Some(mut fields) = parse(message) else { return scramble(message, random) };
    if fields.is_empty() || random.random_bool(0.1) {
        let tag = random.random_range(1..12) << 3;
        fields.push(match random.random_bool(0.7) {
            true => (tag, Value::Varint(awkward(0, random))),
            false => (tag | 2, Value::Delimited(Vec::new())),
        });
        return encode(fields);
    }
    let at = random.random_range(0..fields.len());
    match (random.random_range(0..10), &mut fields[at].1) {
        (0, _) => drop(fields.remove(at)),
        (1, _) => fields.push(fields[at].clone()),
        (_, Value::Varint(number)) => *number = awkward(*number, random),
        (_, Value::Fixed(bytes)) => {
            *bytes = awkward(0, random).to_le_bytes()[..bytes.len()].to_vec()
        }
        (_, Value::Delimited(bytes)) => *bytes = mangle(bytes, random),
    }
    encode(fields)
}
