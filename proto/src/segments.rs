//! How a sealed blob is laid out: as segments of one length, each ending in its tag.
//!
//! The length is a power of two and no chunk of a whole stripe is shorter, so every stripe holds
//! whole segments and can be opened by itself. Only a blob's last segment may be shorter.

/// A segment, with its tag. A range is read in whole segments.
pub const SEALED_BYTES: usize = 16 << 10;

/// An AES-GCM tag.
pub const TAG_BYTES: usize = 16;

/// The plain bytes in a segment.
pub const PLAIN_BYTES: usize = SEALED_BYTES - TAG_BYTES;

/// The salt from which a blob's key is derived.
pub const SALT_BYTES: usize = 32;

/// The plain bytes in the first `sealed` bytes of a blob or of a stripe.
pub fn plain_length(sealed: u64) -> u64 {
    let rest = (sealed % SEALED_BYTES as u64).saturating_sub(TAG_BYTES as u64);
    sealed / SEALED_BYTES as u64 * PLAIN_BYTES as u64 + rest
}

/// What `plain` bytes are sealed into.
pub fn sealed_length(plain: u64) -> u64 {
    plain + plain.div_ceil(PLAIN_BYTES as u64) * TAG_BYTES as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_convert_both_ways() {
        let plain = [0, 1, 16_368, 16_369, 32_736];
        assert_eq!(plain.map(sealed_length), [0, 17, 16_384, 16_401, 32_768]);
        assert!((0..50_000).all(|plain| plain_length(sealed_length(plain)) == plain));
    }
}
