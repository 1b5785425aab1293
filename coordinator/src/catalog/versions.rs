//! A key's versions, by S3's rules.
//!
//! The latest is in `OBJECTS`, unless it is a delete marker; all others are in `HISTORY`. Whatever
//! is written while versioning is not on is the key's one null version, and replaces the last such.

use std::cmp::Reverse;

use binom_proto::v1::{Bucket, Precondition, Reason, Refusal, Version, Versioning};

use super::names::Name;
use super::rows::Rows;
use super::tables::{HISTORY, OBJECTS, TRASH};
use super::{Edit, Result, locks, packs, rules, usage};
use crate::ids::VersionId;
use crate::records::Counters;

/// One of a key's versions, as a request names it.
#[derive(Clone, Copy)]
pub enum VersionRef {
    /// The one that was written while versioning was not on.
    Null,
    Id(VersionId),
}

impl VersionRef {
    /// In a message, zero stands for the null version.
    pub fn new(number: u64) -> Self {
        match number {
            0 => Self::Null,
            _ => Self::Id(VersionId(number)),
        }
    }
}

fn history_key(name: &Name, version: &Version) -> (Name, Reverse<VersionId>) {
    (name.clone(), Reverse(VersionId(version.id)))
}

/// A key's latest version, which may be a delete marker.
pub fn latest(rows: &dyn Rows, name: &Name) -> Result<Option<Version>> {
    match OBJECTS.get(rows, name)? {
        None => Ok(HISTORY.first(rows, name, 1)?.pop().map(|(_, version)| version)),
        current => Ok(current),
    }
}

/// The version with an id, or the null version.
pub fn find(rows: &dyn Rows, name: &Name, wanted: VersionRef) -> Result<Option<Version>> {
    let is_it = |version: &Version| match wanted {
        VersionRef::Null => !version.versioned,
        VersionRef::Id(id) => VersionId(version.id) == id,
    };
    if let Some(current) = OBJECTS.get(rows, name)?.filter(is_it) {
        return Ok(Some(current));
    }
    if let VersionRef::Id(id) = wanted {
        return HISTORY.get(rows, &(name.clone(), Reverse(id)));
    }
    let mut older = HISTORY.under(rows, name)?.map(|row| row.map(|(_, version)| version));
    older.find(|version| version.as_ref().map_or(true, is_it)).transpose()
}

/// Checks a precondition against what a key now shows.
pub fn check(
    current: Option<&Version>,
    precondition: Option<&Precondition>,
) -> Result<(), Refusal> {
    let Some(Precondition { matches, matches_none, size, modified_seconds }) = precondition else {
        return Ok(());
    };
    let Some(current) = current.filter(|version| !version.delete_marker) else {
        let needs_one = matches.is_some() || size.is_some() || modified_seconds.is_some();
        return if needs_one {
            Err(Refusal::new(Reason::NoSuchKey, "no such key"))
        } else {
            Ok(())
        };
    };
    let fits = |etag: &String| etag == "*" || *etag == current.etag;
    let holds = matches.as_ref().is_none_or(fits)
        && !matches_none.as_ref().is_some_and(fits)
        && size.is_none_or(|size| size == current.size)
        && modified_seconds.is_none_or(|seconds| seconds == current.modified_ms / 1000);
    match holds {
        true => Ok(()),
        false => Err(Refusal::new(Reason::PreconditionFailed, "the precondition does not hold")),
    }
}

/// Makes `version` the key's latest, and returns it as it was stored.
pub fn push(edit: &mut Edit, bucket: &Bucket, name: &Name, version: Version) -> Result<Version> {
    let versioned = bucket.versioning() == Versioning::Enabled;
    let version = Version { versioned, modified_ms: edit.time_ms, ..version };
    if !versioned && let Some(null) = find(&edit.rows, name, VersionRef::Null)? {
        remove(edit, bucket, name, &null, false)?;
    }
    if let Some(current) = OBJECTS.get(&edit.rows, name)? {
        OBJECTS.remove(&mut edit.rows, name)?;
        HISTORY.put(&mut edit.rows, &history_key(name, &current), &current)?;
        usage::exchange(edit, bucket, Counters::current(&current), Counters::old(&current))?;
    }
    if version.delete_marker {
        HISTORY.put(&mut edit.rows, &history_key(name, &version), &version)?;
    } else {
        edit.head.objects += 1;
        edit.head.object_bytes += version.size;
        OBJECTS.put(&mut edit.rows, name, &version)?;
        usage::exchange(edit, bucket, None, Counters::current(&version))?;
        rules::count(edit, bucket, &version, 1)?;
    }
    Ok(version)
}

/// Makes a delete marker the key's latest version.
pub fn mark_deleted(edit: &mut Edit, bucket: &Bucket, name: &Name) -> Result<Version> {
    let marker = Version { id: edit.new_id(), delete_marker: true, ..Version::default() };
    push(edit, bucket, name, marker)
}

pub fn is_current(rows: &dyn Rows, name: &Name, version: &Version) -> Result<bool> {
    Ok(OBJECTS.get(rows, name)?.is_some_and(|current| current.id == version.id))
}

/// Stores a change to one of the key's versions.
pub fn update(edit: &mut Edit, name: &Name, version: &Version) -> Result<()> {
    match is_current(&edit.rows, name, version)? {
        true => OBJECTS.put(&mut edit.rows, name, version),
        false => HISTORY.put(&mut edit.rows, &history_key(name, version), version),
    }
}

/// Removes one of the key's versions for good. The next older one may become current.
///
/// A locked one is refused before anything has changed. `bypass` overrides governance mode.
pub fn remove(
    edit: &mut Edit,
    bucket: &Bucket,
    name: &Name,
    version: &Version,
    bypass: bool,
) -> Result<()> {
    locks::check_removal(version, edit.passed_ms, bypass)?;
    if is_current(&edit.rows, name, version)? {
        OBJECTS.remove(&mut edit.rows, name)?;
        usage::exchange(edit, bucket, Counters::current(version), None)?;
    } else {
        HISTORY.remove(&mut edit.rows, &history_key(name, version))?;
        usage::exchange(edit, bucket, Counters::old(version), None)?;
    }
    if !version.delete_marker {
        TRASH.put(&mut edit.rows, &(edit.head.revision, VersionId(version.id)), &())?;
        if packs::is_small(version) {
            packs::trash(edit, VersionId(version.id))?;
        }
        edit.head.objects -= 1;
        edit.head.object_bytes -= version.size;
        rules::count(edit, bucket, version, -1)?;
    }
    if OBJECTS.get(&edit.rows, name)?.is_none()
        && let Some((row, next)) = HISTORY.first(&edit.rows, name, 1)?.pop()
        && !next.delete_marker
    {
        HISTORY.remove(&mut edit.rows, &row)?;
        OBJECTS.put(&mut edit.rows, name, &next)?;
        usage::exchange(edit, bucket, Counters::old(&next), Counters::current(&next))?;
    }
    Ok(())
}
