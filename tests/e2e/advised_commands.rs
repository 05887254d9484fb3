//! Every `kreplica` command in the manual and in messages must be one that the binary takes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use kreplica_testbed::command_options;

use crate::*;

type Help = BTreeMap<String, BTreeSet<String>>;

/// The manual, the packaging and the product's sources.
pub fn product_files() -> Vec<PathBuf> {
    let mut files = Vec::new();
    add_files(Path::new(env!("CARGO_MANIFEST_DIR")), &mut files);
    files
}

fn add_files(folder: &Path, files: &mut Vec<PathBuf>) {
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_name().unwrap().to_string_lossy();
        if name.starts_with('.') || ["target", "tests", "fixtures", "fuzz"].contains(&&*name) {
            continue;
        }
        if path.is_dir() {
            add_files(&path, files);
        } else if [".md", ".rs", ".yml"].iter().any(|ending| name.ends_with(ending)) {
            files.push(path);
        }
    }
}

/// What follows `kreplica` in backquotes, or at the start of a line of a fenced block.
fn commands(text: &str) -> Vec<String> {
    let text = text.replace("\\\n", " ");
    let quoted = text.split("`kreplica").skip(1).filter_map(|rest| rest.split('`').next());
    let blocks = text.split("```").skip(1).step_by(2);
    let lines = blocks.flat_map(str::lines).map(|line| line.trim_start_matches([' ', '$']));
    let printed = lines.filter_map(|line| line.strip_prefix("kreplica"));
    let spaced = quoted.chain(printed).filter(|rest| rest.starts_with(char::is_whitespace));
    spaced.map(|rest| rest.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

/// The first subcommand or long option that the binary lacks.
fn unknown_word<'a>(command: &'a str, help: &Help) -> Option<&'a str> {
    let mut path = String::new();
    let command = command.strip_prefix("help ").unwrap_or(command);
    let words = command.split(' ').take_while(|word| !["|", "||", "&&", "#"].contains(word));
    for word in words.map(|word| word.trim_matches(['[', ']', '(', ')', ';', ','])) {
        let prefix = if path.is_empty() { String::new() } else { format!("{path} ") };
        let has_subcommands = help.keys().any(|name| name.starts_with(&prefix));
        if word.starts_with("--") {
            if !help[&path].contains(word.split('=').next().unwrap()) {
                return Some(word);
            }
        } else if has_subcommands && word.starts_with(|first: char| first.is_ascii_lowercase()) {
            path = prefix + word;
            if !help.contains_key(&path) {
                return Some(word);
            }
        }
    }
    None
}

#[test]
fn every_command_in_the_manual_and_in_messages_exists() {
    let help = command_options(Path::new(env!("CARGO_BIN_EXE_kreplica")));
    let wrong =
        "`kreplica lockout\nunlok a`, \"`kreplica load \\\n --updat`\"\n```sh\nkreplica lod\n```";
    let wrong = commands(wrong);
    let unknown: Vec<_> = wrong.iter().filter_map(|command| unknown_word(command, &help)).collect();
    assert_eq!(unknown, ["unlok", "--updat", "lod"]);

    let mut faults = Vec::new();
    let mut checked = 0;
    for file in product_files() {
        for command in commands(&std::fs::read_to_string(&file).unwrap()) {
            checked += 1;
            if let Some(word) = unknown_word(&command, &help) {
                faults.push(format!("{}: no {word} in `kreplica {command}`", file.display()));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(checked > 100, "only {checked} commands were found");
}
