//! Sums of chunks: XOR, and for the few that have factors, multiplication in GF(16).
//!
//! Memory is the limit, so the loops are shaped to touch it once. A *lane* of the output is summed
//! over all its inputs in registers and stored once. Several outputs are computed a *block* at a
//! time, so an input that they share is still in the cache for the later ones.
//!
//! The loops are plain Rust over arrays of fixed size, compiled once for each instruction set and
//! vectorised by the compiler. NEON is part of every AArch64 target, so there it is the baseline.
//!
//! Multiplication is vectorised the same way. The Reed-Solomon crates do not fit it: they work in
//! GF(256) or GF(65536), and look each input up in tables. A factor of four bits needs none. By
//! Horner's rule a whole sum is XORs and three doublings, each a few shifts, however many its inputs.

mod encoder;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use self::encoder::{Encoder, Equation};
use crate::field::{BITS, times_x};

/// Four AVX-512 registers, eight of AVX2 or sixteen of NEON: enough to hide the bounds check of
/// each input, and few enough to stay in registers.
const LANE_BYTES: usize = 256;

/// Short enough that a block of every input stays in L1 for small codes and in L2 for the largest,
/// and that the prefetcher sees all the inputs advance together.
const BLOCK_BYTES: usize = 1024;

/// Overwrites `out` with the XOR of `inputs`, or with zeros if there are none.
///
/// # Panics
/// If an input is not as long as `out`.
pub fn xor(out: &mut [u8], inputs: &[&[u8]]) {
    assert!(inputs.iter().all(|input| input.len() == out.len()), "chunks differ in length");
    Kernel::best().run(Job::Xor { out, inputs });
}

/// Overwrites `out` with the sum of `inputs`, each times its factor.
///
/// The factors are elements of GF(16), modulo x^4 + x + 1, and each half of a byte is multiplied by
/// itself. Adding is XOR.
///
/// # Panics
/// If an input is not as long as `out`, or there is not one factor below 16 for each input.
pub fn weighted_sum(out: &mut [u8], inputs: &[&[u8]], factors: &[u8]) {
    assert!(inputs.iter().all(|input| input.len() == out.len()), "chunks differ in length");
    assert_eq!(inputs.len(), factors.len(), "one factor for each input");
    Kernel::best().run(Job::Weigh { out, inputs, factors: &by_bit(factors) });
}

/// For each bit of a factor from the highest, the numbers of the inputs whose factors have it.
type Factors = [Vec<usize>; BITS];

fn by_bit(factors: &[u8]) -> Factors {
    assert!(factors.iter().all(|factor| factor >> BITS == 0), "a factor is not in the field");
    let having = |bit: usize| (0..factors.len()).filter(|&i| factors[i] >> bit & 1 == 1).collect();
    std::array::from_fn(|place| having(BITS - 1 - place))
}

enum Job<'a, 'b> {
    Xor {
        out: &'a mut [u8],
        inputs: &'a [&'a [u8]],
    },
    Combine {
        outputs: &'a mut [&'b mut [u8]],
        inputs: &'a [&'a [u8]],
        equations: &'a [Vec<usize>],
    },
    Weigh {
        out: &'a mut [u8],
        inputs: &'a [&'a [u8]],
        factors: &'a Factors,
    },
    Mixed {
        weighted: &'a mut [&'b mut [u8]],
        plain: &'a mut [&'b mut [u8]],
        inputs: &'a [&'a [u8]],
        encoder: &'a Encoder,
    },
}

