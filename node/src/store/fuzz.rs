//! Whatever bytes an extent or a record holds, reading them gives what was written or an error.

use proptest::prelude::*;
use proptest::sample::Index as At;

use super::*;

/// Overwrites, inserts or cuts.
fn damage() -> impl Strategy<Value = Vec<(At, usize, Vec<u8>)>> {
    let bytes = prop_oneof![
        prop::collection::vec(any::<u8>(), 0..6),
        Just(frame::MAGIC.to_vec()),
        Just(vec![0xff; 8])
    ];
    prop::collection::vec((any::<At>(), prop_oneof![0..9usize, Just(5000)], bytes), 0..4)
}

fn apply(mut bytes: Vec<u8>, damage: &[(At, usize, Vec<u8>)]) -> Vec<u8> {
    for (at, cut, new) in damage {
        let at = at.index(bytes.len() + 1);
        bytes.splice(at..bytes.len().min(at + cut), new.iter().copied());
    }
    bytes
}

fn frame(blob: u64, length: usize) -> Frame {
    Frame::new(ChunkId { blob, ..ChunkId::default() }, 1, vec![blob as u8 + 1; length].into())
}

proptest! {
    #[test]
    fn extents(lengths in prop::collection::vec(prop_oneof![1..60usize, 4090..4200usize], 1..4), damage in damage()) {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let extents = Extents::open(dir.path().to_owned(), 7).unwrap();
        let (mut bytes, mut written) = (Vec::new(), Vec::new());
        for (frame, length) in lengths.into_iter().zip(0..).map(|(length, blob)| (frame(blob, length), length as u32)) {
            let place = Place { extent: 1, offset: bytes.len() as u64, length };
            bytes.extend([&extents.head(&place, &frame)[..], &frame.payload].concat());
            written.push((frame, place));
        }
        std::io::Write::write_all(&mut extents.create(1).unwrap(), &apply(bytes, &damage)).unwrap();
        let (mut scan, mut found) = (extents.scan(1, 0).unwrap(), 0);
        while let Some((header, place)) = scan.next_header() {
            let (frame, (original, _)) = (scan.frame(header, &place).unwrap(), &written[header.id.blob as usize]);
            prop_assert!(header == original.header && (!frame.is_intact() || frame.payload == original.payload));
            found += 1;
        }
        prop_assert!(found == written.len() || !damage.is_empty());
        for (frame, place) in &written {
            prop_assert!(extents.read(frame.header.id, place, None).ok().is_none_or(|read| read == frame.payload));
        }
    }

    #[test]
    fn records(length in 1..100usize, start in 0..100usize, end in 0..100usize, damage in damage()) {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let (extents, frame) = (Extents::open(dir.path().to_owned(), 7).unwrap(), frame(0, length));
        let place = Place { extent: 1, offset: 0, length: length as u32 };
        let pointer = [&b"BNP\x01"[..], &1u64.to_be_bytes(), &[0; 8], &place.length.to_be_bytes()].concat();
        let stored = [pointer, extents.head(&place, &frame), frame.payload.to_vec()].concat();
        let read = Record::decode(apply(stored, &damage).into()).and_then(|record| {
            extents.read_copy(frame.header.id, &record.place, record.copy().unwrap_or_default(), start..end)
        });
        let expected = frame.payload.get(start..end);
        prop_assert!(read.as_deref().ok() == expected || (read.is_err() && !damage.is_empty()));
    }
}
