//! A code's parity equations, as the job that the kernel runs for them.

use super::{Factors, Job, Kernel, by_bit};

/// How one parity chunk is computed.
pub(crate) enum Equation {
    /// The XOR of the chunks with these numbers. The weighted chunks are numbered on from the data.
    Xor(Vec<usize>),
    Weighted(Factors),
}

impl Equation {
    /// The sum of the data chunks, each times its factor.
    pub fn weighted(factors: &[u8]) -> Self {
        Self::Weighted(by_bit(factors))
    }
}

/// The equations of all parity chunks, sorted by their kind.
#[derive(Default)]
pub(crate) struct Encoder {
    is_weighted: Vec<bool>,
    pub(super) factors: Vec<Factors>,
    pub(super) equations: Vec<Vec<usize>>,
}

impl Encoder {
    pub fn new(equations: impl Iterator<Item = Equation>) -> Self {
        let mut encoder = Self::default();
        for equation in equations {
            encoder.is_weighted.push(matches!(equation, Equation::Weighted(_)));
            match equation {
                Equation::Xor(terms) => encoder.equations.push(terms),
                Equation::Weighted(factors) => encoder.factors.push(factors),
            }
        }
        encoder
    }

    /// Overwrites each output with what its equation makes of the inputs.
    pub fn run(&self, outputs: &mut [&mut [u8]], inputs: &[&[u8]]) {
        let len = inputs[0].len();
        assert!(
            inputs.iter().all(|input| input.len() == len)
                && outputs.iter().all(|out| out.len() == len),
            "chunks differ in length"
        );
        self.run_on(Kernel::best(), outputs, inputs);
    }

    pub(super) fn run_on(&self, kernel: Kernel, outputs: &mut [&mut [u8]], inputs: &[&[u8]]) {
        if self.factors.is_empty() {
            return kernel.run(Job::Combine { outputs, inputs, equations: &self.equations });
        }
        let (mut weighted, mut plain) = (Vec::new(), Vec::with_capacity(outputs.len()));
        for (out, &is_weighted) in outputs.iter_mut().zip(&self.is_weighted) {
            if is_weighted { &mut weighted } else { &mut plain }.push(&mut **out);
        }
        kernel.run(Job::Mixed {
            weighted: &mut weighted,
            plain: &mut plain,
            inputs,
            encoder: self,
        });
    }
}
