//! `-r`, and what a get may and may not do to the files around it.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use crate::harness::{BUCKET, Cluster, MIB, data, disk};

#[tokio::test]
async fn a_tree_of_odd_names_goes_up_and_comes_down_the_same() {
    let mut cluster = Cluster::start(5).await;
    let mut names = vec!["-dash", "a b/x+y z", "empty", "é/日本/\n", "large"]
        .into_iter()
        .map(String::from)
        .collect::<Vec<_>>();
    names.extend((0..1100).map(|index| format!("many/{index}")));
    for (name, seed) in names.iter().zip(0..) {
        let path = cluster.path("up").join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let length = match &name[..] {
            "empty" => 0,
            "large" => 7 * MIB,
            _ => 100,
        };
        fs::write(path, data(seed, length)).unwrap();
    }
    cluster.put("tree2/neighbour", 1).await;
    assert_eq!(cluster.binom(&["put", "-r", "up", "bucket/tree"]).json()["objects"], names.len());
    assert_eq!(cluster.binom(&["get", "-r", "bucket/tree", "down"]).json()["objects"], names.len());
    assert_eq!(disk::names(&cluster.path("down")), disk::names(&cluster.path("up")));
    for name in &names {
        let read = |root| fs::read(cluster.path(root).join(name)).unwrap();
        assert!(read("up") == read("down"), "{name}");
    }
    assert_eq!(cluster.binom(&["rm", "-r", "bucket/tree"]).json()["deleted"], names.len());
    cluster.verify().await;
}

#[tokio::test]
async fn a_tree_is_never_written_outside_its_folder() {
    let cluster = Cluster::start(5).await;
    let (root, outside) = (cluster.path("box/root"), cluster.path("box/outside"));
    [&root, &outside].iter().for_each(|dir| fs::create_dir_all(dir).unwrap());
    fs::write(outside.join("file"), "untouched").unwrap();
    symlink(&outside, root.join("linked-folder")).unwrap();
    symlink(outside.join("file"), root.join("linked-file")).unwrap();
    let absolute = outside.join("absolute").to_string_lossy().into_owned();
    let long = "x".repeat(300);
    let hostile = [
        "../outside/up",
        "a/../../outside/around",
        &absolute,
        "linked-folder/in",
        "..",
        "b//c",
        "nul\0",
        &long,
    ];
    for key in hostile.iter().chain(&["good/file", "linked-file"]) {
        cluster.client.put(BUCKET, key, &b"fetched"[..]).await.unwrap();
    }
    let output = cluster.binom(&["get", "-r", "bucket", "box/root"]).output();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(String::from_utf8(output.stderr).unwrap().lines().count(), hostile.len() + 1);
    assert_eq!(
        disk::names(&cluster.path("box")),
        ["outside/file", "root/good/file", "root/linked-file"]
    );
    assert_eq!(fs::read(outside.join("file")).unwrap(), b"untouched");
}

#[tokio::test]
async fn a_file_that_cannot_be_stored_is_named_and_the_rest_are() {
    let cluster = Cluster::start(5).await;
    fs::create_dir(cluster.path("up")).unwrap();
    fs::write(cluster.path("up/good"), "x").unwrap();
    symlink("nowhere", cluster.path("up/dangling")).unwrap();
    let output = cluster.binom(&["put", "-r", "up", "bucket"]).output();
    assert!(
        output.status.code() == Some(1)
            && String::from_utf8(output.stderr).unwrap().contains("up/dangling")
    );
    assert_eq!(cluster.get("good").await.unwrap(), b"x");
}

#[tokio::test]
async fn a_get_keeps_its_targets_mode_and_writes_into_folders_and_devices() {
    let mut cluster = Cluster::start(5).await;
    let bytes = cluster.put("dir/name", 1000).await;
    let private = cluster.path("private");
    fs::write(&private, "old").unwrap();
    fs::set_permissions(&private, fs::Permissions::from_mode(0o600)).unwrap();
    for target in ["private", ".", "/dev/null"] {
        cluster.binom(&["get", "bucket/dir/name", target]).bytes();
    }
    assert_eq!(fs::metadata(&private).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(
        fs::read(private).unwrap() == bytes && fs::read(cluster.path("name")).unwrap() == bytes
    );
    assert!(cluster.binom(&["get", "bucket/dir/name", "/dev/stdout"]).bytes() == bytes);
    assert!(!fs::metadata("/dev/null").unwrap().is_file());
}
