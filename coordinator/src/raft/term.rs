//! One term as the leader: commands go through the log, and reads are linearizable.
//!
//! Each term begins an epoch in the catalog, and its commands carry that epoch. So what was decided
//! on one term's soft state can never take effect in another.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::{blocking, now_us, spawn};
use binom_proto::codec::decode;
use binom_proto::level::{self, Level};
use binom_proto::limits::{MAX_MESSAGE_BYTES, MAX_MESSAGE_TOKENS};
use binom_proto::v1::{Reason, Refusal};
use bytes::Bytes;
use openraft::RaftMetrics;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::archive::{self, Archive};
use super::question::{Asking, Question};
use super::{Replica, ReplicaError, ReplicaId, log, machine};
use crate::catalog::rows::Rows;
use crate::catalog::tables::APPLIED;
use crate::catalog::{self, Effect};
use crate::clock::Clock;
use crate::records::command::Action;
use crate::records::{Batch, BeginEpoch, Command, Head};

/// Commands, and reads, that may wait. Further ones are told to try again.
const MAX_WAITING: usize = 4096;

/// An entry stops growing here.
const BATCH_COMMANDS: usize = 256;
const BATCH_BYTES: usize = 128 << 10;

/// The most that one proposal may hold, so that an entry always fits in a call to a follower. One
/// that did not would stop the log.
const COMMAND_TOKENS: usize = MAX_MESSAGE_TOKENS / 2;
const COMMAND_BYTES: usize = MAX_MESSAGE_BYTES / 2;

/// A leader that cannot commit, or hear from a majority, for this long says so.
const COMMIT_DEADLINE: Duration = Duration::from_secs(10);
const QUORUM_DEADLINE: Duration = Duration::from_secs(2);
const QUORUM_RETRY_AFTER: Duration = Duration::from_millis(20);

const KEEP_IN_TOUCH_EVERY: Duration = Duration::from_millis(400);

/// A leader that has not heard from a majority for this long no longer says that it leads.
const IN_TOUCH_MS: u64 = 1000;

/// Commands that go into one entry, and who waits for their effects.
type Proposal = (Vec<Command>, oneshot::Sender<Vec<Effect>>);

pub struct Term {
    pub replica: Arc<Replica>,
    number: u64,
    pub epoch: u64,
    pub clock: Mutex<Clock>,
    proposals: mpsc::Sender<Proposal>,
    readers: mpsc::Sender<oneshot::Sender<()>>,
    _tasks: [AbortOnDropHandle<()>; 3],
}

fn leads(metrics: &RaftMetrics<ReplicaId, openraft::BasicNode>) -> bool {
    metrics.state.is_leader() && metrics.current_leader == Some(metrics.id)
}

pub(super) fn leads_in_touch(metrics: &RaftMetrics<ReplicaId, openraft::BasicNode>) -> bool {
    leads(metrics)
        && (metrics.membership_config.voter_ids().count() == 1
            || metrics.millis_since_quorum_ack.is_some_and(|since| since < IN_TOUCH_MS))
}

/// The index of the last entry that some rows reflect.
pub fn last_applied(rows: &dyn Rows) -> catalog::Result<u64> {
    Ok(APPLIED.require(rows, &())?.last.unwrap_or_default().index)
}

fn busy<T>(_: T) -> Refusal {
    Refusal::new(Reason::Busy, "the coordinator is too busy")
}

