//! Recovery: rebuilding the catalog from the mirror, when every coordinator's directory is lost.
//!
//! A coordinator that is started with `--recover` founds no cluster. The nodes call it as they
//! would any coordinator, and are told to wait. It asks each what it holds, makes its [`choice`]
//! once enough have answered, and [`replay`]s that edition into a new file. From then on it is a
//! coordinator that was restored from a backup: it founds the cluster anew, with collection paused.
//!
//! Until that file is complete, nothing on a node or in the directory has changed. So a recovery
//! that fails or is killed can simply be started again.

mod choice;
mod replay;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::datadir::DataDir;
use binom_platform::transport::Channels;
use binom_platform::world::blocking;
use binom_proto::ids::NodeId;
use binom_proto::limits::MAX_CONNECTIONS;
use binom_proto::v1::{Identity, Reason, Refusal};
use futures::future::join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::edition::{Edition, Share};
use super::link::Link;
use super::{keys, moment};
use crate::plan::wording::count;
use crate::raft::rebuild::{self, Rebuild};
use crate::raft::{Replica, files};
use crate::records::Head;
use crate::roster::Introduction;
use crate::sorting::Arrange;
use crate::{Config, Error};
use choice::{Choice, Report};
use replay::ReplayError;

const POLL: Duration = Duration::from_millis(200);
const DEADLINE: Duration = Duration::from_secs(10);
const LOG_EVERY: Duration = Duration::from_secs(1);

/// Makes a directory ready for a recovery, and says whether one is still needed. Blocks.
pub fn prepare(dir: &DataDir) -> Result<bool, Error> {
    let files = files::open(dir)?;
    match rebuild::head_if_used(dir, &files)? {
        Some(head) if head.recovered_to_us != 0 => {
            tracing::warn!(
                "the directory holds a catalog that was recovered before; going on with that"
            );
            Ok(false)
        }
        Some(_) => Err(Error::Unrecovered(format!(
            "{} holds a catalog. Start the coordinator without --recover; or, if the other \
             coordinators are lost, save it with `binom catalog backup FILE --dir DIR`",
            dir.path().display()
        ))),
        None if files.is_blank()? => Ok(true),
        None => Ok(files::retire(dir, files.id).map(|()| true)?),
    }
}

pub struct Recovery {
    /// The node whose edition the operator has asked for.
    from: Option<String>,
    channels: Channels,
    callers: Mutex<BTreeMap<NodeId, Introduction>>,
    /// How far it has come, and when that was last logged.
    progress: Mutex<(String, Option<Instant>)>,
}

impl Recovery {
    pub fn new(config: &Config) -> Self {
        Self {
            from: config.recover_from.clone(),
            channels: Channels::new(config.credentials.clone()),
            callers: Mutex::default(),
            progress: Mutex::new(("waiting for the nodes".to_owned(), None)),
        }
    }

    pub fn progress(&self) -> String {
        self.progress.lock().0.clone()
    }

    /// The answer to every call meanwhile.
    pub fn refusal(&self) -> Refusal {
        let message = format!("the catalog is being recovered: {}", self.progress());
        Refusal::new(Reason::NotLeader, message)
    }

    fn say(&self, text: String) {
        let (progress, logged) = &mut *self.progress.lock();
        if *progress != text && logged.is_none_or(|at| at.elapsed() >= LOG_EVERY) {
            tracing::info!("recovering: {text}");
            *logged = Some(Instant::now());
        }
        *progress = text;
    }

    /// Notes that a node has called.
    pub fn greet(&self, hello: Introduction) {
        let mut callers = self.callers.lock();
        if callers.len() < MAX_CONNECTIONS || callers.contains_key(&hello.node) {
            callers.insert(hello.node, hello);
        }
    }

    fn link(&self, id: u64) -> Option<Link> {
        let node = NodeId::new(id)?;
        let channel = self.channels.to(&self.callers.lock().get(&node)?.address).ok()?;
        Some(Link { node, channel, deadline: DEADLINE, turn: (0, 0) })
    }

    /// The furthest that any node has seen a cluster's catalog come.
    fn latest_revision(&self, cluster: u64) -> u64 {
        let callers = self.callers.lock();
        let marks = callers.values().filter_map(|hello| hello.seen);
        marks.filter(|mark| mark.cluster == cluster).map(|mark| mark.revision).max().unwrap_or(0)
    }

