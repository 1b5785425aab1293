//! What one round does on one node: bringing what it holds a step nearer to what it should.

use std::collections::BTreeSet;
use std::time::Duration;

use binom_platform::transport::CallError;
use binom_proto::ids::NodeId;
use binom_proto::v1::tend_request::Change;
use binom_proto::v1::{Blocks, Holding, Place, Reason};
use bytes::Bytes;
use rand::seq::IndexedRandom;
use tokio::time::Instant;

use crate::mirror::edition::Edition;
use crate::mirror::link::Link;

/// A node catches up for this long in each round, so that the others get their blocks in time.
const CATCH_UP_FOR: Duration = Duration::from_millis(300);

/// An edition as one round has it.
pub struct Supply {
    pub edition: Edition,
    /// The block that this round has added to it.
    pub fresh: Option<Blocks>,
    /// The nodes that hold everything before that.
    pub sources: Vec<Link>,
}

/// What is the same for all visits of a round.
pub struct Round {
    pub current: Option<Supply>,
    pub draft: Option<Supply>,
    /// The current edition's, once that is ahead of all that any node has had.
    pub anchor: Option<Bytes>,
    /// Enough nodes hold the current edition and its anchor, so others may give up what they have.
    pub spread: bool,
}

pub struct Visit {
    pub link: Link,
    /// It is one of those that are to hold the files.
    pub chosen: bool,
    pub holding: Holding,
    /// The files that its own anchor names, or `None` if that cannot be opened.
    pub anchored: Option<Vec<Place>>,
    /// Where its files are to be verified from, if they are.
    pub verify: Option<Place>,
    pub findings: Findings,
}

#[derive(Default)]
pub struct Findings {
    /// Damage that was found on this node, and cut off.
    pub damage: Option<String>,
    /// Another node that did not supply a block.
    pub suspect: Option<(NodeId, Place)>,
    /// Why it did not take the draft.
    pub draft_failed: Option<CallError>,
}

impl Visit {
    async fn change(&mut self, change: Change) -> Result<(), CallError> {
        self.holding = self.link.tend(Some(change)).await?;
        Ok(())
    }

    pub async fn run(&mut self, round: &Round) -> Result<(), CallError> {
        self.prune(round).await?;
        let mut whole = false;
        if let Some(current) = round.current.as_ref().filter(|_| self.chosen) {
            self.fill(current, true).await?;
            whole = self.holding.covers(&current.edition.files);
        }
        let anchor = round.anchor.as_ref().filter(|_| whole || round.spread);
        if let Some(anchor) = anchor.filter(|anchor| **anchor != self.holding.anchor) {
            self.change(Change::Anchor(anchor.clone())).await?;
        }
        if let Some(draft) = round.draft.as_ref().filter(|_| self.chosen) {
            self.findings.draft_failed = self.fill(draft, false).await.err();
        }
        match (&round.current, self.verify) {
            (Some(current), Some(from)) => self.verify(&current.edition, from).await,
            _ => Ok(()),
        }
    }

    async fn fill(&mut self, supply: &Supply, is_current: bool) -> Result<(), CallError> {
        let began = Instant::now();
        for (number, end) in supply.edition.files.iter().enumerate() {
            while self.holding.length(end.file) < end.offset {
                let at = Place { offset: self.holding.length(end.file), ..*end };
                let blocks = match supply.fresh.as_ref().filter(|fresh| fresh.start() == at) {
                    Some(fresh) => Some(fresh.clone()),
                    None if began.elapsed() > CATCH_UP_FOR => None,
                    None => self.borrow(supply, at, end.offset).await,
                };
                let Some(blocks) = blocks else { return Ok(()) };
                // Collection waits for the log, so that must go on where the disk is nearly full.
                let change = if is_current && number > 0 { Change::Log } else { Change::Append };
                self.change(change(blocks)).await?;
                if self.holding.length(end.file) <= at.offset {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    async fn borrow(&mut self, supply: &Supply, at: Place, end: u64) -> Option<Blocks> {
        let source = supply.sources.choose(&mut rand::rng())?;
        let fetched = source.fetch(&supply.edition.key, at, end).await.ok();
        if fetched.is_none() {
            self.findings.suspect = Some((source.node, at));
        }
        fetched.map(|(blocks, _)| blocks)
    }

    /// Removes a file that nothing needs here. One goes only after the anchor that named it has.
    async fn prune(&mut self, round: &Round) -> Result<(), CallError> {
        let Some(anchored) = &self.anchored else { return Ok(()) };
        let editions = round.current.iter().chain(&round.draft);
        let named = editions.flat_map(|supply| &supply.edition.files).chain(anchored);
        let relieved =
            round.spread && !self.chosen && round.anchor.as_ref() == Some(&self.holding.anchor);
        let needed = BTreeSet::from_iter(named.filter(|_| !relieved).map(|end| end.file));
        let stray = self.holding.files.keys().copied().find(|file| !needed.contains(file));
        match stray {
            Some(file) => self.change(Change::Cut(Place { file, offset: 0 })).await,
            None => Ok(()),
        }
    }

    /// Reads one more stretch. What is damaged is cut off, and later rounds fill it in again.
    async fn verify(&mut self, edition: &Edition, from: Place) -> Result<(), CallError> {
        let mut files = edition.files.iter().skip_while(|end| end.file != from.file);
        let end = files.next().map_or(0, |end| end.offset.min(self.holding.length(end.file)));
        let mut reached = end;
        if from.offset < end {
            match self.link.fetch(&edition.key, from, end).await {
                Ok((blocks, _)) => reached = blocks.end().offset,
                Err(error) if error.reason() == Reason::ChunkDamaged => {
                    self.change(Change::Cut(from)).await?;
                    self.findings.damage = Some(error.to_string());
                }
                Err(error) => return Err(error),
            }
        }
        self.verify = match reached < end {
            true => Some(Place { offset: reached, ..from }),
            false => files.next().map(|next| Place { offset: 0, ..*next }),
        };
        Ok(())
    }
}
