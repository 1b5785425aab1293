//! Watching and steering the cluster.

use std::time::Duration;

use binom_proto::v1::{
    CompactRequest, DrainRequest, EndMaintenanceRequest, ForgetRequest, Nothing, RepairLimit,
    StartMaintenanceRequest,
};
use futures::{Stream, TryStreamExt};
use tonic::Streaming;

use crate::{Client, ClusterStatus, Compaction, Event, Maintenance, ObjectName, Result};

impl Client {
    /// How safe the data is, and what the cluster is doing.
    pub async fn status(&self) -> Result<ClusterStatus> {
        self.0.coordinator.get_status(Nothing {}).await
    }

    /// Events from now on. The stream fails if the coordinator goes away.
    pub async fn watch(&self) -> Result<impl Stream<Item = Result<Event>> + Send + Unpin + use<>> {
        Ok(self.relay(self.0.coordinator.watch(Nothing {}).await?))
    }

    /// What the leader remembers of its term: up to an hour of samples, and the latest events.
    pub async fn history(&self) -> Result<crate::History> {
        self.0.coordinator.get_history(Nothing {}).await
    }

    /// The objects that cannot be read in full at the moment.
    pub async fn unreadable(
        &self,
    ) -> Result<impl Stream<Item = Result<ObjectName>> + Send + Unpin + use<>> {
        Ok(self.relay(self.0.coordinator.list_unreadable(Nothing {}).await?))
    }

    fn relay<T>(
        &self,
        items: Streaming<T>,
    ) -> impl Stream<Item = Result<T>> + Send + Unpin + use<T> {
        let coordinator = self.0.coordinator.clone();
        items.map_err(move |status| coordinator.error(&status))
    }

    /// Stops waiting for the nodes that are down now, so that their repair begins.
    pub async fn repair(&self) -> Result<()> {
        self.0.coordinator.repair(Nothing {}).await.map(drop)
    }

    /// Sets the bytes a second that repair and rebalancing may send each node, or lifts the limit.
    pub async fn limit_repair(&self, limit: Option<std::num::NonZeroU64>) -> Result<()> {
        let request = RepairLimit { bytes_per_second: limit.map_or(0, Into::into) };
        self.0.coordinator.limit_repair(request).await.map(drop)
    }

    /// Goes back to the default limit, which holds only while clients are active. Needs level 2.
    pub async fn reset_repair_limit(&self) -> Result<()> {
        self.0.coordinator.reset_repair_limit(Nothing {}).await.map(drop)
    }

    /// Starts a scrub of everything. [`ClusterStatus::scrub`] shows how far it is.
    pub async fn scrub(&self) -> Result<()> {
        self.0.coordinator.scrub(Nothing {}).await.map(drop)
    }

    /// Starts to re-code, to pack small objects and to give back dead space, without the usual
    /// waits. Given an `earlier` answer, it only says how far that has come. Needs level 2.
    pub async fn compact(&self, earlier: Option<&Compaction>) -> Result<Compaction> {
        let ticket = earlier.map_or(0, |earlier| earlier.ticket);
        self.0.coordinator.compact(CompactRequest { ticket }).await
    }

    /// Starts moving everything off a node. Refused if the data would be less safe without it.
    pub async fn drain(&self, node: &str) -> Result<()> {
        self.set_draining(DrainRequest { node: node.to_owned(), cancel: false }).await
    }

    /// Puts a draining or drained node back in service.
    pub async fn cancel_drain(&self, node: &str) -> Result<()> {
        self.set_draining(DrainRequest { node: node.to_owned(), cancel: true }).await
    }

    async fn set_draining(&self, request: DrainRequest) -> Result<()> {
        self.0.coordinator.drain(request).await.map(drop)
    }

    /// Holds off the repair of a node, or of the nodes of a zone or host, for a planned stop of up
    /// to seven days. Without `force`, this is refused if objects could not be read without them,
    /// or puts would fail.
    pub async fn start_maintenance(
        &self,
        name: &str,
        length: Duration,
        force: bool,
    ) -> Result<Maintenance> {
        let request =
            StartMaintenanceRequest { name: name.to_owned(), seconds: length.as_secs(), force };
        self.0.coordinator.start_maintenance(request).await
    }

    /// Ends maintenance before its time is up.
    pub async fn end_maintenance(&self, name: &str) -> Result<Maintenance> {
        self.0.coordinator.end_maintenance(EndMaintenanceRequest { name: name.to_owned() }).await
    }

    /// The catalog as it is at one moment, for `binom catalog restore`. It holds the access keys.
    pub async fn backup(
        &self,
    ) -> Result<impl Stream<Item = Result<bytes::Bytes>> + Send + Unpin + use<>> {
        Ok(self.relay(self.0.coordinator.backup(Nothing {}).await?).map_ok(|piece| piece.bytes))
    }

    /// After a restore or a recovery, lets the nodes delete the chunks that the catalog does not
    /// know. Refused while a node holds a newer catalog than one that was recovered, or saved
    /// from a stopped coordinator.
    ///
    /// It waits for unreadable objects that have just been deleted to be purged, and fails with
    /// [`crate::ErrorKind::Unavailable`] if that takes more than a few seconds.
    pub async fn release(&self) -> Result<()> {
        self.0.coordinator.release(Nothing {}).await.map(drop)
    }

    /// [`Self::release`], which also gives up any newer catalog that a node holds, and goes ahead
    /// although locked objects cannot be read.
    pub async fn force_release(&self) -> Result<()> {
        self.0.coordinator.force_release(Nothing {}).await.map(drop)
    }

    /// Sets the cluster's clock to that of the nodes, when [`ClusterStatus::clock_behind_ms`] or
    /// [`ClusterStatus::clock_ahead_ms`] shows a gap. What falls due within it can then be removed.
    pub async fn accept_clock(&self) -> Result<()> {
        self.0.coordinator.accept_clock(Nothing {}).await.map(drop)
    }

    /// Raises the cluster's level, so that it may use the newest formats. It can then no longer go
    /// back to an older binom. Refused while a node or coordinator is down or older.
    pub async fn finish_upgrade(&self) -> Result<()> {
        self.0.coordinator.finish_upgrade(Nothing {}).await.map(drop)
    }

    /// Retires a dead or drained node, or by its address a dead coordinator, for good. Without
    /// `force`, this is refused while objects that cannot be read may need it.
    pub async fn forget(&self, node: &str, force: bool) -> Result<()> {
        let request = ForgetRequest { node: node.to_owned(), force };
        self.0.coordinator.forget(request).await.map(drop)
    }
}