    /// Returns the head of the catalog that is ready to be installed, or `None` if another
    /// coordinator recovers it and this one is to join that.
    pub async fn run(
        &self,
        config: &Config,
        replica: &Replica,
        dir: &Arc<DataDir>,
    ) -> Result<Option<Head>, Error> {
        let Some((reports, edition)) = self.gather(config, replica).await? else { return Ok(None) };
        let replayed = self.replay(dir.clone(), &reports, &edition).await;
        let replayed = replayed.map_err(|error| match error {
            ReplayError::Damaged(_) if self.from.is_none() => Error::Unrecovered(format!(
                "{error}. Start the other nodes; or `--recover-from NODE` settles for what comes before"
            )),
            _ => Error::Unrecovered(error.to_string()),
        });
        let outcome = match replayed {
            Ok(head) => gives_way(replica).await.map(|gives_way| (!gives_way).then_some(head)),
            Err(error) => Err(error),
        };
        if let Ok(Some(head)) = &outcome {
            tracing::info!(
                "recovered {}, with every change up to {}; nothing is collected until `binom catalog release`",
                count(head.objects, "object", "objects"),
                moment(head.recovered_to_us)
            );
        } else {
            let dir = dir.clone();
            blocking(move || Rebuild::discard(&dir)).await;
        }
        outcome
    }

    async fn gather(
        &self,
        config: &Config,
        replica: &Replica,
    ) -> Result<Option<(Vec<Report>, Edition)>, Error> {
        let (keys, mut reports, mut news) = (keys(config), Vec::<Report>::new(), Instant::now());
        loop {
            if gives_way(replica).await? {
                return Ok(None);
            }
            let callers = Vec::from_iter(self.callers.lock().values().cloned());
            let new = callers
                .into_iter()
                .filter(|hello| reports.iter().all(|r| r.id != hello.node.get()));
            let looks = Vec::from_iter(new.map(|hello| async move {
                let answer = self.link(hello.node.get())?.tend(None).await;
                Some((hello, answer))
            }));
            let mut silent = Vec::new();
            for (Introduction { node, name, .. }, answer) in
                join_all(looks).await.into_iter().flatten()
            {
                match answer {
                    Ok(holding) => {
                        reports.push(Report {
                            id: node.get(),
                            name,
                            share: Share::open(&keys, holding),
                        });
                        news = Instant::now();
                    }
                    Err(error) => {
                        silent.push(format!("{name} does not say what it holds ({error})"))
                    }
                }
            }
            reports.arrange_by(|a, b| (&a.name, a.id).cmp(&(&b.name, b.id)));
            let Choice { outcome, after, summary, warnings } =
                choice::choose(&reports, self.from.as_deref());
            self.say(summary);
            if news.elapsed() >= after {
                let problems = |problem| [problem].iter().chain(&silent).join("; ");
                let edition = outcome.map_err(|problem| Error::Unrecovered(problems(problem)))?;
                warnings.iter().chain(&silent).for_each(|warning| tracing::warn!("{warning}"));
                return Ok(Some((reports, edition)));
            }
            sleep(POLL).await;
        }
    }
}

/// Whether another coordinator has recovered the catalog, or is doing so and comes earlier among
/// the peers. Fails if one has any other catalog, which may be better than the mirror.
async fn gives_way(replica: &Replica) -> Result<bool, Error> {
    let (peers, own) = (replica.ask_peers().await, replica.identity(false).id);
    if is_overtaken(&peers, own) {
        tracing::info!("another coordinator recovers the catalog; this one will join it");
        return Ok(true);
    }
    match peers.iter().find(|(_, who)| who.founded) {
        None => Ok(false),
        Some((peer, _)) => Err(Error::Unrecovered(format!(
            "the coordinator {peer} has a catalog. If that is the cluster's, keep it: start this \
             coordinator without --recover, or if no majority is left, stop that one and use `binom \
             catalog backup FILE --dir DIR`. If it was started empty, start it with --recover too"
        ))),
    }
}

/// If its call to itself has failed, it cannot tell who comes earlier. It must not then give way
/// to a later one, which gives way to it in turn.
fn is_overtaken(peers: &[(&str, Identity)], own: u64) -> bool {
    let place = peers.iter().position(|(_, who)| who.id == own).unwrap_or(0);
    peers[..place].iter().any(|(_, who)| !who.recovering.is_empty())
        || peers.iter().any(|(_, who)| who.recovered)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_later_coordinators_give_way_whichever_answers_are_lost() {
        let peer = |id| ("", Identity { id, recovering: "waiting".into(), ..Identity::default() });
        let all = [peer(1), peer(2), peer(3)];
        assert_eq!([1, 2, 3].map(|own| is_overtaken(&all, own)), [false, true, true]);
        assert!(!is_overtaken(&all[1..], 1));
        assert!(is_overtaken(&[("", Identity { recovered: true, ..peer(2).1 })], 1));
    }
}
