//! XOR over chunks: the only arithmetic the codes need.
//!
//! Memory is the limit, so the loops are shaped to touch it once. A *lane* of the output is summed
//! over all its inputs in registers and stored once. Several outputs are computed a *block* at a
//! time, so an input that they share is still in the cache for the later ones.
//!
//! The loops are plain Rust over arrays of fixed size, compiled once for each instruction set and
//! vectorised by the compiler. NEON is part of every AArch64 target, so there it is the baseline.

use std::ops::Range;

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

/// Overwrites each output with the XOR of the inputs that its equation lists.
pub(crate) fn combine(outputs: &mut [&mut [u8]], inputs: &[&[u8]], equations: &[Vec<usize>]) {
    let len = inputs[0].len();
    assert!(
        inputs.iter().all(|input| input.len() == len) && outputs.iter().all(|out| out.len() == len),
        "chunks differ in length"
    );
    Kernel::best().run(Job::Combine { outputs, inputs, equations });
}

enum Job<'a, 'b> {
    Xor { out: &'a mut [u8], inputs: &'a [&'a [u8]] },
    Combine { outputs: &'a mut [&'b mut [u8]], inputs: &'a [&'a [u8]], equations: &'a [Vec<usize>] },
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

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    const GUARD: u8 = 0xa5;

    #[test]
    fn every_kernel_matches_a_byte_loop_at_odd_lengths_and_alignments() {
        let mut rng = SmallRng::seed_from_u64(1);
        let pool: Vec<u8> = (0..8 * BLOCK_BYTES).map(|_| rng.random()).collect();
        let edges = [1, 64, LANE_BYTES, 3 * LANE_BYTES, BLOCK_BYTES, 3 * BLOCK_BYTES + LANE_BYTES];
        let equations = [vec![], vec![3], vec![0, 5], vec![1, 2, 5], (0..19).collect()];
        for kernel in Kernel::available() {
            for len in edges.into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]) {
                for offset in [0, 1, 7, 16, 33, 63] {
                    let inputs: Vec<_> = (0..19).map(|i| &pool[offset + 67 * i..][..len]).collect();
                    let blank = vec![vec![GUARD; len + 128]; equations.len()];
                    let (mut expected, mut single, mut fused) =
                        (blank.clone(), blank.clone(), blank);
                    for (row, equation) in equations.iter().enumerate() {
                        let terms: Vec<_> = equation.iter().map(|&i| inputs[i]).collect();
                        for at in 0..len {
                            expected[row][offset + at] = terms.iter().fold(0, |x, t| x ^ t[at]);
                        }
                        let out = &mut single[row][offset..][..len];
                        kernel.run(Job::Xor { out, inputs: &terms });
                    }
                    let outputs: &mut Vec<_> =
                        &mut fused.iter_mut().map(|out| &mut out[offset..][..len]).collect();
                    kernel.run(Job::Combine { outputs, inputs: &inputs, equations: &equations });
                    assert!(single == expected, "xor: {kernel:?}, {len} bytes at {offset}");
                    assert!(fused == expected, "combine: {kernel:?}, {len} bytes at {offset}");
                }
            }
        }
    }

    #[test]
    #[should_panic(expected = "chunks differ in length")]
    fn a_longer_input_is_refused_rather_than_cut() {
        xor(&mut [0; 4], &[&[0; 4], &[0; 5]]);
    }
}
