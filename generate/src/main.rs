//! Generates Rust from the protobuf schemas. After changing one: `cargo run -p binom-generate`.
//!
//! The result is kept in the repository, since compiling the generators would add a fifteenth to
//! everyone's first build. A test fails while it is out of date.

mod records;
mod wire;

use std::path::Path;

use anyhow::Result;

type Generator = fn(schema: &Path, out: &Path) -> Result<()>;

/// Each of these crates has the folders `schema` and `generated`.
const CRATES: [(&str, Generator); 2] = [
    (concat!(env!("CARGO_MANIFEST_DIR"), "/../proto"), wire::generate),
    (concat!(env!("CARGO_MANIFEST_DIR"), "/../coordinator"), records::generate),
];

fn main() -> Result<()> {
    for (root, generate) in CRATES {
        let root = Path::new(root);
        generate(&root.join("schema"), &root.join("generated"))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::ffi::OsString;
    use std::fs;

    use super::*;

    fn files(folder: &Path) -> BTreeMap<OsString, Vec<u8>> {
        let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
        entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
    }

    #[test]
    fn the_generated_code_is_that_of_the_schemas() {
        for (root, generate) in CRATES {
            let (root, fresh) = (Path::new(root), tempfile::tempdir().unwrap());
            generate(&root.join("schema"), fresh.path()).unwrap();
            let is_current = files(fresh.path()) == files(&root.join("generated"));
            assert!(is_current, "{} is behind: cargo run -p binom-generate", root.display());
        }
    }
}
