//! The types and services that clients, nodes and coordinators share.

use std::path::Path;

const FILES: [&str; 10] = [
    "base",
    "retention",
    "encryption",
    "rules",
    "recoding",
    "node",
    "membership",
    "catalog",
    "admin",
    "secrets",
];

/// Reports that the client library hands on as they are. Fields may be added to them.
const REPORTS: [&str; 17] = [
    "BucketUsage",
    "ClusterStatus",
    "CodeChange",
    "Compaction",
    "CoordinatorStatus",
    "Maintenance",
    "MirrorStatus",
    "NodeStatus",
    "PublicBucket",
    "Recoding",
    "RepairStatus",
    "ScrubStatus",
    "Event",
    "History",
    "Sample",
    "ObjectName",
    "Tolerance",
];

pub fn generate(schema: &Path, out: &Path) -> anyhow::Result<()> {
    let files = FILES.map(|name| format!("binom/v1/{name}.proto"));
    let mut builder =
        tonic_prost_build::configure().bytes(".").btree_map(".").codec_path("crate::codec::Codec");
    for id in ["BlobId", "StripeId", "ChunkId"] {
        builder = builder.type_attribute(id, "#[derive(PartialOrd, Ord)]");
    }
    for report in REPORTS {
        builder = builder.type_attribute(report, "#[derive(serde::Serialize)] #[non_exhaustive]");
    }
    let mut compiler = protox::Compiler::new([schema])?;
    compiler.include_source_info(true).include_imports(true).open_files(files)?;
    builder.out_dir(out).compile_fds(compiler.file_descriptor_set())?;
    std::fs::write(out.join("schema.bin"), compiler.encode_file_descriptor_set())?;
    Ok(())
}
