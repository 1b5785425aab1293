//! One code by itself.

use anyhow::Result;
use binom_code::{Code, Form, Labels, MAX_CHUNKS, Params, Spec};
use itertools::Itertools;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::Serialize;

use crate::output::{self, count, row};
use crate::values::Usage;

/// Up to this many losses of one size are all tried. Of more, a sample is.
const ALL_UP_TO: f64 = 400_000.0;
const SAMPLE: usize = 20_000;

/// The sizes of loss that are shown, from the smallest that can be fatal.
const SIZES: usize = 3;

/// A matrix with more rows or columns is shown only on request.
const MATRIX_FITS: usize = 40;

#[derive(Serialize)]
pub struct Sizes {
    code: String,
    n: u128,
    k: u128,
    d: u128,
    r: u128,
    t: u128,
    rate: f64,
    overhead: f64,
}

impl Sizes {
    pub fn of(spec: Spec) -> Result<Self> {
        let params @ Params { n, k, d, r, t } = spec.params()?;
        Ok(Self {
            code: spec.to_string(),
            n,
            k,
            d,
            r,
            t,
            rate: params.rate(),
            overhead: 1.0 / params.rate(),
        })
    }
}

/// What only a code that is small enough to build has.
#[derive(Serialize)]
struct Details {
    labels: Roles,
    chunk: String,
    groups: Vec<Vec<String>>,
    losses: Vec<Losses>,
    /// How many checks have factors from GF(16).
    extra_checks: usize,
    /// A row for each check, with a hexadecimal digit for each label in order.
    #[serde(skip_serializing_if = "Option::is_none")]
    matrix: Option<Vec<String>>,
}

#[derive(Serialize)]
struct Roles {
    data: Vec<String>,
    parity: Vec<String>,
}

#[derive(Serialize)]
struct Losses {
    chunks: usize,
    survived: usize,
    tried: usize,
    sampled: bool,
}

#[derive(Serialize)]
struct Description {
    #[serde(flatten)]
    sizes: Sizes,
    #[serde(flatten)]
    details: Option<Details>,
}

fn losses(code: &Code, chunks: usize) -> Losses {
    let patterns: f64 = (0..chunks).map(|i| (code.n() - i) as f64 / (i + 1) as f64).product();
    let (sampled, mut random) = (patterns > ALL_UP_TO, SmallRng::seed_from_u64(0));
    let tried: Vec<Labels> = match sampled {
        true => (0..SAMPLE)
            .map(|_| rand::seq::index::sample(&mut random, code.n(), chunks).into_iter().collect())
            .collect(),
        false => (0..code.n()).combinations(chunks).map(Labels::from_iter).collect(),
    };
    let survived = tried.iter().filter(|&&lost| code.recoverable(Form::Full, lost)).count();
    Losses { chunks, survived, tried: tried.len(), sampled }
}

/// Brackets may be left out, since a shell has its own use for them.
fn find(code: &Code, typed: &str) -> Result<usize, Usage> {
    let bare = |label: &str| label.replace(['{', '}', '(', ')', ' '], "");
    let example = code.name(code.data()[0]);
    (0..code.n()).find(|&label| bare(&code.name(label)) == bare(typed)).ok_or_else(|| {
        Usage(format!(
            "code {} has no chunk {typed:?}; its labels are like {}",
            code.spec(),
            bare(&example)
        ))
    })
}

