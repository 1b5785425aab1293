//! Judging a stripe by the digests of its chunks, each of which has passed its own checksums.

use std::collections::BTreeMap;

use binom_code::Labels;
use binom_proto::Geometry;
use binom_proto::checksum::{stripe_digest, xor_to_zero};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// As far as the chunks in hand can tell.
    Consistent,
    /// This chunk alone explains every failed check.
    Wrong(usize),
    /// The chunks disagree, and no single one can be blamed.
    Inconsistent,
}

/// Checks the parity of a stripe, and its data against the digest that its writer recorded.
pub fn stripe(geometry: Geometry, recorded: u64, digests: &BTreeMap<usize, u64>) -> Verdict {
    let Geometry { code, form, chunk_bytes } = geometry;
    let known: Labels = digests.keys().copied().collect();
    let stored = code.stored(form);
    // For each check that can be made, its stored labels and whether it holds.
    let checks: Vec<(Labels, bool)> = (code.checks().iter().map(|&check| check & stored))
        .filter(|labels| !labels.is_empty() && labels.is_subset(known))
        .map(|labels| (labels, xor_to_zero(labels.iter().map(|l| digests[&l]), chunk_bytes)))
        .collect();
    let data: Option<Vec<u64>> = geometry.data().iter().map(|l| digests.get(l).copied()).collect();
    let data_holds = data.map(|data| stripe_digest(data) == recorded);
    if checks.iter().all(|&(_, holds)| holds) && data_holds != Some(false) {
        return Verdict::Consistent;
    }
    let explains = |&label: &usize| {
        checks.iter().all(|&(labels, holds)| holds != labels.contains(label))
            && data_holds.is_none_or(|holds| holds != geometry.data().contains(&label))
    };
    let mut suspects = known.iter().filter(explains);
    match (suspects.next(), suspects.next()) {
        (Some(label), None) => Verdict::Wrong(label),
        _ => Verdict::Inconsistent,
    }
}

#[cfg(test)]
mod tests {
    use binom_code::{Code, Form};
    use binom_proto::checksum::digest;

    use super::*;

    fn encoded(spec: &str) -> (Geometry, u64, BTreeMap<usize, u64>) {
        let code = Code::shared(spec.parse().unwrap()).unwrap();
        let data: Vec<[u8; 8]> =
            (1..=code.k() as u64).map(|i| digest(&[i as u8]).to_be_bytes()).collect();
        let mut parity = vec![[0; 8]; code.n() - code.k()];
        let inputs: Vec<&[u8]> = data.iter().map(|chunk| &chunk[..]).collect();
        code.encode(
            &inputs,
            &mut parity.iter_mut().map(|chunk| &mut chunk[..]).collect::<Vec<_>>(),
        );
        let labels = code.data().iter().chain(code.parity()).copied();
        let digests = labels.zip(data.iter().chain(&parity).map(|chunk| digest(chunk))).collect();
        let recorded = stripe_digest(data.iter().map(|chunk| digest(chunk)));
        (Geometry { code, form: Form::Full, chunk_bytes: 8 }, recorded, digests)
    }

    #[test]
    fn any_one_wrong_chunk_is_named() {
        for spec in ["3,2", "2,3", "4,2", "product:2,2", "simplex:3"] {
            let (geometry, recorded, digests) = encoded(spec);
            assert_eq!(stripe(geometry, recorded, &digests), Verdict::Consistent);
            for label in 0..geometry.code.n() {
                let mut wrong = digests.clone();
                wrong.insert(label, digest(b"12345678"));
                assert_eq!(stripe(geometry, recorded, &wrong), Verdict::Wrong(label), "{spec}");
            }
        }
    }

    #[test]
    fn no_chunk_is_blamed_on_a_guess() {
        let (geometry, recorded, mut digests) = encoded("3,2");
        assert_eq!(stripe(geometry, recorded + 1, &digests), Verdict::Inconsistent);
        digests.insert(0, 1);
        digests.insert(9, 2);
        assert_eq!(stripe(geometry, recorded, &digests), Verdict::Inconsistent);
        let (geometry, recorded, mut digests) = encoded("3,1");
        digests.insert(geometry.data()[0], 1);
        assert_eq!(stripe(geometry, recorded, &digests), Verdict::Inconsistent);
    }

    #[test]
    fn the_recorded_digest_settles_a_shortened_stripe_with_two_copies() {
        let code = Code::shared("3,1".parse().unwrap()).unwrap();
        let geometry = Geometry { code, form: Form::Short(1), chunk_bytes: 1 };
        for label in geometry.stored() {
            let copy = |other| (other, digest(if other == label { b"b" } else { b"a" }));
            let digests = geometry.stored().iter().map(copy).collect();
            assert_eq!(
                stripe(geometry, stripe_digest([digest(b"a")]), &digests),
                Verdict::Wrong(label)
            );
        }
    }
}
