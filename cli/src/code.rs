//! `binom code`: what a code is and what it costs. It needs no cluster.

use anyhow::Result;
use binom_code::{Code, Params, Spec};
use clap::Args;
use serde::Serialize;

use crate::output;

#[derive(Args)]
pub struct Describe {
    /// R,T for the Wang-Zhang code, product:R,T or simplex:M
    #[arg(default_value_t)]
    code: Spec,
}

#[derive(Serialize)]
struct Description {
    code: String,
    n: u128,
    k: u128,
    d: u128,
    r: u128,
    t: u128,
    rate: f64,
    overhead: f64,
    /// Absent for a code that is too large to store objects with.
    #[serde(skip_serializing_if = "Option::is_none")]
    labels: Option<Labels>,
}

#[derive(Serialize)]
struct Labels {
    data: Vec<String>,
    parity: Vec<String>,
}

impl Describe {
    pub fn run(self, json: bool) -> Result<()> {
        let params @ Params { n, k, d, r, t } = self.code.params()?;
        let labels = Code::new(self.code).ok().map(|code| {
            let names = |labels: &[usize]| labels.iter().map(|&label| code.name(label)).collect();
            Labels { data: names(code.data()), parity: names(code.parity()) }
        });
        let (code, rate) = (self.code.to_string(), params.rate());
        let about = Description { code, n, k, d, r, t, rate, overhead: 1.0 / rate, labels };
        if json {
            return output::json(&about);
        }
        let row = |name: &str, value: String| vec![name.to_owned(), value];
        let mut rows = vec![
            row("code", about.code),
            row("stripe", format!("n = {n} chunks, of which k = {k} are data")),
            row(
                "rate",
                format!("{rate:.4}, so {:.2} bytes are stored for each byte", about.overhead),
            ),
            row("distance", format!("d = {d}, so any {} lost chunks can be recovered", d - 1)),
            row(
                "groups",
                format!("each chunk is the XOR of any one of t = {t} groups of r = {r} others"),
            ),
        ];
        match about.labels {
            Some(Labels { data, parity }) => {
                rows.extend([row("data", data.join(" ")), row("parity", parity.join(" "))])
            }
            None => rows.push(row(
                "storage",
                format!("no: the limit is {} chunks", binom_code::MAX_CHUNKS),
            )),
        }
        output::table(&rows)
    }
}
