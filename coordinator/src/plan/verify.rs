//! Judging a stripe by the digests of its chunks, each of which has passed its own checksums.

use std::collections::BTreeMap;

use binom_code::{Code, Form, Labels};
use binom_proto::Geometry;
use binom_proto::checksum::{Sums, stripe_digest};
use binom_proto::v1::Multiples;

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
///
/// Extra checks are made among the chunks that have `multiples` too.
pub fn stripe(
    geometry: Geometry,
    recorded: u64,
    digests: &BTreeMap<usize, u64>,
    multiples: &BTreeMap<usize, Multiples>,
) -> Verdict {
    let Geometry { code, form, chunk_bytes } = geometry;
    if form != Form::Full {
        return copies(recorded, digests);
    }
    let (known, sums): (Labels, _) = (digests.keys().copied().collect(), Sums::of(chunk_bytes));
    // For each check that can be made, its labels and whether it holds.
    let checks: Vec<(Labels, bool)> = (code.checks().iter().copied())
        .filter(|labels| labels.is_subset(known))
        .map(|labels| (labels, sums.xor_to_zero(labels.iter().map(|l| digests[&l]))))
        .chain(extra_checks(code, &sums, digests, multiples))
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

/// Each chunk of a shortened stripe is all of its data, so it is judged by the writer's digest alone.
/// Two wrong ones that agree cannot then outvote the right one.
fn copies(recorded: u64, digests: &BTreeMap<usize, u64>) -> Verdict {
    let mut wrong = digests.iter().filter(|(_, digest)| stripe_digest([**digest]) != recorded);
    match (wrong.next(), wrong.next()) {
        (None, _) => Verdict::Consistent,
        (Some((&label, _)), None) => Verdict::Wrong(label),
        _ => Verdict::Inconsistent,
    }
}

/// For each extra check that can be made, its labels and whether it holds.
fn extra_checks(
    code: &Code,
    sums: &Sums,
    digests: &BTreeMap<usize, u64>,
    multiples: &BTreeMap<usize, Multiples>,
) -> Vec<(Labels, bool)> {
    if code.is_binary() {
        return Vec::new();
    }
    let among = digests.keys().copied().filter(|label| multiples.contains_key(label)).collect();
    let test = |factors: Vec<u8>| {
        let labels: Labels = (0..code.n()).filter(|&label| factors[label] != 0).collect();
        let parts = labels.iter().flat_map(|l| multiples[&l].parts(digests[&l], factors[l]));
        (labels, sums.xor_to_zero(parts))
    };
    code.extra_checks(among).into_iter().map(test).collect()
}

#[cfg(test)]
mod tests {
    use binom_proto::checksum::digest;

    use super::*;

    /// The verdict when no node has given multiples.
    fn stripe(geometry: Geometry, recorded: u64, digests: &BTreeMap<usize, u64>) -> Verdict {
        super::stripe(geometry, recorded, digests, &BTreeMap::new())
    }

    fn digests(chunks: &BTreeMap<usize, [u8; 8]>) -> BTreeMap<usize, u64> {
        chunks.iter().map(|(&label, chunk)| (label, digest(chunk))).collect()
    }

    fn encoded(spec: &str) -> (Geometry, u64, BTreeMap<usize, u64>) {
        let (geometry, recorded, chunks) = chunks(spec);
        (geometry, recorded, digests(&chunks))
    }

    fn chunks(spec: &str) -> (Geometry, u64, BTreeMap<usize, [u8; 8]>) {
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
        let chunks = labels.zip(data.iter().chain(&parity).copied()).collect();
        let recorded = stripe_digest(data.iter().map(|chunk| digest(chunk)));
        (Geometry { code, form: Form::Full, chunk_bytes: 8 }, recorded, chunks)
    }

    #[test]
    fn any_one_wrong_chunk_is_named() {
        for spec in ["3,2", "2,3", "4,2", "product:2,2", "simplex:3", "tensor:6", "orthogonal:8"] {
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
    fn the_extra_checks_find_what_no_row_or_column_shows() {
        for spec in ["orthogonal:6", "orthogonal:7", "orthogonal:8"] {
            let (geometry, recorded, sound) = chunks(spec);
            let judge = |chunks: &BTreeMap<usize, [u8; 8]>| {
                let multiples =
                    chunks.iter().map(|(&l, chunk)| (l, Multiples::of(chunk))).collect();
                super::stripe(geometry, recorded, &digests(chunks), &multiples)
            };
            let changed = |labels: &[usize]| {
                let mut chunks = sound.clone();
                labels.iter().for_each(|label| chunks.get_mut(label).unwrap()[3] ^= 0x50);
                chunks
            };
            assert_eq!(judge(&sound), Verdict::Consistent);
            (0..16).for_each(|label| assert_eq!(judge(&changed(&[label])), Verdict::Wrong(label)));

            // These are the corners of a rectangle, and all are parity.
            let mut chunks = changed(&[0, 1, 4, 5]);
            assert_eq!(stripe(geometry, recorded, &digests(&chunks)), Verdict::Consistent);
            assert_eq!(judge(&chunks), Verdict::Inconsistent, "{spec}");
            // The row and the column of chunk 0 each lack a chunk.
            chunks = changed(&[0]);
            chunks.retain(|label, _| ![1, 4].contains(label));
            assert_eq!(stripe(geometry, recorded, &digests(&chunks)), Verdict::Consistent);
            assert_ne!(judge(&chunks), Verdict::Consistent, "{spec}");
        }
    }

    #[test]
    fn copies_are_compared_even_if_they_share_no_row_or_column() {
        let code = Code::shared("orthogonal:8".parse().unwrap()).unwrap();
        let geometry = Geometry { code, form: Form::Short(0), chunk_bytes: 1 };
        let (own, recorded) = (geometry.data()[0], stripe_digest([digest(b"a")]));
        let far = geometry.stored().iter().find(|l| l / 4 != own / 4 && l % 4 != own % 4).unwrap();
        let pair = |other: &[u8]| [(own, digest(b"a")), (far, digest(other))].into();
        assert_eq!(stripe(geometry, recorded, &pair(b"a")), Verdict::Consistent);
        assert_eq!(stripe(geometry, recorded, &pair(b"b")), Verdict::Wrong(far));
        let mut others = geometry.stored().iter().filter(|&label| label != own);
        let outvoted = [b"a", b"b", b"b"].map(|bytes| (others.next().unwrap(), digest(bytes)));
        assert_eq!(stripe(geometry, recorded, &outvoted.into()), Verdict::Inconsistent);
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
