//! The schemas of the wire and of the catalog may grow, and nothing that is in them may change.
//!
//! `schema/pinned.txt` has a line for each field, enum value and method. Lines are only added.

use std::collections::BTreeSet;

use protox::prost_reflect::{DescriptorPool, FieldDescriptor, Kind};

fn describe(field: &FieldDescriptor) -> String {
    let kind = match field.kind() {
        Kind::Message(message) => message.full_name().to_owned(),
        Kind::Enum(values) => values.full_name().to_owned(),
        scalar => format!("{scalar:?}"),
    };
    let many = if field.is_list() || field.is_map() { "repeated " } else { "" };
    let choice = field.containing_oneof().map(|choice| format!(" in {}", choice.name()));
    format!(
        "{} = {}: {many}{kind}{}",
        field.full_name(),
        field.number(),
        choice.unwrap_or_default()
    )
}

fn lines(pool: &DescriptorPool) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    for message in pool.all_messages() {
        lines.extend(message.fields().map(|field| describe(&field)));
    }
    for values in pool.all_enums() {
        lines.extend(
            values.values().map(|value| format!("{} = {}", value.full_name(), value.number())),
        );
    }
    for service in pool.services() {
        lines.extend(service.methods().map(|method| {
            let [from, to] = [method.is_client_streaming(), method.is_server_streaming()]
                .map(|many| if many { "stream " } else { "" });
            format!(
                "{}: {from}{} -> {to}{}",
                method.full_name(),
                method.input().full_name(),
                method.output().full_name()
            )
        }));
    }
    lines
}

#[test]
fn nothing_that_is_pinned_has_changed() -> Result<(), protox::Error> {
    let files =
        ["peer", "binom/v1/admin", "binom/v1/membership", "binom/v1/node", "binom/v1/secrets"]
            .map(|name| format!("{name}.proto"));
    let mut compiler = protox::Compiler::new(["schema"])?;
    let now = lines(&compiler.open_files(files)?.descriptor_pool());
    let pinned: BTreeSet<String> =
        include_str!("../schema/pinned.txt").lines().map(str::to_owned).collect();
    assert_eq!(&pinned - &now, BTreeSet::new(), "these would break programs or stored data");
    assert!(
        pinned == now,
        "add these to schema/pinned.txt:\n{}",
        Vec::from_iter(&now - &pinned).join("\n")
    );
    Ok(())
}
