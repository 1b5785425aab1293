//! Typed tables over one ordered map of bytes.
//!
//! A table is a one-byte prefix. Keys are encoded so that they sort as their values do, and values
//! are protobuf. The map is redb in a coordinator, and a `BTreeMap` in tests.

use std::cmp::Reverse;
use std::marker::PhantomData;

use binom_proto::ids::{NodeId, PgId, SessionId};
use binom_proto::v1::{BlobId, StripeId};
use bytes::{Buf, BufMut};
use prost::Message;

use super::{Fault, Result};
use crate::ids::{BucketId, DirectoryId, Position, Revision, UploadId, VersionId};
use crate::records::Record;

/// Room for any key that is made of ids alone.
const USUAL_KEY_BYTES: usize = 32;

pub type Row = (Vec<u8>, Vec<u8>);
pub type Scan<'a, T> = Box<dyn Iterator<Item = Result<T>> + 'a>;
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8]) -> Result<bool>;

pub trait Rows {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// The rows from `from` up to but not including `to`.
    fn scan(&self, from: &[u8], to: &[u8]) -> Result<Scan<'_, Row>>;

    /// Lends the values of those rows to `visit`, for as long as it returns true.
    fn visit(&self, from: &[u8], to: &[u8], visit: Visitor) -> Result<()>;

    /// Fails if it is damage that hides a row. Worth its cost where absence leads to a deletion.
    fn confirm_absent(&self, _key: &[u8]) -> Result<()> {
        Ok(())
    }
}

pub trait RowsMut: Rows {
    /// Sets or removes a row, and returns what it held.
    fn replace(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<Option<Vec<u8>>>;
}

/// Changes that can be taken back, so that a refused command leaves no trace.
pub struct Undoable<'a> {
    rows: &'a mut dyn RowsMut,
    undo: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl<'a> Undoable<'a> {
    pub fn new(rows: &'a mut dyn RowsMut) -> Self {
        Self { rows, undo: Vec::new() }
    }

    pub fn undo(&mut self) -> Result<()> {
        while let Some((key, value)) = self.undo.pop() {
            self.rows.replace(&key, value.as_deref())?;
        }
        Ok(())
    }

    fn set(&mut self, key: Vec<u8>, value: Option<&[u8]>) -> Result<()> {
        let old = self.rows.replace(&key, value)?;
        self.undo.push((key, old));
        Ok(())
    }
}

impl Rows for Undoable<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.rows.get(key)
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Result<Scan<'_, Row>> {
        self.rows.scan(from, to)
    }

    fn visit(&self, from: &[u8], to: &[u8], visit: Visitor) -> Result<()> {
        self.rows.visit(from, to, visit)
    }
}

pub trait Key: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

impl Key for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl Key for bool {
    fn write(&self, out: &mut Vec<u8>) {
        out.put_u8(u8::from(*self));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        bytes.try_get_u8().ok().map(|byte| byte != 0)
    }
}

impl Key for u32 {
    fn write(&self, out: &mut Vec<u8>) {
        out.put_u32(*self);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        bytes.try_get_u32().ok()
    }
}

impl Key for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        out.put_u64(*self);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        bytes.try_get_u64().ok()
    }
}

/// An id is stored as its number.
macro_rules! key_as_number {
    ($($id:ident),*) => {$(
        impl Key for $id {
            fn write(&self, out: &mut Vec<u8>) {
                self.0.write(out);
            }

            fn read(bytes: &mut &[u8]) -> Option<Self> {
                Key::read(bytes).map(Self)
            }
        }
    )*};
}

key_as_number!(BucketId, DirectoryId, PgId, Position, Revision, SessionId, UploadId, VersionId);

impl Key for NodeId {
    fn write(&self, out: &mut Vec<u8>) {
        self.get().write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Self::new(Key::read(bytes)?)
    }
}

/// Every bit is inverted, so that the newest version comes first.
impl Key for Reverse<VersionId> {
    fn write(&self, out: &mut Vec<u8>) {
        let Reverse(VersionId(number)) = *self;
        (!number).write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        u64::read(bytes).map(|inverted| Reverse(VersionId(!inverted)))
    }
}

/// Each byte plus one, then a zero. UTF-8 never has the byte 255, so this keeps byte order, lets
/// a key contain NUL, and lets other fields follow.
impl Key for String {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.bytes().map(|byte| byte + 1).chain([0]));
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let (text, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == 0)?);
        *bytes = &rest[1..];
        Self::from_utf8(text.iter().map(|byte| byte - 1).collect()).ok()
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::read(bytes)?, B::read(bytes)?))
    }
}

impl Key for BlobId {
    fn write(&self, out: &mut Vec<u8>) {
        (self.session, self.number).write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Key::read(bytes).map(|(session, number)| Self { session, number })
    }
}

impl Key for StripeId {
    fn write(&self, out: &mut Vec<u8>) {
        (self.blob_id(), self.index).write(out);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        Key::read(bytes).map(|(blob, index): (BlobId, u32)| blob.stripe(index))
    }
}

/// A point between the rows of a table.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cut(pub Vec<u8>);

impl Cut {
    /// The point after every key that begins as this point does.
    pub fn past(mut self) -> Self {
        while self.0.pop_if(|byte| *byte == u8::MAX).is_some() {}
        if let Some(byte) = self.0.last_mut() {
            *byte += 1;
        }
        self
    }

    /// Treats the string that this point ends with as only the beginning of a string.
    pub fn open(mut self) -> Self {
        self.0.pop();
        self
    }
}

pub struct Table<K, V>(u8, PhantomData<(K, V)>);

