//! Encoding and repair beside a plain copy of the same input, which is what memory allows.
//!
//! Throughput counts the bytes read. `cached` goes over one small stripe again and again; `memory`
//! cycles through more stripes than any cache holds, as a large put does.

#[cfg(feature = "isal")]
mod isal;

use std::hint::black_box;
use std::time::Duration;

use binom_code::{Code, weighted_sum, xor};
use criterion::{Criterion, Throughput};

/// A name, the bytes in a chunk, and the bytes of stripes to cycle through.
const SETTINGS: [(&str, usize, usize); 2] =
    [("cached", 16 << 10, 0), ("memory", 1 << 20, 256 << 20)];

type Kernel<'a> = dyn Fn(&[&[u8]], &mut [&mut [u8]]) + 'a;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for (setting, chunk_bytes, pool_bytes) in SETTINGS {
        let mut group = criterion.benchmark_group(setting);
        group.warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(2));
        let mut bench = |name: &str, inputs: usize, outputs: usize, run: &Kernel| {
            let stripes = (pool_bytes / ((inputs + outputs) * chunk_bytes)).max(1);
            let input = vec![vec![1; chunk_bytes]; stripes * inputs];
            let mut output = vec![vec![2; chunk_bytes]; stripes * outputs];
            let input: Vec<&[u8]> = input.iter().map(Vec::as_slice).collect();
            let mut output: Vec<&mut [u8]> = output.iter_mut().map(Vec::as_mut_slice).collect();
            let mut stripe = 0;
            group.throughput(Throughput::Bytes((inputs * chunk_bytes) as u64));
            group.bench_function(name, |bencher| {
                bencher.iter(|| {
                    stripe = (stripe + 1) % stripes;
                    let output = &mut output[stripe * outputs..][..outputs];
                    run(&input[stripe * inputs..][..inputs], black_box(output));
                });
            });
        };
        bench("memcpy", 6, 6, &|inputs, outputs| {
            outputs.iter_mut().zip(inputs).for_each(|(out, input)| out.copy_from_slice(input));
        });
        bench("xor of 3", 3, 1, &|inputs, outputs| xor(outputs[0], inputs));
        bench("weighted sum of 8", 8, 1, &|inputs, outputs| {
            weighted_sum(outputs[0], inputs, &[2, 3, 5, 7, 9, 11, 13, 15]);
        });
        #[cfg(feature = "isal")]
        for (data, parity) in [(6, 4), (3, 2), (8, 8)] {
            let encoder = isal::Encoder::new(data, parity);
            bench(&format!("ISA-L {data}+{parity}"), data, parity, &|data, parity| {
                encoder.encode(data, parity)
            });
        }
        for spec in ["3,2", "5,2", "2,3", "orthogonal:8", "orthogonal:6", "tensor:6"] {
            let code = spec.parse().and_then(Code::new).expect("a storage code");
            let (name, parity) = (format!("encode {spec}"), code.parity().len());
            bench(&name, code.k(), parity, &|data, parity| code.encode(data, parity));
        }
    }
}
