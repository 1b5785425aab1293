//! Calls to one node about its share of the mirror.

use std::time::Duration;

use binom_platform::transport::{CallError, Channel, within};
use binom_platform::world::blocking;
use binom_proto::ids::NodeId;
use binom_proto::v1::tend_request::Change;
use binom_proto::v1::{Blocks, FetchRequest, Holding, Place, Reason, Refusal, TendRequest};
use bytes::Bytes;
use tonic::Status;

use super::seal::Key;

#[derive(Clone)]
pub struct Link {
    pub node: NodeId,
    pub channel: Channel,
    pub deadline: Duration,
    /// The leader's epoch and turn, or zeros for a caller that only looks.
    pub turn: (u64, u64),
}

impl Link {
    pub async fn tend(&self, change: Option<Change>) -> Result<Holding, CallError> {
        let (epoch, turn) = self.turn;
        let request = TendRequest { node: self.node.get(), epoch, turn, change };
        Ok(within(self.deadline, self.channel.mirror().tend(request)).await?)
    }

    /// One or more genuine blocks from a place on and before `end`: as stored, and their contents.
    pub async fn fetch(
        &self,
        key: &Key,
        from: Place,
        end: u64,
    ) -> Result<(Blocks, Vec<Bytes>), CallError> {
        let request = FetchRequest { node: self.node.get(), from: Some(from) };
        let bytes = within(self.deadline, self.channel.mirror().fetch(request)).await?.bytes;
        let (key, mut blocks) = (key.clone(), Blocks { at: Some(from), bytes });
        let mut rest = blocks.clone();
        let (contents, rest) = blocking(move || (key.open_blocks(&mut rest, end), rest)).await;
        if contents.is_empty() {
            let message = format!("its file {:016x} is not genuine at {}", from.file, from.offset);
            return Err(Status::from(Refusal::new(Reason::ChunkDamaged, message)).into());
        }
        blocks.bytes.truncate(blocks.bytes.len() - rest.bytes.len());
        Ok((blocks, contents))
    }
}
