//! What a binary's `--help` says that it takes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::Run;

/// The options of every command, such as `policy set`. The program's own are under the empty name.
pub fn command_options(binary: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let mut commands = BTreeMap::new();
    // The help does not list `manuals`, which is for packagers.
    let mut unread = vec![String::new(), "manuals".into()];
    while let Some(command) = unread.pop() {
        let help = Run::new(binary).words(&command).arg("--help").ok().out;
        let lists = help.split("\n\n").filter(|section| section.starts_with("Commands"));
        for line in lists.flat_map(|list| list.lines().skip(1)) {
            // A description that runs over is indented further.
            let name = line.strip_prefix("  ").and_then(|rest| rest.split(' ').next()).unwrap();
            if !["", "help"].contains(&name) {
                unread.push(format!("{command} {name}").trim_start().into());
            }
        }
        let headings =
            help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
        let options = headings.flat_map(|line| {
            let words = line.split_whitespace().take_while(|word| word.starts_with('-'));
            words.map(|word| word.trim_end_matches([',', '.']).to_owned())
        });
        commands.insert(command, options.collect());
    }
    commands
}
