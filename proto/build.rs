//! Generates the gRPC types with protox, so that building needs no `protoc`.

const FILES: [&str; 5] = ["base", "node", "membership", "catalog", "admin"];

/// Reports that the client library hands on as they are. Fields may be added to them.
const REPORTS: [&str; 6] =
    ["ClusterStatus", "NodeStatus", "RepairStatus", "ScrubStatus", "Event", "ObjectName"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=schema");
    let files = FILES.map(|name| format!("binom/v1/{name}.proto"));
    let mut builder = tonic_prost_build::configure().bytes(".").btree_map(".");
    for id in ["BlobId", "StripeId", "ChunkId"] {
        builder = builder.type_attribute(id, "#[derive(PartialOrd, Ord)]");
    }
    for report in REPORTS {
        builder = builder.type_attribute(report, "#[derive(serde::Serialize)] #[non_exhaustive]");
    }
    builder.compile_fds(protox::compile(files, ["schema"])?)?;
    Ok(())
}