fn decode<V: Record>(table: u8, bytes: &[u8]) -> Result<V> {
    let mut stored = V::blank();
    stored.merge(bytes)?;
    V::parse(stored).ok_or_else(|| Fault::Inconsistent(char::from(table)))
}

impl<K: Key + 'static, V: Record + 'static> Table<K, V> {
    pub const fn new(prefix: u8) -> Self {
        Self(prefix, PhantomData)
    }

    /// The point just before the keys that begin with these fields.
    pub fn at(&self, fields: &impl Key) -> Cut {
        let mut bytes = Vec::with_capacity(USUAL_KEY_BYTES);
        bytes.push(self.0);
        fields.write(&mut bytes);
        Cut(bytes)
    }

    /// Whether a stored key is one of this table's.
    pub fn owns(&self, key: &[u8]) -> bool {
        key.first() == Some(&self.0)
    }

    /// The same table, whose values are read as the messages that they are stored as.
    pub fn unparsed(&self) -> Table<K, V::Stored> {
        Table::new(self.0)
    }

    /// The same point as in another table whose keys begin alike.
    pub fn like(&self, other: &Cut) -> Cut {
        Cut([&[self.0], other.0.get(1..).unwrap_or_default()].concat())
    }

    pub fn get(&self, rows: &dyn Rows, key: &K) -> Result<Option<V>> {
        rows.get(&self.at(key).0)?.map(|value| decode(self.0, &value)).transpose()
    }

    /// A row that another row refers to, and that must therefore exist.
    pub fn require(&self, rows: &dyn Rows, key: &K) -> Result<V> {
        self.get(rows, key)?.ok_or_else(|| Fault::Inconsistent(char::from(self.0)))
    }

    /// Writes a value that is itself the stored message.
    pub fn put(&self, rows: &mut Undoable, key: &K, value: &V) -> Result<()>
    where
        V: Message,
    {
        rows.set(self.at(key).0, Some(&value.encode_to_vec()))
    }

    /// Writes a value that was parsed from a stored message. It is consumed, so nothing is copied.
    pub fn put_parsed(&self, rows: &mut Undoable, key: &K, value: V) -> Result<()> {
        rows.set(self.at(key).0, Some(&value.into_stored().encode_to_vec()))
    }

    pub fn remove(&self, rows: &mut Undoable, key: &K) -> Result<()> {
        rows.set(self.at(key).0, None)
    }

    pub fn between<'a>(&self, rows: &'a dyn Rows, from: Cut, to: Cut) -> Result<Scan<'a, (K, V)>> {
        let table = self.0;
        let to = to.max(from.clone());
        Ok(Box::new(rows.scan(&from.0, &to.0)?.map(move |row| {
            let (key, value) = row?;
            let key = K::read(&mut &key[1..]).ok_or(Fault::Inconsistent(char::from(table)))?;
            Ok((key, decode(table, &value)?))
        })))
    }

    /// The rows whose keys begin with these fields. `()` gives the whole table.
    pub fn under<'a>(&self, rows: &'a dyn Rows, fields: &impl Key) -> Result<Scan<'a, (K, V)>> {
        self.between(rows, self.at(fields), self.at(fields).past())
    }

    /// At most `limit` of the rows under some fields.
    pub fn first(&self, rows: &dyn Rows, fields: &impl Key, limit: usize) -> Result<Vec<(K, V)>> {
        self.under(rows, fields)?.take(limit).collect()
    }

    pub fn has_any(&self, rows: &dyn Rows, fields: &impl Key) -> Result<bool> {
        Ok(!self.first(rows, fields, 1)?.is_empty())
    }

    pub fn values(&self, rows: &dyn Rows) -> Result<Vec<V>> {
        self.values_between(rows, self.at(&()), self.at(&()).past(), usize::MAX)
    }

    /// The first `limit` values between two points. Nothing is copied on the way, and no key is read.
    pub fn values_between(
        &self,
        rows: &dyn Rows,
        from: Cut,
        to: Cut,
        limit: usize,
    ) -> Result<Vec<V>> {
        let mut values = Vec::new();
        if from < to && limit > 0 {
            rows.visit(&from.0, &to.0, &mut |bytes| {
                values.push(decode(self.0, bytes)?);
                Ok(values.len() < limit)
            })?;
        }
        Ok(values)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::simulate::node_id;

    type Mixed = ((u64, String), u32);

    fn encoded(key: &Mixed) -> Vec<u8> {
        Table::<Mixed, ()>::new(0).at(key).0.split_off(1)
    }

    #[test]
    fn an_id_is_stored_as_its_number() {
        fn bytes(key: impl Key) -> Vec<u8> {
            Table::<(), ()>::new(0).at(&key).0.split_off(1)
        }
        assert_eq!(bytes((PgId(1), Position(2))), [0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2]);
        assert_eq!(bytes(node_id(258)), [0, 0, 0, 0, 0, 0, 1, 2]);
        assert_eq!(bytes(Reverse(VersionId(1))), [255, 255, 255, 255, 255, 255, 255, 254]);
    }

    proptest! {
        #[test]
        fn keys_read_back_and_sort_as_their_values(a in ((0..2u64, "[\0ab\u{10ffff}]{0,3}"), any::<u32>()), b in any::<Mixed>()) {
            for b in [((a.0.0, "a".into()), b.1), b] {
                prop_assert_eq!(encoded(&a).cmp(&encoded(&b)), a.cmp(&b));
                prop_assert_eq!(Mixed::read(&mut &encoded(&b)[..]), Some(b));
            }
        }

        #[test]
        fn any_bytes_are_the_key_that_they_spell_or_none(bytes in prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..24)) {
            prop_assert!(Mixed::read(&mut &bytes[..]).is_none_or(|key| bytes.starts_with(&encoded(&key))));
        }
    }
}
