//! A user who asks for the right thing in the wrong way is told the right way.

use std::fs;

use crate::harness::{BUCKET, Cluster, binom};

#[tokio::test]
async fn a_folder_is_told_from_an_object() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("dir/deep/file", 8).await;
    let cases: [(&[&str], i32, &str); 9] = [
        (&["get", "bucket/dir", "out"], 1, "it is a folder: give -r"),
        (&["get", "bucket/dir/deep/", "out"], 1, "it is a folder: give -r"),
        (&["get", "bucket", "out"], 2, "give -r"),
        (&["get", "-r", "bucket/dir/deep/file", "out"], 1, "leave out -r"),
        (&["rm", "bucket/dir"], 1, "it is a folder: give -r"),
        (&["rm", "bucket/dir/"], 1, "it is a folder: give -r"),
        (&["rm", "bucket"], 2, "give -r"),
        (&["stat", "bucket/dir"], 1, "binom ls"),
        // Only a whole name is a folder's.
        (&["rm", "bucket/di"], 1, "\"di\"\n"),
    ];
    for (arguments, code, cause) in cases {
        cluster.binom(arguments).fails(code, cause);
    }
    assert!(!cluster.path("out").exists());

    cluster.client.put(BUCKET, "dir/", &b""[..]).await.unwrap();
    for arguments in [&["get", "bucket/dir/", "out"][..], &["rm", "bucket/dir/"]] {
        let output = cluster.binom(arguments).output();
        let remark = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && remark.contains("give -r"), "{remark}");
    }
    cluster.verify().await;
}

#[test]
fn the_commands_of_other_tools_lead_to_ours() {
    let home = tempfile::tempdir().unwrap();
    let cases: [(&[&str], &str); 6] = [
        (&["cp"], "binom put FILE BUCKET/KEY"),
        (&["--json", "cp", "-r", "key", "bucket"], "binom get BUCKET/KEY FILE"),
        (&["sync", "a", "b"], "--skip-identical"),
        (&["presign", "bucket/key"], "binom share"),
        (&["delete", "bucket/key"], "binom rm"),
        (&["key", "delete", "id"], "binom key revoke"),
    ];
    for (arguments, advice) in cases {
        binom(home.path(), arguments).fails(2, advice);
    }
    let typo = binom(home.path(), &["statsu"]).output();
    assert!(String::from_utf8(typo.stderr).unwrap().contains("'status'"));
}

#[test]
fn commands_have_man_pages() {
    let home = tempfile::tempdir().unwrap();
    binom(home.path(), &["man-pages", "man1"]).bytes();
    for (page, text) in
        [("binom", "share"), ("binom-node", "BINOM_DIR"), ("binom-key-create", "read")]
    {
        let page = fs::read_to_string(home.path().join(format!("man1/{page}.1"))).unwrap();
        assert!(page.contains(text), "{page}");
    }
}
