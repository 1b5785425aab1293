//! `binom code`, and the commands that need no cluster.

use serde_json::{Value, json};

use crate::harness::{binom, disk};

fn ask(arguments: &str) -> Value {
    binom(&std::env::temp_dir(), &Vec::from_iter(["code"].into_iter().chain(arguments.split(' '))))
        .json()
}

#[test]
fn one_code_has_the_papers_matrix_and_the_counted_losses() {
    let code = ask("2,3 --chunk 1,2,3");
    assert_eq!(json!([code["n"], code["k"], code["d"], code["rate"]]), json!([10, 4, 4, 0.4]));
    // H(5,3), whose rows are {1,2} and {1,3} first, and {4,5} last.
    assert_eq!(
        json!([code["matrix"][0], code["matrix"][1], code["matrix"][9]]),
        json!(["1110000000", "1001100000", "0000010011"])
    );
    assert_eq!(
        code["groups"],
        json!([["{1,2,4}", "{1,2,5}"], ["{1,3,4}", "{1,3,5}"], ["{2,3,4}", "{2,3,5}"]])
    );
    assert_eq!(
        code["losses"][1],
        json!({ "chunks": 5, "survived": 222, "tried": 252, "sampled": false })
    );
    assert_eq!(ask("10,10")["n"], 184_756);
    binom(&std::env::temp_dir(), &["code", "--chunk", "9,9"]).fails(2, "like 2,3");
}

#[test]
fn layouts_report_their_real_tolerance_and_the_search_finds_the_least_space() {
    for (question, tolerates) in
        [("3,2 --nodes 5", 2), ("3,2 --nodes 4", 1), ("2,2 --nodes 4", 1), ("3,2 --nodes 500", 2)]
    {
        assert_eq!(ask(question)["tolerates"], tolerates, "{question}");
    }
    for (question, best) in [
        ("--nodes 5 --tolerance 2", "3,2"),
        ("--nodes 7 --tolerance 2", "5,2"),
        ("--nodes 5 --tolerance 3", "2,3"),
    ] {
        assert_eq!(ask(question)[0]["code"], best, "{question}");
    }
    binom(&std::env::temp_dir(), &["code", "--nodes", "3", "--tolerance", "3"]).fails(1, "no code");
}

#[test]
fn a_comparison_has_both_reed_solomon_rivals_and_says_where_it_loses() {
    let comparison = ask("3,2 --compare");
    let figures = |name: &str| {
        let code = comparison["codes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|code| code["name"] == name)
            .unwrap();
        json!([code["n"], code["tolerates"], code["repair_reads"], code["routes"]])
    };
    assert_eq!(figures("this code (3,2)"), json!([10, 2, 3, 3]));
    assert_eq!(figures("Reed-Solomon 3+2"), json!([5, 2, 3, 2]));
    assert_eq!(figures("Reed-Solomon 6+4"), json!([10, 4, 6, 2]));
    assert_eq!(figures("direct product (product:3,2)"), json!([16, 3, 3, 3]));
    assert_eq!(comparison["loses"][0][0], "more losses survived");
    assert!(comparison["loses"][0][1].as_array().unwrap().contains(&"Reed-Solomon 6+4".into()));
    assert_eq!(
        ask("2,3 --compare")["loses"][0],
        json!(["less space", ["simplex (simplex:3)", "complete graph (2,2)", "tensor product"]])
    );
}

#[test]
fn the_manual_has_the_figures_as_they_are_drawn_now_and_every_command() {
    let (home, docs) = (
        tempfile::tempdir().unwrap(),
        std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs"),
    );
    binom(home.path(), &["code", "--plot"]).bytes();
    assert_eq!(disk::names(home.path()), ["rate-r10.svg", "rate-r2.svg"]);
    for name in disk::names(home.path()) {
        assert!(
            std::fs::read(home.path().join(&name)).unwrap()
                == std::fs::read(docs.join(&name)).unwrap(),
            "{name}"
        );
    }
    let (help, reference) = (
        binom(home.path(), &["--help"]).text(),
        std::fs::read_to_string(docs.join("reference.md")).unwrap(),
    );
    let completions = binom(home.path(), &["completions", "bash"]).text();
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands = Vec::from_iter(
        listed
            .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
            .filter(|word| !["", "help"].contains(word)),
    );
    assert!(commands.len() > 20);
    for command in commands {
        assert!(
            reference.contains(&format!("`binom {command}"))
                && completions.contains(&format!("binom,{command})")),
            "{command}"
        );
    }
}
