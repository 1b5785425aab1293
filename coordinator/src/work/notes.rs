//! Leaving in the catalog what the next leader should know of the nodes and coordinators.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::now_us;
use binom_proto::level;
use tokio::time::Instant;

use super::WorkError;
use crate::ids::DirectoryId;
use crate::leader::Leader;
use crate::records::command::Action;

pub const TICK: Duration = Duration::from_millis(200);

pub async fn save(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let cluster = leader.recent_cluster().await?;
    let identities = leader.term.replica.identities();
    let unsaved = {
        let mut roster = leader.roster.lock();
        for (id, identity) in identities {
            roster.note(DirectoryId(id), |notes| notes.mounting = identity.mounting);
        }
        roster.note_absences(cluster.nodes.keys().copied(), Instant::now(), now_us());
        roster.unsaved_notes()
    };
    // Below that level they last as long as the term.
    if unsaved.is_empty() || cluster.head.level() < level::SECOND {
        return Ok(());
    }
    leader.term.propose(unsaved.iter().cloned().map(Action::Note).collect()).await?;
    unsaved.iter().for_each(|notes| leader.roster.lock().saved(notes));
    Ok(())
}
