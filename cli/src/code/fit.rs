//! Codes on a given number of nodes: how one lies there, and which survive enough.

use anyhow::{Result, ensure};
use binom_code::{Code, Form, Site, Spec};
use itertools::{Itertools, iproduct};
use serde::Serialize;

use super::describe::Sizes;
use crate::output::{self, count, row};

/// Wider stripes than this are not suggested: their chunks get short, and their repairs long.
const WIDEST: u128 = 56;
const SUGGESTED: usize = 8;

#[derive(Serialize)]
struct Fit {
    #[serde(flatten)]
    sizes: Sizes,
    nodes: usize,
    tolerates: usize,
    /// The labels on each node that has any.
    layout: Vec<Vec<String>>,
}

/// The layout that a coordinator would choose.
fn fit(code: &Code, nodes: usize) -> Result<Fit> {
    let sites = Vec::from_iter((0..nodes.min(code.n()) as u64).map(|zone| Site { zone }));
    let places = code.layout(&sites, &vec![None; code.n()]);
    let tolerates =
        code.tolerance(Form::Full, &places.iter().map(|&site| Some(site as u64)).collect_vec());
    let on = |site| {
        places.iter().positions(|&place| place == site).map(|label| code.name(label)).collect()
    };
    let layout = (0..sites.len()).map(on).collect();
    Ok(Fit { sizes: Sizes::of(code.spec())?, nodes, tolerates: tolerates.unwrap_or(0), layout })
}

pub fn layout(spec: Spec, nodes: usize, json: bool) -> Result<()> {
    let code = Code::shared(spec)?;
    let fit = fit(code, nodes)?;
    if json {
        return output::json(&fit);
    }
    let (all, lost) = (count(nodes as u64, "node"), count(fit.tolerates as u64, "node"));
    say!("Code {spec} on {all} survives the loss of any {lost}.")?;
    if fit.tolerates + 1 < code.d() {
        say!("For more, {}.", binom_coordinator::needs(code, fit.tolerates + 1))?;
    }
    if nodes > code.n() {
        say!("Each stripe takes {} of the nodes.", code.n())?;
    }
    say!("")?;
    output::table(
        &fit.layout
            .iter()
            .enumerate()
            .map(|(node, labels)| row([&format!("node-{node}"), &labels.join(" ")]))
            .collect_vec(),
    )
}

/// Every code that is worth trying, those that take least space first.
fn candidates() -> Vec<&'static Code> {
    let subsets = iproduct!(1..WIDEST, 1..16).map(|(r, t)| format!("{r},{t}"));
    // The smaller members of these families are the same as some of the first.
    let products = iproduct!(2..8, 2..4).map(|(r, t)| format!("product:{r},{t}"));
    let specs = subsets
        .chain(products)
        .chain((3..6).map(|m| format!("simplex:{m}")))
        // With k = 9 it is a product. A tensor code survives no more than `simplex:3`, in any layout.
        .chain((6..9).map(|k| format!("orthogonal:{k}")))
        .filter_map(|text| text.parse::<Spec>().ok());
    let narrow = specs.filter(|spec| spec.params().is_ok_and(|params| params.n <= WIDEST));
    let mut codes = narrow.filter_map(|spec| Code::shared(spec).ok()).collect_vec();
    codes.sort_by(|a, b| (a.n() * b.k()).cmp(&(b.n() * a.k())).then(a.n().cmp(&b.n())));
    codes
}

pub fn search(nodes: usize, tolerance: usize, json: bool) -> Result<()> {
    let mut fits = Vec::new();
    // The nodes that are left must hold k chunks.
    let possible = |code: &&Code| {
        code.d() > tolerance && code.k() * nodes <= code.n() * nodes.saturating_sub(tolerance)
    };
    for code in candidates().into_iter().filter(possible) {
        fits.extend(
            Some(fit(code, nodes)?).filter(|fit| fit.tolerates >= tolerance).map(|fit| (code, fit)),
        );
        if fits.len() == SUGGESTED {
            break;
        }
    }
    ensure!(
        !fits.is_empty(),
        "no code of up to {WIDEST} chunks survives the loss of {tolerance} of {}",
        count(nodes as u64, "node")
    );
    if json {
        return output::json(&fits.iter().map(|(_, fit)| fit).collect_vec());
    }
    let mut rows = vec![row(["CODE", "OVERHEAD", "TOLERATES", "REPAIR READS", "ROUTES", "CHUNKS"])];
    for (code, fit) in &fits {
        let overhead = format!("{:.2}", code.n() as f64 / code.k() as f64);
        let numbers =
            [fit.tolerates, code.r(), code.t() + 1, code.n()].map(|number| number.to_string());
        rows.push([code.spec().to_string(), overhead].into_iter().chain(numbers).collect());
    }
    output::table(&rows)?;
    let data = nodes - tolerance;
    say!(
        "\nThe least space is first. Routes are all on different nodes only with a node for each chunk."
    )?;
    say!(
        "Reed-Solomon {data}+{tolerance} would take {:.2}, the least possible, and read {data} for each repair.",
        nodes as f64 / data as f64
    )
}
