//! From the nodes' reports of what is hot to the routes that readers are given.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use binom_code::Form;
use binom_proto::Geometry;
use binom_proto::ids::NodeId;
use binom_proto::v1::{Routes, StripeId};

use super::WorkError;
use crate::catalog::tables::{PGS, STRIPES};
use crate::leader::Leader;
use crate::plan::reads::{self, NodeLoad, Shares, Subject};
use crate::sorting::Arrange;

pub const TICK: Duration = Duration::from_millis(200);

/// The hottest this many are planned for.
const MAX_SUBJECTS: usize = 256;

/// While nothing is spread and no node is this busy, there is nothing to plan.
const WARM: f64 = 0.5;

type Wanted = (StripeId, Option<u32>);

/// The routes to a chunk, or for a whole stripe to each of its labels.
fn subject(
    Geometry { code, form, .. }: Geometry,
    holders: &[Option<NodeId>],
    wanted: Option<u32>,
    loads: &HashMap<NodeId, NodeLoad>,
) -> Option<Subject> {
    let route = |labels: Vec<usize>| {
        let up = |label: usize| holders[label].filter(|node| loads.contains_key(node));
        labels.into_iter().map(up).collect::<Option<Vec<NodeId>>>().unwrap_or_default()
    };
    let (routes, direct, width): (Vec<_>, _, _) = match wanted.map(|label| label as usize) {
        Some(label) if code.stored(form).contains(label) => {
            let groups = code.groups(form, label);
            let width = groups.first().map_or(1, |group| group.len());
            let groups = groups.iter().map(|group| route(group.iter().collect()));
            ([route(vec![label])].into_iter().chain(groups).collect(), vec![0], width)
        }
        None if form == Form::Full => {
            ((0..code.n()).map(|label| route(vec![label])).collect(), code.data().to_vec(), 1)
        }
        _ => return None,
    };
    Some(Subject { routes, direct, width, served: Vec::new(), spread: false })
}

pub async fn tick(leader: &Arc<Leader>) -> Result<(), WorkError> {
    let mut loads = HashMap::new();
    let mut reports: BTreeMap<Wanted, Vec<(NodeId, f64)>> = BTreeMap::new();
    for (node, load) in leader.roster.lock().loads() {
        let [served, capacity, ceiling] =
            [load.served, load.capacity, load.ceiling].map(|n| n as f64);
        loads.insert(node, NodeLoad { served, capacity, ceiling });
        for heat in &load.hottest {
            let Some(stripe) = heat.stripe else { continue };
            let wanted = (stripe, heat.wanted);
            reports.entry(wanted).or_default().push((node, heat.served as f64));
        }
    }
    let before = leader.hot.read().clone();
    let warm = |load: &NodeLoad| load.limit().is_some_and(|limit| load.served >= WARM * limit);
    if before.is_empty() && !loads.values().any(warm) {
        return Ok(());
    }
    let mut reports = Vec::from_iter(reports);
    reports.arrange_by_key(|(_, served)| {
        std::cmp::Reverse(served.iter().map(|s| s.1).sum::<f64>() as u64)
    });
    reports.truncate(MAX_SUBJECTS);

    let plan = leader.term.read(move |rows| {
        let (mut keys, mut subjects) = (Vec::new(), Vec::new());
        for ((id, wanted), served) in reports {
            let Some(stripe) = STRIPES.get(rows, &id)? else { continue };
            let (pg, geometry) = (PGS.require(rows, &stripe.pg)?, stripe.geometry()?);
            let holders = pg.holders(geometry.code, geometry.form, &stripe.exceptions);
            let spread = before.get(&id).is_some_and(|all| all.iter().any(|r| r.wanted == wanted));
            if let Some(subject) = subject(geometry, &holders, wanted, &loads) {
                keys.push((id, wanted));
                subjects.push(Subject { served, spread, ..subject });
            }
        }
        let mut hot: HashMap<StripeId, Vec<Routes>> = HashMap::new();
        for ((id, wanted), shares) in keys.into_iter().zip(reads::plan(&loads, &subjects)) {
            let Some(Shares { weights, tentative }) = shares else { continue };
            hot.entry(id).or_default().push(match tentative {
                true => Routes { wanted, tentative: weights, ..Routes::default() },
                false => Routes { wanted, weights, ..Routes::default() },
            });
        }
        Ok(hot)
    });
    let hot = plan.await?;
    *leader.hot.write() = hot;
    Ok(())
}
