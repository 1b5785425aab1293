//! A code beside its rivals, and beside the bounds that the paper cites.

use anyhow::{Context, Result};
use binom_code::{Params, Spec, bounds};
use itertools::Itertools;
use serde::Serialize;

use crate::output::{self, row};

/// The bound on the rate is a product of t factors.
const MOST_GROUPS: u32 = 1_000_000;

/// These two families each have one r and t. This is the largest tensor code that can store, and
/// the orthogonal code with extra checks that takes least space.
const TENSOR: &str = "tensor:6";
const ORTHOGONAL: &str = "orthogonal:8";

#[derive(Serialize)]
struct Rival {
    name: String,
    n: u128,
    k: u128,
    overhead: f64,
    /// Chunks, whichever they are.
    tolerates: u128,
    repair_reads: u128,
    /// Disjoint ways to read a chunk, its holder included.
    routes: u128,
}

fn rival(name: String, Params { n, k, d, r, t }: Params) -> Rival {
    Rival {
        name,
        n,
        k,
        overhead: n as f64 / k as f64,
        tolerates: d - 1,
        repair_reads: r,
        routes: t + 1,
    }
}

/// Any k of the other chunks give a chunk.
fn reed_solomon(k: u128, n: u128) -> Rival {
    rival(
        format!("Reed-Solomon {k}+{}", n - k),
        Params { n, k, d: n - k + 1, r: k, t: (n - 1) / k },
    )
}

/// The code first. Those that exist for its r and t have them, and the others come as near as they can.
fn rivals(spec: Spec, ours @ Params { n, k, r, t, .. }: Params) -> Vec<Rival> {
    let params = |text: &str| text.parse::<Spec>().ok()?.params().ok();
    let named = |name: &str, text: String| Some(rival(format!("{name} ({text})"), params(&text)?));
    let unless_ours = |text: &str| params(text).filter(|_| text != spec.to_string());
    let own = format!("({spec})");
    let families = [
        named("Wang-Zhang", format!("{r},{t}")),
        named("direct product", format!("product:{r},{t}")),
        named("simplex", format!("simplex:{}", t.ilog2() + 2)),
    ];
    let others = [
        named("complete graph", format!("{r},2")),
        unless_ours(TENSOR).map(|params| rival("tensor product".into(), params)),
        unless_ours(ORTHOGONAL)
            .map(|params| rival(format!("orthogonal partition ({ORTHOGONAL})"), params)),
        Some(rival(
            format!("replication, {} copies", t + 1),
            Params { n: t + 1, k: 1, d: t + 1, r: 1, t },
        )),
        Some(reed_solomon(r, r + t)),
        Some(reed_solomon(k, n)).filter(|_| k != r),
    ];
    let families = families.into_iter().flatten().filter(|other| !other.name.ends_with(&own));
    [rival(format!("this code {own}"), ours)]
        .into_iter()
        .chain(families)
        .chain(others.into_iter().flatten())
        .collect()
}

#[derive(Serialize)]
struct Bounds {
    tamo_barg_rate: f64,
    prakash_rate: Option<f64>,
    song_rate: f64,
    tamo_barg_distance: u128,
    wang_zhang_distance: Option<u128>,
}

#[derive(Serialize)]
struct Comparison {
    codes: Vec<Rival>,
    bounds: Bounds,
    /// Each way in which some rivals are better, and which those are.
    loses: Vec<(&'static str, Vec<String>)>,
}

/// A rival's advantage, and how to tell that it has it over our code.
type Advantage = (&'static str, fn(&Rival, &Rival) -> bool);

const ADVANTAGES: [Advantage; 5] = [
    ("less space", |other, ours| other.overhead < ours.overhead * (1.0 - 1e-9)),
    ("more losses survived", |other, ours| other.tolerates > ours.tolerates),
    ("fewer reads to repair", |other, ours| other.repair_reads < ours.repair_reads),
    ("more routes", |other, ours| other.routes > ours.routes),
    ("a narrower stripe", |other, ours| other.n < ours.n),
];

fn compare(spec: Spec) -> Result<Comparison> {
    let params = spec.params()?;
    let t = u32::try_from(params.t).ok().filter(|&t| t <= MOST_GROUPS);
    let (r, t) = (
        params.r as f64,
        t.with_context(|| format!("a comparison needs t of at most {MOST_GROUPS}"))?,
    );
    let bounds = Bounds {
        tamo_barg_rate: bounds::tamo_barg_rate(r, t),
        prakash_rate: (t >= 2).then(|| bounds::prakash_rate(r)),
        song_rate: bounds::song_rate(r, t),
        tamo_barg_distance: bounds::tamo_barg_distance(params),
        wang_zhang_distance: bounds::wang_zhang_distance(params),
    };
    let codes = rivals(spec, params);
    let better = |(how, has): Advantage| {
        (
            how,
            codes
                .iter()
                .filter(|other| has(other, &codes[0]))
                .map(|other| other.name.clone())
                .collect_vec(),
        )
    };
    let loses = ADVANTAGES.into_iter().map(better).filter(|(_, names)| !names.is_empty()).collect();
    Ok(Comparison { codes, bounds, loses })
}

pub fn run(spec: Spec, json: bool) -> Result<()> {
    let comparison = compare(spec)?;
    if json {
        return output::json(&comparison);
    }
    let Comparison { codes, bounds, loses } = comparison;
    let mut rows = vec![row(["", "OVERHEAD", "N", "K", "TOLERATES", "REPAIR READS", "ROUTES"])];
    for code in &codes {
        let numbers = [code.n, code.k, code.tolerates, code.repair_reads, code.routes]
            .map(|number| number.to_string());
        rows.push(
            [code.name.clone(), format!("{:.2}", code.overhead)]
                .into_iter()
                .chain(numbers)
                .collect(),
        );
    }
    output::table(&rows)?;
    say!("\nWhere it loses:")?;
    output::table(
        &loses
            .iter()
            .map(|(how, names)| row([&format!("  {how}"), &names.join("; ")]))
            .collect_vec(),
    )?;
    say!(
        "\nIts rate is {:.4} and its distance {}. The bounds:",
        1.0 / codes[0].overhead,
        codes[0].tolerates + 1
    )?;
    let (rate, distance) =
        (|most: f64| format!("  rate <= {most:.4}"), |most: u128| format!("  d <= {most}"));
    let known = [
        (Some(rate(bounds.tamo_barg_rate)), "Tamo and Barg, for any code with this r and t"),
        (bounds.prakash_rate.map(rate), "Prakash and others, for linear codes with t of 2 or more"),
        (
            Some(rate(bounds.song_rate)),
            "Song and others, for one local group that survives t losses",
        ),
        (Some(distance(bounds.tamo_barg_distance)), "Tamo and Barg, for this n, k, r and t"),
        (
            bounds.wang_zhang_distance.map(distance),
            "Wang and Zhang, for linear codes with this n, k, r and t",
        ),
    ];
    output::table(
        &known.into_iter().filter_map(|(bound, whose)| Some(row([&bound?, whose]))).collect_vec(),
    )
}
