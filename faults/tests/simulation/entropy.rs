//! The C library's `getrandom`, replaced by a seeded one.
//!
//! Hash maps, Tokio's `select!` and `rand` all seed themselves from it, and offer no other way in.
#![allow(unsafe_code)]

use std::ffi::{c_uint, c_void};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

static SOURCE: Mutex<Option<SmallRng>> = Mutex::new(None);

pub fn seed(seed: u64) {
    *SOURCE.lock() = Some(SmallRng::seed_from_u64(seed));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _flags: c_uint) -> isize {
    let mut bytes = vec![0; length];
    let mut source = SOURCE.lock();
    source
        .get_or_insert_with(|| SmallRng::seed_from_u64(std::process::id().into()))
        .fill_bytes(&mut bytes);
    // SAFETY: by getrandom's contract, the caller gives `length` bytes that may be written.
    unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), buffer.cast(), length) };
    length as isize
}
