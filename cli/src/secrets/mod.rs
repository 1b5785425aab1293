//! `binom secrets`: which tokens and CAs are in use, and the three steps that change one.
//!
//! Processes never get new files at the same moment, so a change goes through states in which old
//! and new work together. First everyone *accepts* the new secret, then everyone *uses* it, and then
//! the old one is dropped. Each step edits the operator's directory ([`files`]), who copies it to
//! the hosts. [`survey`] asks the processes what they run with, and says whether the next step is
//! safe.

mod files;
mod survey;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::connect::Connection;
use crate::output::{self, plain};
use files::Stock;
pub use survey::Survey;

#[derive(Clone, Copy, PartialEq, Eq, Hash, ValueEnum)]
pub enum Kind {
    /// The cluster token
    Token,
    /// The CA, and with it the servers' certificate
    Ca,
}

impl Kind {
    fn noun(self) -> &'static str {
        match self {
            Self::Token => "token",
            Self::Ca => "CA",
        }
    }
}

#[derive(Args)]
pub struct Secrets {
    #[command(subcommand)]
    step: Option<Step>,
}

#[derive(Subcommand)]
enum Step {
    /// Step 1: make a new one, which is accepted beside the old
    Add(Change),
    /// Step 2: use the new one. Refused until every process accepts it
    Switch(Checked),
    /// Step 3: stop accepting the old one. Refused while anything uses it
    Drop(Checked),
}

#[derive(Args)]
struct Change {
    /// What to change
    #[arg(required = true)]
    what: Vec<Kind>,
    /// The directory that `binom certs` made. Copy its files to every host after each step
    #[arg(long)]
    dir: PathBuf,
}

#[derive(Args)]
struct Checked {
    #[command(flatten)]
    change: Change,
    /// Do not ask the cluster, although that may lock processes out
    #[arg(long)]
    force: bool,
}

impl Secrets {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let Some(step) = self.step else { return show(&Survey::take(connection).await?, json) };
        let (Change { what, dir }, survey) = match &step {
            Step::Add(change) => (change, None),
            Step::Switch(Checked { change, force }) | Step::Drop(Checked { change, force }) => {
                (change, if *force { None } else { Some(Survey::take(connection).await?) })
            }
        };
        let stocks = what.iter().unique().map(|&kind| Stock::read(dir, kind));
        let stocks: Vec<Stock> = stocks.try_collect()?;
        let mut objections = Vec::new();
        for stock in &stocks {
            let (kind, survey) = (stock.kind, survey.iter());
            match step {
                Step::Add(_) => stock.check_addable()?,
                Step::Switch(_) => {
                    let new = stock.to_use()?;
                    objections.extend(survey.flat_map(|s| s.against_using(kind, &new)));
                }
                Step::Drop(_) => {
                    let kept = stock.to_keep()?;
                    let is_dropped = |id: &str| id != kept;
                    objections.extend(survey.flat_map(|s| s.against_dropping(kind, is_dropped)));
                }
            }
        }
        ensure!(objections.is_empty(), "it is not safe yet: {}", summary(&objections));
        let mut written = Vec::new();
        for stock in stocks {
            written.extend(match step {
                Step::Add(_) => stock.add()?,
                Step::Switch(_) => stock.switch()?,
                Step::Drop(_) => stock.drop_old()?,
            });
        }
        let next = match step {
            Step::Add(_) => ", and then run `binom secrets switch`",
            Step::Switch(_) if what.contains(&Kind::Token) => {
                ", and then run `binom secrets drop`. Renew the copy of the token that you keep for \
                 a recovery: the old one will no longer open the catalog's mirror"
            }
            Step::Switch(_) => ", and then run `binom secrets drop`",
            Step::Drop(_) => "",
        };
        let text =
            format!("copy {} from {} to every host{next}", written.join(", "), dir.display());
        output::report(json, json!({ "written": written }), &text)
    }
}

/// A large cluster may have hundreds of objections, all alike.
pub fn summary(objections: &[String]) -> String {
    const SHOWN: usize = 4;
    let all = objections.iter().unique().collect_vec();
    let shown = all.iter().take(SHOWN).join("; ");
    if all.len() > SHOWN { format!("{shown}; and {} more", all.len() - SHOWN) } else { shown }
}

fn show(survey: &Survey, json: bool) -> Result<()> {
    let mut lines = survey.remarks();
    let mut judge = |kind: Kind| {
        let ids = survey.accepted(kind);
        let verdict = |id: &String| {
            let using = survey.against_using(kind, id);
            let dropping = survey.against_dropping(kind, |other| other == id);
            let words = |objections: &[String]| match objections {
                [] => "yes".to_owned(),
                _ => format!("no ({})", summary(objections)),
            };
            if ids.len() > 1 {
                lines.push(format!("Is it safe to use {} {id}: {}", kind.noun(), words(&using)));
                lines.push(format!(
                    "Is it safe to drop {} {id}: {}",
                    kind.noun(),
                    words(&dropping)
                ));
            }
            json!({ "id": id, "safe_to_use": using.is_empty(), "safe_to_drop": dropping.is_empty() })
        };
        Value::from_iter(ids.iter().map(verdict))
    };
    let (tokens, authorities) = (judge(Kind::Token), judge(Kind::Ca));
    if json {
        let processes = Value::from_iter(survey.processes.iter().map(|(name, report)| {
            json!({
                "name": name, "sends": report.tokens.first(), "accepts": report.tokens,
                "signed_by": report.signed_by, "trusts": report.authorities, "problems": report.problems,
            })
        }));
        let remarks = survey.remarks();
        return output::json(&json!({
            "processes": processes, "tokens": tokens, "authorities": authorities, "remarks": remarks,
        }));
    }
    let mut rows = vec![output::row(["PROCESS", "SENDS", "ACCEPTS", "SIGNED BY", "TRUSTS"])];
    for (name, report) in &survey.processes {
        let (sends, accepts) = (report.tokens.first().map_or("", |id| id), report.tokens.join(" "));
        let cells = [&name[..], sends, &accepts, &report.signed_by, &report.authorities.join(" ")];
        rows.push(output::row(cells.map(|cell| if cell.is_empty() { "-" } else { cell })));
    }
    output::table(&rows)?;
    lines.iter().try_for_each(|line| say!("{}", plain(line)))
}
