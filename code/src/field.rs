//! GF(16), the field of the factors in a weighted check.
//!
//! An element is a polynomial over GF(2) modulo x^4 + x + 1, in four bits. A byte of a chunk is two
//! elements, each multiplied by itself, so any range of a chunk decodes without the rest. Adding is
//! XOR. All of this is part of the stored format.

/// The bits in an element.
pub(crate) const BITS: usize = 4;

/// Multiplies both elements of a byte by x.
#[inline(always)]
pub(crate) fn times_x(byte: u8) -> u8 {
    let carried = byte & 0x88;
    ((byte ^ carried) << 1) ^ (carried >> 2) ^ (carried >> 3)
}

/// The product of two elements.
pub(crate) fn multiply(a: u8, b: u8) -> u8 {
    (0..BITS).rev().fold(0, |product, bit| times_x(product) ^ (a * (b >> bit & 1)))
}

/// An element to a power. Zero to the power of zero is one.
pub(crate) fn power(base: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |product, _| multiply(product, base))
}
