//! Letting a node in, or saying why not.
//!
//! A directory is known by its id, and takes the place of any other that has its name, unless that
//! one is running or looks as if it is only not mounted. A directory that was forgotten, or whose
//! name is in use, is still let in if it holds something that cannot be read without it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_proto::level;
use binom_proto::v1::{Mounting, Reason, Refusal, Usage};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::catalog::members;
use crate::catalog::tables::{HEAD, MEMBERS};
use crate::leader::Leader;
use crate::raft::ReplicaError;
use crate::records::command::Action;
use crate::records::{Checked, Member, MemberState, Record};
use crate::roster::{Call, Introduction, SILENCE};
use crate::work::search;

/// How often a newcomer looks whether the node that holds its name is really alive.
const RIVAL_POLL: Duration = Duration::from_millis(50);

/// A rival counts as alive after this many heartbeats with pauses between them. The last heartbeats
/// of a process that has died can arrive late, but then they arrive all at once.
const SIGNS_OF_LIFE: usize = 3;

/// If it takes longer to find out whether a node is needed, much is unreadable, and it is let in.
const SEARCH_DEADLINE: Duration = Duration::from_secs(5);

/// Waits until no other process is up under this id or name. Refuses if such a rival proves alive.
async fn outlast_rivals(leader: &Leader, hello: &Introduction) -> Result<(), Refusal> {
    let (mut since, mut signs) = (Instant::now(), 0);
    while signs < SIGNS_OF_LIFE {
        let rival = leader.roster.lock().rival(hello);
        match rival {
            None => return Ok(()),
            Some(heard) if heard < since + SILENCE / 10 => sleep(RIVAL_POLL).await,
            Some(heard) => (since, signs) = (heard, signs + 1),
        }
    }
    let message = format!(
        "{} is running already: the one at {} is a copy of it or has taken its name",
        hello.name, hello.address
    );
    Err(Refusal::new(Reason::WrongNode, message))
}

/// What a directory is called when it is let in beside the one that has its name. It keeps that
/// name.
fn alias(hello: &Introduction) -> String {
    format!("{:.50}.old-{:04x}", hello.name, hello.node.get() as u16)
}

/// Refuses a node whose history is not this catalog's. If the catalog has never had a node, it may
/// be the one that is in the wrong place.
async fn check_history(leader: &Leader, hello: &Introduction) -> Result<(), Status> {
    let (name, Some(seen)) = (hello.name.clone(), hello.seen) else { return Ok(()) };
    let read = leader.term.read(move |rows| {
        Ok((members::check_mark(rows, &name, seen), MEMBERS.has_any(rows, &())?))
    });
    let (known, has_nodes) = read.await?;
    if known.is_err() && !has_nodes {
        leader.may_be_misplaced.store(true, Relaxed);
        leader.term.replica.stop_if_unmounted(hello.last_leader.as_ref());
    }
    Ok(known.map_err(ReplicaError::from)?)
}

async fn is_needed(leader: &Leader, hello: &Introduction) -> Result<bool, Status> {
    leader.settled().await;
    let needed = search::is_needed(leader, hello.node, &hello.address);
    Ok(timeout(SEARCH_DEADLINE, needed).await.unwrap_or(Ok(true))?)
}

/// Returns the node's call. The name in `hello` becomes the one that it goes by.
pub async fn admit(
    leader: &Leader,
    hello: &mut Introduction,
    usage: Usage,
) -> Result<Call, Status> {
    leader.channels.to(&hello.address)?;
    check_history(leader, hello).await?;
    let id = hello.node;
    let known = leader.term.read(move |rows| MEMBERS.get(rows, &id)).await?;
    if known.as_ref().is_some_and(|known| known.name == alias(hello)) {
        hello.name = alias(hello);
    }
    let mut rescued = known.as_ref().is_some_and(|known| known.state() == MemberState::Forgotten);
    if rescued && !is_needed(leader, hello).await? {
        let message = format!(
            "{} was forgotten, and no unreadable object needs it; start it on an empty directory to rejoin, and keep this one until the cluster is healthy and any restored catalog is released",
            hello.name
        );
        return Err(Refusal::new(Reason::WrongNode, message).into());
    }
    // A forgotten node must not displace the one that now has its name, even if that one is down.
    if rescued {
        let members = leader.term.read(|rows| MEMBERS.values(rows)).await?;
        if members.iter().any(|other| other.name == hello.name && !other.is_gone()) {
            hello.name = alias(hello);
        }
    }
    let mut may_stand_beside =
        known.is_some_and(|known| known.is_gone() && known.name != alias(hello));
    let _deciding = loop {
        if let Err(refusal) = outlast_rivals(leader, hello).await {
            if !std::mem::take(&mut may_stand_beside)
                || !(rescued || is_needed(leader, hello).await?)
            {
                return Err(refusal.into());
            }
            (hello.name, rescued) = (alias(hello), true);
            continue;
        }
        let deciding = leader.deciding.lock().await;
        if leader.roster.lock().rival(hello).is_none() {
            break deciding;
        }
    };
    let collection_paused = join(leader, hello, rescued).await?;
    // After a restore, the node counts as sweeping until its own heartbeats say otherwise.
    let usage = Usage { sweeping: usage.sweeping || collection_paused, ..usage };
    leader.may_be_misplaced.store(false, Relaxed);
    Ok(leader.roster.lock().admit(hello, usage, Instant::now()))
}

/// Records a node, if anything about it is new, and says whether collection is paused. One that is
/// `rescued` for its chunks is drained of them.
async fn join(leader: &Leader, hello: &Introduction, rescued: bool) -> Result<bool, Status> {
    let read = leader.term.read(|rows| Ok((HEAD.require(rows, &())?, MEMBERS.values(rows)?)));
    let (head, members) = read.await?;
    let Introduction { node: id, name, address, zone, boot, .. } = hello.clone();
    let known = members.iter().find(|member| member.id == id);
    if known.is_some_and(|known| known.boot == boot && !known.is_gone()) {
        return Ok(head.collection_paused);
    }
    let ousted =
        members.iter().find(|other| other.id != id && other.name == name && !other.is_gone());
    if let Some(ousted) = ousted.filter(|_| !hello.replace) {
        let roster = leader.roster.lock();
        let old = roster.notes(ousted.id.into()).and_then(|notes| notes.mounting.as_ref());
        Mounting::check_successor(old, hello.mounting.as_ref(), &name)?;
    }
    let mut actions = Vec::new();
    if rescued && known.is_some_and(|known| known.state() == MemberState::Forgotten) {
        level::require(head.level(), level::SECOND, "letting a forgotten node back in")?;
        actions.push(Action::Readmit(id.get()));
    }
    let state = if rescued { MemberState::Draining } else { MemberState::Active }.into();
    let member = Member { id, name, address, zone, boot, state, checked_boot: 0 };
    actions.push(Action::Join(member.into_stored()));
    // It has the chunks that it had when it stopped, and those had been checked.
    let is_as_checked = |known: &Member| [known.boot, known.checked_boot] == [hello.resumes; 2];
    if hello.resumes != 0 && known.is_some_and(|known| is_as_checked(known) && !known.is_gone()) {
        actions.push(Action::Checked(Checked { node: id.get(), boot }));
    }
    leader.term.propose(actions).await?;
    if ousted.is_some() {
        leader.report_takeover(id.into(), &hello.name);
    }
    if rescued {
        let text =
            format!("{} is let back in, to be drained: unreadable objects need it", hello.name);
        leader.report("node", text);
    }
    Ok(head.collection_paused)
}
