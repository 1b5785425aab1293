//! Leaving in the catalog what the next leader should know of the nodes and coordinators.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::world::now_us;
use binom_proto::level;
use tokio::time::Instant;
use tonic::Status;

use crate::records::command::Action;
use crate::state::Coordinator;

pub const TICK: Duration = Duration::from_millis(200);

pub async fn save(coordinator: &Arc<Coordinator>) -> Result<(), Status> {
    let cluster = coordinator.recent_cluster().await?;
    let identities = coordinator.term.replica.identities();
    let unsaved = {
        let mut roster = coordinator.roster.lock();
        for (id, identity) in identities {
            roster.note(id, |notes| notes.mounting = identity.mounting);
        }
        roster.note_absences(cluster.nodes.keys().copied(), Instant::now(), now_us());
        roster.unsaved_notes()
    };
    // Below that level they last as long as the term.
    if unsaved.is_empty() || cluster.head.level() < level::SECOND {
        return Ok(());
    }
    coordinator.term.propose(unsaved.iter().cloned().map(Action::Note).collect()).await?;
    unsaved.iter().for_each(|notes| coordinator.roster.lock().saved(notes));
    Ok(())
}
