//! What to use in place of the commands of other tools.
//!
//! Clap suggests the command that is nearest in spelling, which for `cp` is `completions`.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue};

/// The command that comes first, if any; words that are no command there; and what to do instead.
const ADVICE: [(&str, &[&str], &str); 15] = [
    (
        "",
        &["cp", "copy"],
        "store with `binom put FILE BUCKET/KEY`, and fetch with `binom get BUCKET/KEY FILE`",
    ),
    ("", &["mv", "move", "rename"], "copy with `binom get` and `binom put`, and then `binom rm`"),
    (
        "",
        &["sync", "mirror", "rsync"],
        "use `binom put -r` or `binom get -r`, with --skip-identical",
    ),
    ("", &["upload", "push", "pipe"], "use `binom put`"),
    ("", &["download", "pull", "fetch"], "use `binom get`"),
    ("", &["cat"], "use `binom get BUCKET/KEY -`"),
    ("", &["list", "dir", "tree", "find"], "use `binom ls`"),
    ("", &["delete", "del", "remove"], "use `binom rm`"),
    ("", &["mkdir"], "`binom mb` makes a bucket, and a folder needs no making"),
    ("", &["rmdir"], "`binom rb` removes a bucket, and `binom rm -r` a folder"),
    ("", &["presign", "link", "url"], "use `binom share`"),
    ("", &["info", "head"], "`binom stat` shows an object, and `binom status` the cluster"),
    ("key", &["add", "new"], "use `binom key create`"),
    ("key", &["ls"], "use `binom key list`"),
    ("key", &["rm", "delete", "del", "remove"], "use `binom key revoke`"),
];

/// A better message than clap's, if the error is an unknown command with a known meaning.
pub fn advise(
    error: &clap::Error,
    binom: &clap::Command,
    arguments: impl Iterator<Item = OsString>,
) -> Option<String> {
    let Some(ContextValue::String(word)) = error.get(ContextKind::InvalidSubcommand) else {
        return None;
    };
    let mut before = arguments.skip(1).take_while(|argument| argument != word.as_str());
    let parent = before.find_map(|argument| binom.find_subcommand(argument));
    let parent = parent.map_or("", clap::Command::get_name);
    let (_, _, advice) =
        ADVICE.iter().find(|(first, words, _)| *first == parent && words.contains(&&word[..]))?;
    Some(format!("there is no command {word:?}: {advice}"))
}
