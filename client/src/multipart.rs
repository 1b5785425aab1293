//! Objects that are uploaded in parts, by any number of clients and in any order.

use std::time::SystemTime;

use binom_proto::v1::change::Operation;
use binom_proto::v1::list_parts_request::Of;
use binom_proto::v1::{self, CompleteUpload, ListPartsRequest, StartUpload, UploadName};

use crate::objects::time;
use crate::{
    Checksum, Client, Error, ErrorKind, ObjectInfo, PutOptions, Result, Sealing, VersionId,
};

/// An unfinished multipart upload. [`crate::Upload::commit_part`] adds to it.
#[derive(Clone, Debug)]
pub struct Multipart {
    client: Client,
    pub(crate) name: UploadName,
}

/// One part of an upload or an object.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Part {
    /// From 1 to 10,000.
    pub number: u32,
    /// Where it begins in an object. Zero in an upload.
    pub offset: u64,
    /// Its length in bytes.
    pub size: u64,
    /// When it was committed.
    pub modified: SystemTime,
    /// Its MD5 in hexadecimal.
    pub etag: String,
    /// The checksum that it was stored with.
    pub checksum: Option<Checksum>,
}

/// One page of parts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Parts {
    /// In order of number.
    pub parts: Vec<Part>,
    /// Whether more follow.
    pub truncated: bool,
    /// The kind of checksum that their upload was started with.
    pub checksum: Option<Checksum>,
    /// The ACL and owner that their upload was started with. It is no stable interface.
    #[doc(hidden)]
    pub access: v1::ObjectAccess,
    /// Its tags. It is no stable interface.
    #[doc(hidden)]
    pub tags: std::collections::BTreeMap<String, String>,
    /// Its encryption. It is no stable interface.
    #[doc(hidden)]
    pub encryption: Option<v1::Encryption>,
}

impl Client {
    /// Starts an upload, with the metadata that the object is to have and the kind of its checksum.
    /// The cluster aborts one that stays unfinished for too long, by default a week.
    pub async fn start_multipart(
        &self,
        bucket: &str,
        key: &str,
        options: PutOptions,
    ) -> Result<Multipart> {
        let started = self.start_sealed(bucket, key, options, &Sealing::ByDefault).await?;
        Ok(self.multipart(bucket, key, started.version))
    }

    /// The same with an encryption. It describes the upload as a version, and is no stable interface.
    #[doc(hidden)]
    pub async fn start_sealed(
        &self,
        bucket: &str,
        key: &str,
        options: PutOptions,
        sealing: &Sealing,
    ) -> Result<ObjectInfo> {
        if let Sealing::Named(name) = sealing {
            self.check_encryption_key(name).await?;
        }
        let start = StartUpload {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            metadata: options.wire_metadata(),
            checksum: options.checksum.map(Checksum::into_wire),
            lock: options.lock,
            encryption: sealing.encryption(None)?,
        };
        Ok(ObjectInfo::from_outcome(self.0.leases.change(Operation::StartUpload(start)).await?))
    }

    /// A handle on an upload that was started earlier.
    pub fn multipart(&self, bucket: &str, key: &str, id: VersionId) -> Multipart {
        let name = UploadName { bucket: bucket.to_owned(), key: key.to_owned(), id: id.0 };
        Multipart { client: self.clone(), name }
    }

    pub(crate) async fn list_parts(&self, of: Of, after: u32, limit: u32) -> Result<Parts> {
        let request = ListPartsRequest { of: Some(of), after, limit };
        let reply = self.0.coordinator.list_parts(request).await?;
        let part = |v1::Part { number, etag, checksum, size, modified_ms, offset }| {
            let checksum = checksum.map(Checksum::from_wire);
            Part { number, offset, size, modified: time(modified_ms), etag, checksum }
        };
        let upload = ObjectInfo::from_wire(reply.upload.unwrap_or_default());
        Ok(Parts {
            parts: reply.parts.into_iter().map(part).collect(),
            truncated: reply.truncated,
            checksum: upload.checksum,
            access: upload.access,
            tags: upload.metadata.tags,
            encryption: upload.encryption,
        })
    }
}

impl Multipart {
    /// Its id.
    pub fn id(&self) -> VersionId {
        VersionId(self.name.id)
    }

    /// Up to `limit` of its parts, and never more than 1,000, after the number `after`.
    pub async fn parts(&self, after: u32, limit: u32) -> Result<Parts> {
        self.client.list_parts(Of::Upload(self.name.clone()), after, limit).await
    }

    /// [`Client::check_room`] for the part with this number.
    pub async fn check_room(&self, number: u32, size: u64) -> Result<()> {
        let UploadName { bucket, key, id } = self.name.clone();
        let request = v1::RoomRequest { bucket, key, size, upload: id, part: number };
        self.client.ask_for_room(request).await
    }

    /// Makes the parts with these numbers and ETags the key's new version, and drops the others.
    /// No bytes move. Doing it again, while that version is current, gives the same answer.
    pub async fn complete(&self, parts: &[(u32, &str)], options: PutOptions) -> Result<ObjectInfo> {
        let mut md5 = binom_md5::Md5::default();
        for (number, etag) in parts {
            let invalid =
                |_| Error::new(ErrorKind::InvalidPart, format!("part {number} has no such ETag"));
            md5.update(&hex::decode(etag).map_err(invalid)?);
        }
        let part = |&(number, etag): &(u32, &str)| v1::Part {
            number,
            etag: etag.into(),
            ..v1::Part::default()
        };
        let complete = CompleteUpload {
            upload: Some(self.name.clone()),
            parts: parts.iter().map(part).collect(),
            etag: format!("{}-{}", hex::encode(md5.finish()), parts.len()),
            checksum: options.checksum.map(Checksum::into_wire),
            precondition: options.precondition.into_wire(),
        };
        Ok(ObjectInfo::from_outcome(
            self.client.0.leases.change(Operation::CompleteUpload(complete)).await?,
        ))
    }

    /// Ends it for good. Its parts are collected, and so are any that are still on their way.
    pub async fn abort(&self) -> Result<()> {
        self.client.0.leases.change(Operation::AbortUpload(self.name.clone())).await.map(drop)
    }
}
