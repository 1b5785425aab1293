//! What is typed and what is stored. A change to a pinned value here strands existing data.

use std::collections::BTreeSet;

use binom_code::{Code, Form, Labels, Spec, SpecError};
use proptest::prelude::*;

use crate::reference::{LARGE, SMALL, WEIGHTED, code, encode, seeded, stripe, sum, times};

#[test]
fn encoded_bytes_are_pinned() {
    // Data chunk i is the one bit i, so each byte spells out its chunk's equation.
    let bytes = |spec| {
        let data: Vec<_> = (0..code(spec).k()).map(|i| vec![1 << i]).collect();
        encode(code(spec), &data).concat()
    };
    assert_eq!(bytes("3,2"), [0b000111, 0b011001, 0b101010, 0b110100, 1, 2, 4, 8, 16, 32]);
    assert_eq!(bytes("2,3"), [0b0011, 0b0101, 0b0110, 0b1001, 0b1010, 0b1100, 1, 2, 4, 8]);
    assert_eq!(bytes("product:2,2"), [0b1111, 0b0101, 0b1010, 0b0011, 1, 2, 0b1100, 4, 8]);
    assert_eq!(bytes("simplex:3"), [1, 2, 3, 4, 5, 6, 7]);
}

#[test]
fn a_tensor_stripe_is_simplex_stripes_end_to_end() {
    let data: Vec<_> = (0..27).map(|i| vec![1 << (i % 3), (i / 3) << 1 | 1]).collect();
    let block = |b: u8| {
        (1..8u8).map(move |v| vec![v, if v.count_ones() % 2 == 1 { b << 1 | 1 } else { 0 }])
    };
    assert_eq!(encode(code("tensor:6"), &data), Vec::from_iter((0..9).flat_map(block)));
    assert_eq!(Vec::from_iter(code("tensor:6").stored(Form::Short(4))), [8, 9, 12, 13]);
}

#[test]
fn the_bytes_and_the_short_stripes_of_orthogonal_codes_are_pinned() {
    // For each data chunk: its label, the factor that it has in each chunk, and its short stripe.
    let pinned = |spec| {
        let code = code(spec);
        let line = |number: usize| {
            let data: Vec<_> = (0..code.k()).map(|i| vec![0x21 * u8::from(i == number)]).collect();
            let bytes = encode(code, &data).concat();
            assert!(bytes.iter().all(|byte| byte >> 4 == times(byte & 15, 2)), "two elements");
            let hex =
                |digits: Vec<usize>| String::from_iter(digits.iter().map(|x| format!("{x:x}")));
            let factors = hex(bytes.iter().map(|byte| usize::from(byte & 15)).collect());
            let copies = hex(code.stored(Form::Short(number)).iter().collect());
            format!("{} {factors} {copies}", code.data()[number])
        };
        Vec::from_iter((0..code.k()).map(line))
    };
    assert_eq!(
        pinned("orthogonal:8"),
        [
            "6 9810981000000000 01568a",
            "7 8901890100000000 23478a",
            "9 ee00ff0011000000 23569b",
            "10 8910990010100000 469acd",
            "11 7601660010010000 01479b",
            "13 ff00ee0000001100 578bcd",
            "14 0110110000001010 1245ce",
            "15 ef01ff0000001001 1389cf"
        ]
    );
    assert_eq!(
        pinned("orthogonal:7"),
        [
            "7 1111111100000000 236789cd",
            "9 29b038b011000000 13469bce",
            "10 4ea05eb010100000 02578adf",
            "11 7601660010010000 0145abef",
            "13 38b029b000001100 236789cd",
            "14 5eb04ea000001010 0145abef",
            "15 7711671000001001 03569acf"
        ]
    );
    assert_eq!(
        pinned("orthogonal:6"),
        [
            "7 1111111100000000 236789cd",
            "10 5360da7089100000 0145abef",
            "11 4271da7098010000 2345abcd",
            "13 1100110011001100 236789cd",
            "14 4370ca6099001010 016789ef",
            "15 4361db6088001001 0145abef"
        ]
    );
    assert_eq!(pinned("orthogonal:9"), pinned("product:3,2"));
}

#[test]
fn chunks_of_any_length_satisfy_every_check() {
    for code in ["3,2", "3,3", "product:2,3", "simplex:4", "tensor:6", "orthogonal:7"].map(code) {
        for len in [0, 1, 255, 4096, 20_011] {
            let chunks = stripe(code, Form::Full, len);
            assert!(code.checks().iter().all(|&check| sum(&chunks, check) == vec![0; len]));
        }
    }
}

