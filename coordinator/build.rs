//! Generates the types of the stored records.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=schema");
    println!("cargo:rerun-if-changed=../proto/schema");
    let files = protox::compile(["records.proto"], ["schema", "../proto/schema"])?;
    tonic_prost_build::configure()
        .btree_map(".")
        .extern_path(".binom.v1", "::binom_proto::v1")
        .compile_fds(files)?;
    Ok(())
}
