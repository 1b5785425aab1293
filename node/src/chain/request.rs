//! A chain as its hops see it, checked, and its form on the wire.

use std::collections::BTreeSet;

use binom_code::MAX_CHUNKS;
use binom_proto::ids::{NodeId, required};
use binom_proto::limits::{MAX_CHUNK_BYTES, check_count};
use binom_proto::v1::{self, Addend, Refusal, StripeId, SumRequest};

/// A host name and a port.
const MAX_ADDRESS_BYTES: usize = 300;

#[derive(Clone)]
pub struct Chain {
    pub stripe: StripeId,
    pub chunk_length: u32,
    /// From the start of the chain to the node that is asked.
    pub hops: Vec<Hop>,
    /// The same in all chains of one task, so that a hop can read a chunk once for all of them.
    pub ticket: u64,
}

/// A node in a chain, and the chunks that it adds.
#[derive(Clone)]
pub struct Hop {
    pub node: NodeId,
    pub address: String,
    pub addends: Vec<Addend>,
}

impl Chain {
    /// A request is kept while its answer streams, and each hop makes another, so it must be small.
    pub fn parse(request: SumRequest) -> Result<Self, Refusal> {
        let SumRequest { stripe, chunk_length, hops, ticket } = request;
        check_count(hops.iter().map(|hop| hop.addends.len()).sum(), MAX_CHUNKS)?;
        let sound = (1..=MAX_CHUNK_BYTES).contains(&(chunk_length as usize))
            && hops
                .iter()
                .all(|hop| !hop.addends.is_empty() && hop.address.len() <= MAX_ADDRESS_BYTES)
            && BTreeSet::from_iter(hops.iter().map(|hop| hop.node)).len() == hops.len();
        if !sound {
            return Err(Refusal::invalid("the chain is malformed"));
        }
        let hop = |v1::Hop { node, address, addends }| {
            Ok(Hop { node: NodeId::parse(node)?, address, addends })
        };
        let hops = hops.into_iter().map(hop).collect::<Result<_, Refusal>>()?;
        Ok(Self { stripe: required(stripe, "stripe")?, chunk_length, hops, ticket })
    }

    pub fn into_wire(self) -> SumRequest {
        let Self { stripe, chunk_length, hops, ticket } = self;
        let hop = |Hop { node, address, addends }| v1::Hop { node: node.get(), address, addends };
        let hops = hops.into_iter().map(hop).collect();
        SumRequest { stripe: Some(stripe), chunk_length, hops, ticket }
    }

    /// The hop that is asked for the sum.
    pub fn last_hop(&self) -> Result<&Hop, Refusal> {
        self.hops.last().ok_or_else(no_hop)
    }
}

pub fn no_hop() -> Refusal {
    Refusal::invalid("the chain has no hop")
}