fn details(code: &Code, chunk: Option<&str>, any_matrix: bool) -> Result<Details> {
    let names = |labels: &[usize]| labels.iter().map(|&label| code.name(label)).collect();
    let chunk = chunk.map_or(Ok(code.data()[0]), |typed| find(code, typed))?;
    let digits = |check: &Labels| {
        (0..code.n()).map(|label| if check.contains(label) { '1' } else { '0' }).collect()
    };
    let extra = code.extra_checks(code.stored(Form::Full));
    let factors = |check: &Vec<u8>| check.iter().map(|factor| format!("{factor:x}")).join("");
    let rows = || code.checks().iter().map(digits).chain(extra.iter().map(factors)).collect();
    let fits = code.n().max(code.checks().len()) <= MATRIX_FITS;
    Ok(Details {
        labels: Roles { data: names(code.data()), parity: names(code.parity()) },
        chunk: code.name(chunk),
        groups: code
            .groups(Form::Full, chunk)
            .into_iter()
            .map(|group| names(&Vec::from_iter(group)))
            .collect(),
        losses: (code.d()..=code.n()).take(SIZES).map(|chunks| losses(code, chunks)).collect(),
        extra_checks: extra.len(),
        matrix: (any_matrix || fits).then(rows),
    })
}

/// Rows under one name.
fn under(name: &str, lines: impl IntoIterator<Item = String>) -> impl Iterator<Item = Vec<String>> {
    lines
        .into_iter()
        .enumerate()
        .map(move |(index, line)| row([if index == 0 { name } else { "" }, &line]))
}

fn detail_rows(details: Details, code: &Code) -> Vec<Vec<String>> {
    let Details { labels, chunk, groups, losses, extra_checks, matrix } = details;
    let mut rows =
        vec![row(["data", &labels.data.join(" ")]), row(["parity", &labels.parity.join(" ")])];
    rows.extend(under(&chunk, groups.iter().map(|group| format!("= {}", group.join(" ^ ")))));
    let share = |&Losses { chunks, survived, tried, sampled }: &Losses| {
        let (percent, sample) =
            (100.0 * survived as f64 / tried as f64, if sampled { " sampled" } else { "" });
        format!("{survived} of {tried}{sample} losses of {chunks} chunks ({percent:.1}%)")
    };
    rows.extend(under("survives", losses.iter().map(share)));
    let heading = (0..code.n()).map(|label| code.name(label)).collect_vec();
    let spread = |digits: &String| {
        let cell = |(digit, name): (char, &String)| {
            format!("{:^1$}", if digit == '0' { '.' } else { digit }, name.len())
        };
        digits.chars().zip(&heading).map(cell).join(" ")
    };
    match matrix {
        Some(matrix) => rows.extend(under(
            "checks",
            [heading.join(" ")].into_iter().chain(matrix.iter().map(spread)),
        )),
        None => {
            rows.push(row(["checks", &format!("{}; --matrix shows them", code.checks().len())]))
        }
    }
    if extra_checks > 0 {
        let checks = count(extra_checks as u64, "extra check");
        rows.push(row(["factors", &format!("elements of GF(16) in hexadecimal, in {checks}")]));
    }
    rows
}

pub fn run(spec: Spec, chunk: Option<&str>, matrix: bool, json: bool) -> Result<()> {
    let sizes = Sizes::of(spec)?;
    let code =
        if chunk.is_some() || matrix { Some(Code::shared(spec)?) } else { Code::shared(spec).ok() };
    let details = code.map(|code| details(code, chunk, matrix)).transpose()?;
    if json {
        return output::json(&Description { sizes, details });
    }
    let Sizes { code: name, n, k, d, r, t, rate, overhead } = sizes;
    let mut rows = vec![
        row(["code", &name]),
        row(["stripe", &format!("n = {n} chunks, of which k = {k} are data")]),
        row(["rate", &format!("{rate:.4}, so {overhead:.2} bytes are stored for each byte")]),
        row(["distance", &format!("d = {d}, so any {} lost chunks can be recovered", d - 1)]),
        row([
            "groups",
            &format!("each chunk is the XOR of any one of t = {t} groups of r = {r} others"),
        ]),
    ];
    match details.zip(code) {
        Some((details, code)) => rows.extend(detail_rows(details, code)),
        None => rows.push(row(["storage", &format!("no: the limit is {MAX_CHUNKS} chunks")])),
    }
    output::table(&rows)
}
