//! Generates the types of the stored records, and of the calls between coordinators.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=schema");
    println!("cargo:rerun-if-changed=../proto/schema");
    let files = protox::compile(["records.proto", "peer.proto"], ["schema", "../proto/schema"])?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .codec_path("binom_proto::codec::Codec")
        .extern_path(".binom.v1", "::binom_proto::v1")
        .compile_fds(files)?;
    Ok(())
}