impl Job<'_, '_> {
    /// Always inlined, like all that it calls, so that it takes on its caller's instruction set.
    #[inline(always)]
    fn run(self) {
        match self {
            Self::Xor { out, inputs } => sum(out, inputs.iter().copied(), 0..out.len()),
            Self::Combine { outputs, inputs, equations } => {
                let len = inputs[0].len();
                for start in (0..len).step_by(BLOCK_BYTES) {
                    for (out, equation) in outputs.iter_mut().zip(equations) {
                        let terms = equation.iter().map(|&number| inputs[number]);
                        sum(out, terms, start..len.min(start + BLOCK_BYTES));
                    }
                }
            }
            Self::Weigh { out, inputs, factors } => weigh(out, inputs, factors, 0..out.len()),
            Self::Mixed { weighted, plain, inputs, encoder } => {
                let len = inputs[0].len();
                for start in (0..len).step_by(BLOCK_BYTES) {
                    let block = start..len.min(start + BLOCK_BYTES);
                    for (out, factors) in weighted.iter_mut().zip(&encoder.factors) {
                        weigh(out, inputs, factors, block.clone());
                    }
                    let term = |&number: &usize| match inputs.get(number) {
                        Some(input) => *input,
                        None => &*weighted[number - inputs.len()],
                    };
                    for (out, equation) in plain.iter_mut().zip(&encoder.equations) {
                        sum(out, equation.iter().map(term), block.clone());
                    }
                }
            }
        }
    }
}

/// Sets one range of `out` to the XOR of the same range of the inputs.
#[inline(always)]
fn sum<'a>(out: &mut [u8], inputs: impl Iterator<Item = &'a [u8]> + Clone, range: Range<usize>) {
    let mut at = range.start;
    let (lanes, tail) = out[range].as_chunks_mut::<LANE_BYTES>();
    for lane in lanes {
        let mut total = [0; LANE_BYTES];
        for input in inputs.clone() {
            add(&mut total, &input[at..at + LANE_BYTES]);
        }
        *lane = total;
        at += LANE_BYTES;
    }
    if !tail.is_empty() {
        tail.fill(0);
        for input in inputs {
            add(tail, &input[at..]);
        }
    }
}

/// Sets one range of `out` to the sum of the same range of the inputs, each times its factor.
#[inline(always)]
fn weigh(out: &mut [u8], inputs: &[&[u8]], factors: &Factors, range: Range<usize>) {
    let mut at = range.start;
    let (lanes, tail) = out[range].as_chunks_mut::<LANE_BYTES>();
    for lane in lanes {
        let mut total = [0; LANE_BYTES];
        for numbers in factors {
            double(&mut total);
            for &number in numbers {
                add(&mut total, &inputs[number][at..at + LANE_BYTES]);
            }
        }
        *lane = total;
        at += LANE_BYTES;
    }
    if !tail.is_empty() {
        tail.fill(0);
        for numbers in factors {
            double(tail);
            numbers.iter().for_each(|&number| add(tail, &inputs[number][at..]));
        }
    }
}

#[inline(always)]
fn double(total: &mut [u8]) {
    for byte in total {
        *byte = times_x(*byte);
    }
}

#[inline(always)]
fn add(total: &mut [u8], term: &[u8]) {
    for (total, term) in total.iter_mut().zip(term) {
        *total ^= term;
    }
}

#[derive(Clone, Copy, Debug)]
enum Kernel {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Baseline,
}

impl Kernel {
    /// The kernels that this CPU can run, widest first. Nothing else makes a vector kernel.
    fn available() -> impl Iterator<Item = Self> {
        [
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx512f").then_some(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx2").then_some(Self::Avx2),
            Some(Self::Baseline),
        ]
        .into_iter()
        .flatten()
    }

    fn best() -> Self {
        Self::available().next().unwrap_or(Self::Baseline)
    }

    #[allow(unsafe_code, reason = "calling into a wider instruction set cannot be done without")]
    fn run(self, job: Job) {
        match self {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `available` yields this kernel only after detecting AVX-512F.
            Self::Avx512 => unsafe { run_avx512(job) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `available` yields this kernel only after detecting AVX2.
            Self::Avx2 => unsafe { run_avx2(job) },
            Self::Baseline => job.run(),
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
fn run_avx512(job: Job) {
    job.run();
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn run_avx2(job: Job) {
    job.run();
}
