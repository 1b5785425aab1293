//! Every kernel that this CPU can run, against a loop over bytes.

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::field::multiply;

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
                let (mut expected, mut single, mut fused) = (blank.clone(), blank.clone(), blank);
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
fn every_kernel_multiplies_as_the_field_does() {
    let mut rng = SmallRng::seed_from_u64(1);
    let pool: Vec<u8> = (0..8 * BLOCK_BYTES).map(|_| rng.random()).collect();
    let factors: Vec<u8> = (0..16).collect();
    // The XOR comes first among the outputs, and has the weighted chunk as a term.
    let encoder =
        Encoder::new([Equation::Xor(vec![3, 16]), Equation::weighted(&factors)].into_iter());
    let times = |byte: u8, by: u8| multiply(byte >> 4, by) << 4 | multiply(byte & 15, by);
    for kernel in Kernel::available() {
        for len in [0, 1, 255, 256, 257, BLOCK_BYTES - 1, 3 * BLOCK_BYTES + LANE_BYTES + 9] {
            let inputs: Vec<_> = (0..16).map(|i| &pool[1 + 67 * i..][..len]).collect();
            let byte = |at| (0..16).fold(0, |sum, i| sum ^ times(inputs[i][at], factors[i]));
            let expected: Vec<u8> = (0..len).map(byte).collect();
            let [mut alone, mut plain, mut weighted] = [(); 3].map(|()| vec![GUARD; len]);
            kernel.run(Job::Weigh { out: &mut alone, inputs: &inputs, factors: &by_bit(&factors) });
            encoder.run_on(kernel, &mut [&mut plain, &mut weighted], &inputs);
            add(&mut plain, inputs[3]);
            assert!(
                [alone, plain, weighted].iter().all(|out| *out == expected),
                "{kernel:?}, {len}"
            );
        }
    }
}

#[test]
#[should_panic(expected = "chunks differ in length")]
fn a_longer_input_is_refused_rather_than_cut() {
    xor(&mut [0; 4], &[&[0; 4], &[0; 5]]);
}
