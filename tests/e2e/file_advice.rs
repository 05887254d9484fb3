//! Follows the advice that messages and the manual give about dump files.

use kreplica_testbed::*;

use crate::*;

fn clean() -> String {
    String::from_utf8(read(fixture("mit-1.22/v7.dump"))).unwrap()
}

/// Runs the command of a message that starts with `start` and stands between backquotes.
#[track_caller]
pub fn follow(host: &Host, message: &str, start: &str) {
    let command = message.split('`').skip(1).step_by(2).find(|text| text.starts_with(start));
    let command = command.unwrap_or_else(|| panic!("no `{start}` in {message}"));
    shell(host, command);
}

#[track_caller]
fn shell(host: &Host, command: &str) {
    let folder = host.binary.parent().unwrap().display();
    host.program("sh").arg("-ec").arg(format!("PATH='{folder}':$PATH\n{command}")).ok();
}

#[test]
fn a_database_file_is_dumped_as_advised() {
    let lab = lab();
    for (library, file, command) in [
        ("db2", "principal", "kdb5_util dump"),
        ("kreplica", "principal.kreplica", "kreplica dump"),
    ] {
        let host = realm_on(&lab, library, library);
        follow(&host, &lab.kreplica("check").arg(host.path(file)).exits(2).err, command);
        assert_has(&lab.kreplica("check").arg(host.path("FILE")).ok().out, "1 policies, 0 faults");
    }
}

#[test]
fn line_ends_and_encodings_are_mended_as_advised() {
    let lab = lab();
    let host = lab.host("kdc");
    let text = clean();
    let jsonl = lab.kreplica("convert --to jsonl -").input(&text).ok().out;
    let utf16 = |text: &str, encode: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(encode).collect::<Vec<_>>()
    };
    for text in [&text, &jsonl] {
        for (bytes, command) in [
            (text.replace('\n', "\r").into_bytes(), "tr "),
            (utf16(text, u16::to_le_bytes), "iconv "),
            (utf16(text, u16::to_be_bytes), "iconv "),
        ] {
            std::fs::write(host.path("FILE"), bytes).unwrap();
            follow(&host, &lab.kreplica("check kdc/FILE").exits(2).err, command);
            assert_eq!(lab.kreplica("convert --to v7 kdc/NEW").ok().out, clean());
        }
    }
}

#[test]
fn edits_by_hand_are_mended_as_advised() {
    let lab = lab();
    let text = clean();
    let convert = |text: &str| lab.kreplica("convert --to v7 -").input(text);
    let (header, records) = text.split_once('\n').unwrap();
    let alice = records.lines().nth(1).unwrap();
    for (place, index) in [("third", 2), ("fourth", 3), ("fifth", 4)] {
        let with_field = |value: &str| {
            let mut fields: Vec<_> = alice.split('\t').collect();
            fields[index] = value;
            text.replace(alice, &fields.join("\t"))
        };
        let advice = format!("set the {place} field to ");
        let said = convert(&with_field("9")).refused(&advice).err;
        let value = said.split_once(&advice).unwrap().1.trim();
        assert_eq!(convert(&with_field(value)).ok().out, text);
    }

    let said = convert(records).refused("first line back").err;
    let first_line = said.split('`').nth(1).unwrap();
    assert_eq!(convert(&format!("{first_line}\n{records}")).ok().out, text);

    let second = format!("{header}\npolicy\tz\t0\t0\t1\t1\t1\t0\t0\t0\t0\t0\t0\t0\t-\t0\n");
    convert(&format!("{text}{second}")).refused("delete this line");
    let joined = format!("{text}{}", second.split_once('\n').unwrap().1);
    assert_eq!(convert(&joined).ok().out, joined);

    let name = |name: &str| format!(r#"{{"type":"principal","name":"{name}"}}"#);
    convert(&name("a")).refused("add @REALM");
    convert(&name("a@B/C")).refused("put a backslash before it");
    assert_has(&convert(&name(r"a@B\\/C")).ok().out, "\ta@B\\/C\t");
}

#[test]
fn a_pattern_that_matches_nothing_gets_one_that_does() {
    let lab = lab();
    let convert =
        |pattern: &str| lab.kreplica("convert --to v7 --match").arg(pattern).arg(sample()).ok();
    let said = convert("alice").err;
    assert_has(&convert(said.split('\'').nth(1).unwrap()).out, "\talice@EXAMPLE.COM\t");
}

#[test]
fn a_rename_keeps_the_password_with_renprinc_and_not_with_jq() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let jsonl = host.kreplica("dump --format jsonl - alice@.*").ok().out;
    host.kreplica("load --update -").input(jsonl.replace("alice@", "edited@")).ok();
    host.kadmin("renprinc alice renamed");
    let _kdc = host.start_kdc("");
    assert_eq!(["edited", "renamed"].map(|name| host.kinit(name, "pw")), [Login::Wrong, Login::Ok]);
}

#[test]
fn the_references_commands_run() {
    let lab = lab();
    let host = lab.host("kdc");
    std::fs::write(host.path("realm.dump"), clean()).unwrap();
    for block in include_str!("../../docs/dumps.md").split("```sh\n").skip(1) {
        shell(&host, block.split("```").next().unwrap());
    }
    for file in ["old.dump", "sorted.dump"] {
        lab.kreplica("diff kdc/realm.dump").arg(host.path(file)).ok();
    }
}
