//! `--help`, its examples, and the man pages that are made from it.

use std::path::Path;

use kreplica_testbed::*;

use crate::manual::shell;
use crate::*;

const MIT_COMMANDS: [&str; 4] = ["kpropd", "kprop", "kproplog", "kdb5_util"];

fn every_command() -> Vec<String> {
    command_options(Path::new(env!("CARGO_BIN_EXE_kreplica"))).into_keys().collect()
}

/// The command lines under a command's `Examples:`.
fn examples(lab: &Lab, command: &str) -> Vec<String> {
    let help = lab.kreplica(command).arg("--help").ok().out;
    let (_, section) = help.split_once("\nExamples:\n").unwrap_or_default();
    let lines = section.lines().map(str::trim).filter(|line| !line.starts_with('#'));
    lines.map(String::from).collect()
}

#[test]
fn every_command_has_examples_that_work() {
    // These need another host or systemd, so their examples are only parsed. Other tests run such lines.
    const NEED_A_PEER: [&str; 9] =
        ["serve", "verify", "doctor", "demo", "kpropd", "kprop", "init", "invite", "join"];
    let lab = lab();
    for command in every_command() {
        let examples = examples(&lab, &command);
        let own = format!("kreplica {command}");
        assert!(examples.iter().any(|line| line.contains(&own)), "`{own}` has no example");

        let host = lab.host(&own.trim().replace([' ', '_'], "-"));
        host.configure(&host, "kreplica", "", "");
        host.load(sample());
        std::fs::copy(sample(), host.path("realm.dump")).unwrap();
        let cache = "--client a@A --server b@A --time 1 --usec 0 --now 1";
        shell(&host, &format!("kreplica rcache store krb5_0.rcache2 {cache} --ciphertext 01")).ok();
        if command == "undelete" {
            host.kreplica("delete alice krbtgt/EXAMPLE.COM").ok();
        }
        if command == "import-heimdal" {
            std::fs::copy(fixture("heimdal-7.8/master.keytab"), host.path("stash")).unwrap();
            std::fs::copy(fixture("heimdal-7.8/text.dump"), host.path("heimdal.dump")).unwrap();
            std::fs::copy(fixture("heimdal-7.8/master.keytab"), host.path("m-key")).unwrap();
        }
        if command.starts_with("backup") || command == "restore" {
            let vault = Vault::new(&lab, &format!("{}-vault", host.name)).at(host.path("kreplica"));
            std::fs::copy(&vault.identity, host.path("backup.key")).unwrap();
            let _daemon = vault.serve(&host, "");
            host.wait_for_backup();
        }
        for example in examples {
            let example = example.replace("/var/backups/", "").replace("/etc/krb5kdc/", "");
            let mut line = example.replace("/var/tmp/", "").replace("/usr/local/", "");
            // This store's history is only a moment old.
            for moment in ["'1d ago'", "'10m ago'", "1234"] {
                line = line.replace(moment, "1");
            }
            if NEED_A_PEER.contains(&command.as_str()) || command.starts_with("cluster") {
                line += " --help";
            }
            shell(&host, &line).ok();
        }
    }
}

#[test]
fn every_option_and_argument_is_described() {
    let lab = lab();
    let mut described = 0;
    for command in every_command() {
        // With a narrow terminal, each description starts on the line below its option.
        let help = lab.kreplica("help").words(&command).env("COLUMNS", "30").ok().out;
        let start = help.find("\nArguments:").or(help.find("\nOptions:")).unwrap();
        let end = help.find("\nForms of").or(help.find("\nExamples:")).unwrap();
        let lines: Vec<_> = help[start..end].lines().chain([""]).collect();
        for pair in lines.windows(2) {
            if ["  -", "  <", "  [", "      --"].iter().any(|start| pair[0].starts_with(start)) {
                let is_beside = pair[0].trim().contains("  ");
                let below = pair[1].strip_prefix("          ").unwrap_or_default();
                let is_below = below.starts_with(char::is_alphabetic);
                assert!(is_beside || is_below, "`{command}` does not describe {}", pair[0]);
                described += 1;
            }
        }
    }
    assert!(described > 200, "only {described} options were found");
}

#[test]
fn mits_commands_have_help_under_either_spelling() {
    let lab = lab();
    for command in MIT_COMMANDS {
        let about = format!("as MIT's {command} does");
        assert_has(&lab.kreplica("help").arg(command).ok().out, &about);
        assert_has(&lab.kreplica(command).arg("--help").ok().out, &about);
    }
}

#[test]
fn every_command_has_a_man_page_and_none_has_the_name_of_one_of_mits() {
    let lab = lab();
    lab.kreplica("manuals share").ok();
    let pages = lab.path("share/man/man1").read_dir().unwrap();
    let mut written: Vec<_> =
        pages.map(|page| page.unwrap().file_name().into_string().unwrap()).collect();
    let mut expected = Vec::new();
    for command in every_command().into_iter().filter(|command| command != "manuals") {
        let name = format!("kreplica {command}").trim().replace(' ', "-") + ".1";
        let page = std::fs::read_to_string(lab.path("share/man/man1").join(&name)).unwrap();
        assert_has(&page, ".SH EXAMPLES\n.nf\n");
        expected.push(name);
    }
    written.sort();
    expected.sort();
    assert_eq!(written, expected);
    for command in MIT_COMMANDS {
        assert!(written.contains(&format!("kreplica-{command}.1")));
    }
}
