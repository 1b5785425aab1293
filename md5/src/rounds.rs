//! MD5's compression function (RFC 1321), on the blocks of several streams side by side.

pub type State = [u32; 4];
pub type Block = [u8; 64];

pub const INITIAL: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

/// By round, and then by step.
const ROTATIONS: [[u32; 4]; 4] =
    [[7, 12, 17, 22], [5, 9, 14, 20], [4, 11, 16, 23], [6, 10, 15, 21]];

/// The first 32 bits of the sines of 1 to 64.
const SINES: [u32; 64] = [
    0xd76a_a478,
    0xe8c7_b756,
    0x2420_70db,
    0xc1bd_ceee,
    0xf57c_0faf,
    0x4787_c62a,
    0xa830_4613,
    0xfd46_9501,
    0x6980_98d8,
    0x8b44_f7af,
    0xffff_5bb1,
    0x895c_d7be,
    0x6b90_1122,
    0xfd98_7193,
    0xa679_438e,
    0x49b4_0821,
    0xf61e_2562,
    0xc040_b340,
    0x265e_5a51,
    0xe9b6_c7aa,
    0xd62f_105d,
    0x0244_1453,
    0xd8a1_e681,
    0xe7d3_fbc8,
    0x21e1_cde6,
    0xc337_07d6,
    0xf4d5_0d87,
    0x455a_14ed,
    0xa9e3_e905,
    0xfcef_a3f8,
    0x676f_02d9,
    0x8d2a_4c8a,
    0xfffa_3942,
    0x8771_f681,
    0x6d9d_6122,
    0xfde5_380c,
    0xa4be_ea44,
    0x4bde_cfa9,
    0xf6bb_4b60,
    0xbebf_bc70,
    0x289b_7ec6,
    0xeaa1_27fa,
    0xd4ef_3085,
    0x0488_1d05,
    0xd9d4_d039,
    0xe6db_99e5,
    0x1fa2_7cf8,
    0xc4ac_5665,
    0xf429_2244,
    0x432a_ff97,
    0xab94_23a7,
    0xfc93_a039,
    0x655b_59c3,
    0x8f0c_cc92,
    0xffef_f47d,
    0x8584_5dd1,
    0x6fa8_7e4f,
    0xfe2c_e6e0,
    0xa301_4314,
    0x4e08_11a1,
    0xf753_7e82,
    0xbd3a_f235,
    0x2ad7_d2bb,
    0xeb86_d391,
];

/// One of the 64 steps, for each stream. The four words change roles from step to step.
#[inline(always)]
fn step<const STREAMS: usize, const STEP: usize>(
    states: &mut [State; STREAMS],
    blocks: &[&Block; STREAMS],
) {
    for (state, block) in states.iter_mut().zip(blocks) {
        let word = |role: usize| state[(64 + role - STEP) % 4];
        let (a, b, c, d) = (word(0), word(1), word(2), word(3));
        // `b` is the last to be known, so as little as possible comes after it.
        let (mixed, place) = match STEP / 16 {
            0 => (d ^ (b & (c ^ d)), STEP),
            1 => ((b & d).wrapping_add(c & !d), 5 * STEP + 1),
            2 => (b ^ (c ^ d), 3 * STEP + 5),
            _ => (c ^ (b | !d), 7 * STEP),
        };
        let input = u32::from_le_bytes(block.as_chunks().0[place % 16]);
        let sum = a.wrapping_add(input).wrapping_add(SINES[STEP]).wrapping_add(mixed);
        state[(64 - STEP) % 4] = sum.rotate_left(ROTATIONS[STEP / 16][STEP % 4]).wrapping_add(b);
    }
}

/// Adds the first `count` blocks of each stream to its state.
#[inline(never)]
pub fn compress<const STREAMS: usize>(
    states: &mut [State; STREAMS],
    streams: [&[Block]; STREAMS],
    count: usize,
) {
    let mut sums = *states;
    for index in 0..count {
        let (blocks, mut mixed) = (streams.map(|stream| &stream[index]), sums);
        macro_rules! steps {
            ($($step:literal)*) => { $(step::<STREAMS, $step>(&mut mixed, &blocks);)* };
        }
        steps!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
        steps!(16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
        steps!(32 33 34 35 36 37 38 39 40 41 42 43 44 45 46 47);
        steps!(48 49 50 51 52 53 54 55 56 57 58 59 60 61 62 63);
        for (sum, word) in sums.as_flattened_mut().iter_mut().zip(mixed.as_flattened()) {
            *sum = sum.wrapping_add(*word);
        }
    }
    *states = sums;
}
