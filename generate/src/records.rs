//! The types of the stored records, and of the calls between coordinators.

use std::path::Path;

/// The schema's names are pinned, and some are not the words that the code uses. Only numbers are
/// stored and sent, so the generated types can have other names: here, the schema's and Rust's.
const RUST_NAMES: [(&str, &str); 20] = [
    ("Group", "PlacementGroup"),
    ("Groups", "PlacementGroups"),
    ("group", "pg"),
    ("groups", "pgs"),
    ("add_groups", "add_pgs"),
    ("epoch", "generation"),
    ("Era", "Epoch"),
    ("era", "epoch"),
    ("BeginEra", "BeginEpoch"),
    ("begin_era", "begin_epoch"),
    ("holding", "collection_paused"),
    ("premise", "valid_for"),
    ("Standing", "MemberState"),
    ("standing", "state"),
    ("SetStanding", "SetMemberState"),
    ("set_standing", "set_member_state"),
    ("STANDING_ACTIVE", "ACTIVE"),
    ("STANDING_DRAINING", "DRAINING"),
    ("STANDING_REPLACED", "REPLACED"),
    ("STANDING_FORGOTTEN", "FORGOTTEN"),
];

/// Renames a message, a field or an enum's value, or a reference to a type of the package.
fn rename(name: &mut Option<String>) {
    let Some(name) = name else { return };
    let start = if name.starts_with(".binom.records.") { ".binom.records.".len() } else { 0 };
    if let Some((_, new)) = RUST_NAMES.iter().find(|(old, _)| **old == name[start..]) {
        name.replace_range(start.., new);
    }
}

pub fn generate(schema: &Path, out: &Path) -> anyhow::Result<()> {
    // `schema/binom` is a link to binom-proto's schema.
    let mut files = protox::compile(["records.proto", "peer.proto"], [schema])?;
    for file in &mut files.file {
        if file.package() != "binom.records" {
            // binom-proto has these.
            file.service.clear();
            continue;
        }
        for message in &mut file.message_type {
            rename(&mut message.name);
            for field in &mut message.field {
                rename(&mut field.name);
                rename(&mut field.type_name);
            }
        }
        for values in &mut file.enum_type {
            rename(&mut values.name);
            values.value.iter_mut().for_each(|value| rename(&mut value.name));
        }
    }
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .codec_path("binom_proto::codec::Codec")
        .extern_path(".binom.v1", "::binom_proto::v1")
        .out_dir(out)
        .compile_fds(files)?;
    Ok(())
}