impl Term {
    /// Waits until this coordinator leads, and has applied all that was ever committed.
    pub async fn begin(replica: &Arc<Replica>, founding_level: Level) -> Self {
        loop {
            let elected = replica
                .raft
                .metrics()
                .wait_for(leads)
                .await
                .map(|metrics| metrics.current_term)
                .ok();
            let Some(number) = elected else { return std::future::pending().await };
            let epoch = rand::random_range(1..=u64::MAX);
            // An older coordinator would drop the level, so only what may be a first epoch has one.
            let level = if replica.head().await.is_ok_and(|head| head.epoch.is_none()) {
                founding_level
            } else {
                0
            };
            let begin =
                Command::at(now_us(), Action::BeginEpoch(BeginEpoch { nonce: epoch, level }));
            // openraft never answers a write that a snapshot has overtaken.
            let mut metrics = replica.raft.metrics();
            let begun = tokio::select! {
                written = replica.raft.client_write(Batch { commands: vec![begin] }) => written.is_ok(),
                _ = metrics.wait_for(|now| !leads(now) || now.current_term != number) => false,
            };
            let Some(head) = replica.head().await.ok().filter(|_| begun) else {
                sleep(QUORUM_RETRY_AFTER).await;
                continue;
            };
            let clock = Clock::resume(head.clock_ms, head.level() >= level::SECOND, Instant::now());
            let ((proposals, to_append), (readers, to_confirm)) =
                (mpsc::channel(MAX_WAITING), mpsc::channel(MAX_WAITING));
            let tasks = [
                spawn(append_in_batches(replica.clone(), to_append)),
                spawn(confirm_in_batches(replica.clone(), number, to_confirm)),
                spawn(keep_in_touch(replica.clone())),
            ];
            return Self {
                replica: replica.clone(),
                number,
                epoch,
                clock: Mutex::new(clock),
                proposals,
                readers,
                _tasks: tasks.map(AbortOnDropHandle::new),
            };
        }
    }

    /// Completes when the term is over. Losing touch with the majority ends it too, so that nodes
    /// look for another leader, and so that what this one knew of them is not trusted afterwards.
    pub async fn ended(&self) {
        let mut published = self.replica.raft.metrics();
        loop {
            let metrics = published.borrow_and_update().clone();
            let alone = metrics.membership_config.voter_ids().count() == 1;
            // Raft publishes nothing while it waits for a disk, so the silence counts too.
            let since = Duration::from_millis(metrics.millis_since_quorum_ack.unwrap_or(0));
            let time_left =
                if alone { Duration::MAX } else { QUORUM_DEADLINE.saturating_sub(since) };
            let over =
                !leads(&metrics) || metrics.current_term != self.number || time_left.is_zero();
            if over || !matches!(timeout(time_left, published.changed()).await, Ok(Ok(()))) {
                return;
            }
        }
    }

    /// A leader that has been cut off does not know that it was replaced, but it does know this.
    pub fn is_in_touch(&self) -> bool {
        leads_in_touch(&self.replica.metrics())
    }

    /// A time that has surely passed: by the cluster's clock, and by this coordinator's own.
    pub fn passed_ms(&self) -> u64 {
        self.clock.lock().now_ms(Instant::now()).min(now_us() / 1000)
    }

    fn blank_command(&self) -> Command {
        let (clock, time_us, now) = (self.clock.lock(), now_us(), Instant::now());
        let mut command = Command { time_us, epoch: self.epoch, ..Command::default() };
        if clock.is_recorded {
            let stamp_ms = clock.stamp_ms(time_us / 1000, now);
            command.stamp_ms = if stamp_ms == time_us / 1000 { 0 } else { stamp_ms };
            command.clock_ms = clock.now_ms(now);
        }
        command
    }

    /// Returns the last effect, once the commands are synced on a majority and applied. They share
    /// an entry, so nothing comes between them. The refusal of any is an error.
    pub async fn propose(&self, actions: Vec<Action>) -> Result<Effect, ReplicaError> {
        let ((done, answer), blank) = (oneshot::channel(), self.blank_command());
        let command = |action| Command { action: Some(action), ..blank };
        let batch = Batch { commands: actions.into_iter().map(command).collect() };
        let length = batch.encoded_len();
        if length > COMMAND_BYTES
            || (length > COMMAND_TOKENS
                && decode::<Batch>(batch.encode_to_vec().into(), COMMAND_TOKENS).is_err())
        {
            return Err(Refusal::invalid("the change is too large").into());
        }
        self.proposals.try_send((batch.commands, done)).map_err(busy)?;
        let Ok(Ok(mut effects)) = timeout(COMMIT_DEADLINE, answer).await else {
            return Err(self.replica.not_leader().into());
        };
        match effects.iter_mut().find_map(|effect| effect.outcome.refusal.take()) {
            Some(refusal) => Err(refusal.into()),
            None => Ok(effects.pop().unwrap_or_default()),
        }
    }

    async fn confirm(&self) -> Result<(), ReplicaError> {
        let (done, answer) = oneshot::channel();
        self.readers.try_send(done).map_err(busy)?;
        answer.await.map_err(|_| self.replica.not_leader().into())
    }

