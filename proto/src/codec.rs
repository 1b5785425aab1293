//! Protobuf, with a limit on what a message may decode into.
//!
//! An empty item of a list is two bytes on the wire and may be hundreds in memory, so a limit on
//! bytes alone would let one message take gigabytes. Tags and values are counted as they are read.

use std::marker::PhantomData;

use bytes::{Buf, Bytes};
use prost::Message;
use tonic::Status;
use tonic::codec::{DecodeBuf, Decoder};
use tonic_prost::ProstEncoder;

use crate::limits::MAX_MESSAGE_TOKENS;

/// The longest varint. prost reads one that is cut short byte by byte, and must find them there.
const VARINT_BYTES: usize = 10;

/// A buffer that ends early once too many tokens have been taken from them.
struct Rationed {
    bytes: Bytes,
    ration: usize,
    cut: bool,
}

impl Rationed {
    fn count(&mut self) {
        self.ration = self.ration.saturating_sub(1);
        if self.ration == 0 && self.bytes.len() > VARINT_BYTES {
            self.bytes.clear();
            self.cut = true;
        }
    }
}

impl Buf for Rationed {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, length: usize) {
        self.bytes.advance(length);
        self.count();
    }

    fn copy_to_bytes(&mut self, length: usize) -> Bytes {
        self.bytes.split_to(length)
    }
}

/// The refusal of a message that is past such a limit.
pub fn too_many_tokens(limit: usize) -> Status {
    Status::out_of_range(format!("the message has more than {limit} tags and values"))
}

/// Decodes a message of up to `tokens` tags and values.
pub fn decode<T: Message + Default>(bytes: Bytes, tokens: usize) -> Result<T, Status> {
    let mut input = Rationed { bytes, ration: tokens, cut: false };
    match T::decode(&mut input) {
        _ if input.cut => Err(too_many_tokens(tokens)),
        decoded => decoded.map_err(|error| Status::internal(error.to_string())),
    }
}

/// What every generated client and server encodes and decodes with.
pub struct Codec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Message + 'static, U: Message + Default + 'static> tonic::codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = ProstEncoder<T>;
    type Decoder = Codec<(), U>;

    fn encoder(&mut self) -> Self::Encoder {
        ProstEncoder::default()
    }

    fn decoder(&mut self) -> Self::Decoder {
        Codec::default()
    }
}

impl<U: Message + Default> Decoder for Codec<(), U> {
    type Item = U;
    type Error = Status;

    fn decode(&mut self, input: &mut DecodeBuf<'_>) -> Result<Option<U>, Status> {
        decode(input.copy_to_bytes(input.remaining()), MAX_MESSAGE_TOKENS).map(Some)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::v1::{Change, Chunk, RebuildRequest, WriteRequest};

    #[test]
    fn a_long_list_of_nothing_is_refused_and_long_payloads_are_not() {
        let write =
            |chunks| WriteRequest { node: 1, chunks, background: false }.encode_to_vec().into();
        let empty = decode::<WriteRequest>(write(vec![Chunk::default(); 100]), 100);
        assert_eq!(empty.unwrap_err().code(), tonic::Code::OutOfRange);
        let full = vec![Chunk { data: vec![0; 100_000].into(), ..Chunk::default() }; 10];
        assert_eq!(decode::<WriteRequest>(write(full.clone()), 100).unwrap().chunks, full);
    }

    fn agrees<T: Message + Default + PartialEq>(bytes: &[u8], tokens: usize) -> bool {
        match decode::<T>(Bytes::copy_from_slice(bytes), tokens) {
            Err(status) if status.code() == tonic::Code::OutOfRange => bytes.len() > tokens,
            decoded => decoded.ok() == T::decode(bytes).ok(),
        }
    }

    proptest! {
        #[test]
        fn any_bytes_decode_as_prost_has_it_or_are_refused(
            bytes in prop::collection::vec(prop_oneof![0u8..4, Just(0x12), Just(0x10), any::<u8>()], 0..60),
            tokens in 0usize..20,
        ) {
            prop_assert!(agrees::<RebuildRequest>(&bytes, tokens) && agrees::<Change>(&bytes, tokens));
        }
    }
}
