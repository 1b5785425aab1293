//! Intel's Reed-Solomon encoder, to measure against.
#![allow(unsafe_code, reason = "it is a C library")]

use std::ffi::c_int;

/// The bytes of table that ISA-L makes from each coefficient.
const TABLE_BYTES: usize = 32;
const MOST_CHUNKS: usize = 16;

#[link(name = "isal")]
unsafe extern "C" {
    fn gf_gen_cauchy1_matrix(matrix: *mut u8, rows: c_int, columns: c_int);
    fn ec_init_tables(data: c_int, parity: c_int, matrix: *const u8, tables: *mut u8);
    fn ec_encode_data(
        length: c_int,
        data: c_int,
        parity: c_int,
        tables: *const u8,
        inputs: *const *const u8,
        outputs: *const *mut u8,
    );
}

pub struct Encoder(Vec<u8>);

impl Encoder {
    pub fn new(data: usize, parity: usize) -> Self {
        let (mut matrix, mut tables) =
            (vec![0; (data + parity) * data], vec![0; data * parity * TABLE_BYTES]);
        // SAFETY: both buffers have the sizes that ISA-L documents for these dimensions.
        unsafe {
            gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), (data + parity) as c_int, data as c_int);
            ec_init_tables(
                data as c_int,
                parity as c_int,
                matrix[data * data..].as_ptr(),
                tables.as_mut_ptr(),
            );
        }
        Self(tables)
    }

    pub fn encode(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        let (length, k, m) = (data[0].len(), data.len(), parity.len());
        assert!(k * m * TABLE_BYTES == self.0.len() && k.max(m) <= MOST_CHUNKS);
        assert!(
            data.iter().all(|chunk| chunk.len() == length)
                && parity.iter().all(|chunk| chunk.len() == length)
        );
        let inputs: [_; MOST_CHUNKS] = std::array::from_fn(|index| data[index % k].as_ptr());
        let mut outputs = [std::ptr::null_mut(); MOST_CHUNKS];
        outputs.iter_mut().zip(parity).for_each(|(pointer, chunk)| *pointer = chunk.as_mut_ptr());
        // SAFETY: the tables and every chunk have just been checked against the dimensions.
        unsafe {
            ec_encode_data(
                length as c_int,
                k as c_int,
                m as c_int,
                self.0.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            )
        }
    }
}