    /// Answers a question from a state that holds every command acknowledged so far.
    pub async fn read<T, F>(&self, question: F) -> Result<T, ReplicaError>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Rows) -> catalog::Result<T> + Send + 'static,
    {
        let answered = self.ask(Asking::boxed(question)).await?;
        Ok(Asking::<F, T>::answer(answered))
    }

    /// The body of `read`. It is not generic, so it is compiled once and not for each question.
    async fn ask(
        &self,
        mut question: Box<dyn Question>,
    ) -> Result<Box<dyn Question>, ReplicaError> {
        self.confirm().await?;
        let catalog = self.replica.catalog.clone();
        Ok(blocking(move || catalog.read(|view| question.ask(view)).map(|()| question)).await?)
    }

    /// Such a state as an archive, with its head and the index of its last entry. Later commands
    /// neither show in it nor wait for it.
    pub async fn archive(&self) -> Result<(Head, u64, Archive), ReplicaError> {
        self.confirm().await?;
        let catalog = self.replica.catalog.clone();
        let read = move || {
            catalog.read(|view| Ok((machine::head(view)?, last_applied(view)?, catalog.all(view)?)))
        };
        let (head, index, rows) = blocking(read).await?;
        Ok((head, index, archive::write(head.level(), rows)))
    }

    /// The index of the oldest entry that the log still has.
    pub async fn oldest_entry(&self) -> Result<u64, ReplicaError> {
        let log = self.replica.log.disk.clone();
        Ok(blocking(move || log.read(|rows| log::oldest(rows))).await?)
    }

    /// Entries that have been applied, encoded, until they take `bytes`. None if the first has gone.
    pub async fn entries(
        &self,
        range: RangeInclusive<u64>,
        bytes: usize,
    ) -> Result<Vec<Bytes>, ReplicaError> {
        let log = self.replica.log.disk.clone();
        Ok(blocking(move || log.read(|rows| log::encoded(rows, range, bytes))).await?)
    }
}

/// openraft syncs each entry by itself, so commands share a sync by sharing an entry.
async fn append_in_batches(replica: Arc<Replica>, mut queue: mpsc::Receiver<Proposal>) {
    while let Some(first) = queue.recv().await {
        let (mut commands, mut waiters, mut bytes) = (Vec::new(), Vec::new(), 0);
        let waiting = [first].into_iter().chain(std::iter::from_fn(|| queue.try_recv().ok()));
        for (more, done) in waiting.filter(|(_, done)| !done.is_closed()) {
            bytes += more.iter().map(Message::encoded_len).sum::<usize>();
            waiters.push((done, more.len()));
            commands.extend(more);
            if commands.len() >= BATCH_COMMANDS || bytes >= BATCH_BYTES {
                break;
            }
        }
        if !commands.is_empty()
            && let Ok(written) = replica.raft.client_write(Batch { commands }).await
        {
            let mut effects = written.data.into_iter();
            for (done, count) in waiters {
                let _ = done.send(effects.by_ref().take(count).collect());
            }
        }
    }
}

/// openraft sends no heartbeats to a follower that is taking in a snapshot or a long entry, which
/// would then call an election. Its own check for reads does send them, so that is run for them.
async fn keep_in_touch(replica: Arc<Replica>) {
    loop {
        sleep(KEEP_IN_TOUCH_EVERY).await;
        let _ = replica.raft.get_read_log_id().await;
    }
}

/// One round of questions confirms the leadership for all who were waiting when it began.
async fn confirm_in_batches(
    replica: Arc<Replica>,
    term: u64,
    mut queue: mpsc::Receiver<oneshot::Sender<()>>,
) {
    let mut waiters = Vec::new();
    while queue.recv_many(&mut waiters, MAX_WAITING).await > 0 {
        let confirmed = timeout(QUORUM_DEADLINE, async {
            while !replica.still_leads(term).await {
                if replica.vote.lock().leader_id.term != term {
                    return false;
                }
                sleep(QUORUM_RETRY_AFTER).await;
            }
            true
        });
        let confirmed = confirmed.await == Ok(true);
        for done in waiters.drain(..).filter(|_| confirmed) {
            let _ = done.send(());
        }
    }
}