#[test]
fn ids_are_pinned_and_lead_back_to_the_shared_code() {
    let ids = ["3,2", "255,1", "product:2,2", "simplex:3"].map(|spec| code(spec).id());
    assert_eq!(ids, [0x01_03_02, 0x01_ff_01, 0x02_02_02, 0x03_03_00]);
    assert_eq!(["tensor:6", "orthogonal:8"].map(|spec| code(spec).id()), [0x04_06_00, 0x05_08_00]);
    for id in [0x04_00_00, 0x04_04_00, 0x04_09_00, 0x05_05_00, 0x05_0a_00, 0x05_08_01, 0x06_03_02] {
        assert_eq!(Code::from_id(id).unwrap_err(), SpecError::UnknownId(id));
    }
    for code in SMALL.into_iter().chain(LARGE).chain(WEIGHTED).map(code) {
        assert!(std::ptr::eq(Code::from_id(code.id()).unwrap(), code));
    }
    for id in
        [0, 0x01_00_02, 0x01_ff_ff, 0x02_ff_ff, 0x03_03_01, 0x03_ff_00, 0x04_03_02, 0x0101_0302]
    {
        assert_eq!(Code::from_id(id).unwrap_err(), SpecError::UnknownId(id));
    }
}

#[test]
fn specs_and_labels_read_naturally() {
    for (typed, shown) in
        [(" 3 , 2 ", "3,2"), ("product : 2,9", "product:2,9"), ("simplex: 3", "simplex:3")]
    {
        assert_eq!(typed.parse::<Spec>().unwrap().to_string(), shown);
    }
    assert_eq!(Spec::default().to_string(), "3,2");
    for bad in
        ["", "3", "3,", "0,2", "3,0", "-3,2", "3,2,1", "3 1,2", "rs:3,2", "simplex:1", "a\nb"]
    {
        let error = bad.parse::<Spec>().unwrap_err();
        assert_eq!(error, SpecError::Invalid(bad.into()));
        assert_eq!(error.to_string().lines().count(), 1);
    }
    assert_eq!(code("3,2").name(5), "{2,4}");
    assert_eq!(code("product:2,2").name(5), "(2,3)");
    assert_eq!(code("simplex:3").name(2), "011");
    assert_eq!(code("tensor:6").name(9), "(2,011)");
    assert_eq!(code("orthogonal:8").name(6), "(2,3)");
    for bad in ["tensor:0", "tensor:4", "tensor:3,3", "orthogonal:5", "orthogonal:10"] {
        assert_eq!(bad.parse::<Spec>(), Err(SpecError::Invalid(bad.into())));
    }
}

#[test]
fn large_codes_have_sizes_but_are_not_built() {
    let spec = |text: &str| text.parse::<Spec>().unwrap();
    assert_eq!(
        Code::new(spec("10,10")).unwrap_err().to_string(),
        "code 10,10 has 184756 chunks a stripe; the limit for storage is 256"
    );
    assert!(matches!(Code::shared(spec("256,1")), Err(SpecError::TooLarge { n: 257, .. })));
    assert!(matches!(Code::shared(spec("tensor:9")), Err(SpecError::TooLarge { n: 511, .. })));
    assert_eq!(spec("tensor:9").params().unwrap().k, 219);
    assert_eq!(spec("65,66").params().unwrap().n, 188694833082770476622296176145946360850);
    assert_eq!(spec("1,4000000000").params().unwrap().n, 4000000001);
    assert_eq!(spec("simplex:128").params().unwrap().n, u128::MAX);
    for huge in ["66,66", "4000000000,4000000000", "product:1,128", "simplex:129", "tensor:129"] {
        assert_eq!(Code::new(spec(huge)).unwrap_err(), SpecError::Overflow(huge.into()));
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn labels_behave_as_a_set(
        a in prop::collection::btree_set(0..256usize, 0..80),
        b in prop::collection::btree_set(0..256usize, 0..80),
        label in 0..300usize,
    ) {
        let labels = |set: &BTreeSet<usize>| set.iter().copied().collect::<Labels>();
        let (mut x, y) = (labels(&a), labels(&b));
        prop_assert!(x.iter().eq(a.iter().copied()));
        prop_assert_eq!((x.len(), x.is_empty()), (a.len(), a.is_empty()));
        prop_assert_eq!((x.contains(label), x.is_subset(y)), (a.contains(&label), a.is_subset(&b)));
        let expected = [&a | &b, &a & &b, &a ^ &b, &a - &b].map(|set| labels(&set));
        prop_assert_eq!([x | y, x & y, x ^ y, x - y], expected);
        x.remove(label);
        prop_assert!(x.iter().eq(a.into_iter().filter(|&other| other != label)));
    }
}
