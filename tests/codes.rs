//! `binom code` and the other commands that need no cluster, and the codes of level 2 on real nodes.

use serde_json::{Value, json};

use crate::harness::{Cluster, MIB, binom, disk, node, repair};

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
        json!([
            "less space",
            [
                "simplex (simplex:3)",
                "complete graph (2,2)",
                "tensor product",
                "orthogonal partition (orthogonal:8)"
            ]
        ])
    );
}

#[test]
fn the_tensor_and_orthogonal_codes_are_described_fitted_and_compared() {
    let sizes = |code: &Value| json!([code["n"], code["k"], code["d"], code["r"], code["t"]]);
    let code = ask("orthogonal:8 --chunk 2,3");
    assert_eq!(sizes(&code), json!([16, 8, 6, 3, 2]));
    assert_eq!(code["groups"], json!([["(1,3)", "(3,3)", "(4,3)"], ["(2,1)", "(2,2)", "(2,4)"]]));
    assert_eq!(
        code["losses"][0],
        json!({ "chunks": 6, "survived": 7944, "tried": 8008, "sampled": false })
    );
    // After four columns and four rows comes the check that gives (1,1) from the data.
    assert_eq!(json!([code["extra_checks"], code["matrix"][8]]), json!([1, "100000980e870f0e"]));
    assert_eq!(sizes(&ask("tensor:6")), json!([63, 27, 4, 2, 3]));
    assert_eq!(sizes(&ask("tensor:9")), json!([511, 219, 4, 2, 3]));
    binom(&std::env::temp_dir(), &["code", "tensor:9", "--nodes", "9"]).fails(1, "is 256");

    for (question, tolerates) in
        [("orthogonal:8 --nodes 16", 5), ("orthogonal:8 --nodes 7", 3), ("tensor:6 --nodes 7", 3)]
    {
        assert_eq!(ask(question)["tolerates"], tolerates, "{question}");
    }
    assert_eq!(ask("--nodes 16 --tolerance 5")[0]["code"], "orthogonal:8");

    for (spec, own, other) in [
        ("orthogonal:8", "orthogonal partition", "tensor product"),
        ("tensor:6", "tensor product", "orthogonal partition"),
    ] {
        let codes = ask(&format!("{spec} --compare"))["codes"].take();
        let names = Vec::from_iter(codes.as_array().unwrap().iter().map(|c| c["name"].to_string()));
        let has = |name| names.iter().any(|it| it.contains(name));
        assert!(names[0].contains(spec) && has(other) && !has(own), "{names:?}");
    }
}

#[tokio::test]
async fn orthogonal_8_is_read_and_repaired_after_five_of_sixteen_nodes_are_killed() {
    let mut cluster = Cluster::with(16, "--code orthogonal:8", "").await;
    let whole = cluster.put("key", 9 * MIB).await;
    cluster.fill("large", 24, 200_001).await;
    cluster.fill("small", 16, 1000).await;
    cluster.binom(&["compact", "--wait"]).bytes();
    cluster.fill("loose", 8, 1000).await;
    assert_eq!(cluster.at_rest().await.tolerates, 5);

    // The first four are the corners of a rectangle, which no row or column can rebuild.
    let mut dead = Vec::new();
    for label in ["(2,3)", "(2,4)", "(3,3)", "(3,4)", "(4,2)"] {
        dead.push(cluster.holder("key", label).await);
    }
    cluster.kill(&dead).await;
    assert_eq!(cluster.status().await.health, "degraded");
    cluster.verify().await;
    let part = cluster.binom(&["get", "bucket/key", "-", "--range", "1001-70000"]).bytes();
    assert!(part == whole[1001..=70_000]);

    cluster.start_nodes(16..21).await;
    let report = cluster.binom(&["repair", "--wait"]).json();
    assert!(report["tolerates"] == 5 && report["repair"]["global"] != 0, "{report}");
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);

    // Only what was rebuilt, and six of the first nodes, are left.
    cluster.kill(&Vec::from_iter((0..16).filter(|node| !dead.contains(node)).take(5))).await;
    cluster.verify().await;
}

#[tokio::test]
async fn one_lost_node_of_orthogonal_8_is_rebuilt_from_three_reads_a_chunk() {
    let mut cluster = Cluster::with(16, "--code orthogonal:8", "").await;
    cluster.fill("key", 20, 200_000).await;
    let lost = node(&cluster.at_rest().await, 0).chunk_bytes;
    assert_eq!(lost, 20 * 25_000);
    cluster.kill(&[0]).await;
    cluster.start_nodes([16]).await;
    cluster.binom(&["repair", "--wait"]).bytes();

    let status = cluster.healthy().await;
    let done = repair(&status);
    assert_eq!((done.local, done.global, status.tolerates), (20, 0, 5));
    assert_eq!((done.bytes_rebuilt, done.bytes_read), (lost, 3 * lost));
    let served = 3 * lost + done.bytes_moved;
    cluster
        .wait("the sources' counts", |status| {
            status.nodes.iter().map(|node| node.repair_served_bytes).sum::<u64>() == served
        })
        .await;
    cluster.verify().await;
}

#[tokio::test]
async fn tensor_6_is_read_and_repaired_after_three_of_seven_nodes_are_killed() {
    let mut cluster = Cluster::with(7, "--code tensor:6", "").await;
    cluster.fill("large", 4, MIB + 1).await;
    cluster.fill("small", 8, 1000).await;
    assert_eq!(cluster.at_rest().await.tolerates, 3);
    cluster.kill(&[0, 1, 2]).await;
    cluster.verify().await;
    cluster.start_nodes(7..10).await;
    assert_eq!(cluster.binom(&["repair", "--wait"]).json()["tolerates"], 3);
    cluster.kill(&[3, 4, 5]).await;
    cluster.verify().await;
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
