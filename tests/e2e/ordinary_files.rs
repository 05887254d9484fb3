//! Dumps as people handle them, through every command that reads one.

use kreplica_testbed::*;

use crate::*;

fn clean() -> String {
    String::from_utf8(read(fixture("mit-1.22/v7.dump"))).unwrap()
}

/// What each command makes of a file, which is also its standard input.
fn results(lab: &Lab, host: &Host, file: &str, bytes: &[u8]) -> Vec<Ran> {
    std::fs::write(lab.path("input"), bytes).unwrap();
    let database = host.database.display();
    let commands = [
        format!("load -d {database}"),
        "convert --to v7".into(),
        "check".into(),
        "diff --include-local clean".into(),
        "tabdump keydata --from".into(),
    ];
    commands.iter().map(|command| lab.kreplica(command).arg(file).input(bytes).run()).collect()
}

#[test]
fn harmless_changes_give_the_same_results_as_the_clean_file() {
    let lab = lab();
    let text = clean();
    std::fs::write(lab.path("clean"), &text).unwrap();
    let utf16 = |encode: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(encode).collect()
    };
    let upper = |field: &str| {
        if field.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            field.to_uppercase()
        } else {
            field.into()
        }
    };
    let mut lines: Vec<_> = text.split_inclusive('\n').collect();
    lines[1..].reverse();
    lines.push(lines[3]);
    let variants: [(&str, Vec<u8>); 13] = [
        ("unchanged", text.clone().into()),
        ("crlf", text.replace('\n', "\r\n").into()),
        ("bom", format!("\u{feff}{text}").into()),
        ("utf16le", utf16(u16::to_le_bytes)),
        ("utf16be", utf16(u16::to_be_bytes)),
        ("no-final-newline", text.trim_end().into()),
        ("blank-lines", format!("\n{}", text.replace('\n', "\n\n")).into()),
        ("trailing-spaces", text.replace('\n', "  \n").into()),
        ("warning", format!("kdb5_util: Warning: proceeding without master key\n{text}").into()),
        ("upper-case", text.split('\t').map(upper).collect::<Vec<_>>().join("\t").into()),
        ("unsorted", lines.concat().into()),
        ("gzip", Run::new("gzip").input(&text).ok().bytes),
        ("stdin", text.clone().into()),
    ];
    let mut expected = None;
    for (name, bytes) in variants {
        let host = lab.host(name);
        let shown = |ran: &Ran| {
            assert_eq!(ran.code, Some(0), "{name}: {}", ran.err);
            ran.out
                .lines()
                .filter(|line| !line.starts_with("warning: input:1: passed over"))
                .collect::<Vec<_>>()
                .join("\n")
        };
        let outputs: Vec<_> =
            results(&lab, &host, if name == "stdin" { "-" } else { "input" }, &bytes)
                .iter()
                .map(shown)
                .collect();
        assert_eq!(outputs[1], text.trim_end(), "{name}");
        assert_has(&outputs[2], "8 principals, 1 policies, 0 faults");
        assert_has(&outputs[4], "alice@EXAMPLE.COM");
        assert_eq!(&outputs, expected.get_or_insert(outputs.clone()), "{name}");
        assert!(host.dump() == text.as_bytes(), "{name}");
    }
}

#[test]
fn a_broken_file_gets_its_line_cause_and_fix_and_changes_nothing() {
    let lab = lab();
    let text = clean();
    std::fs::write(lab.path("clean"), &text).unwrap();
    let host = lab.host("kdc");
    host.load(lab.path("clean"));
    let stock = realm_on(&lab, "stock", "db2");
    let lines: Vec<_> = text.split_inclusive('\n').collect();
    let alice = "princ\t38\t17\t4\t2\t";
    let cases: [(Vec<u8>, &str, &str); 12] = [
        (text.replace("\talice@", "\talicia@").into(), ":3: name: the name is 18 bytes but its length field says 17", "set the third field to 18"),
        (text.replace(alice, "princ\t38\t17\t4\t1\t").into(), ":3: key count: it says 1 but the line holds 2", "set the fifth field to 2"),
        (text.replace(alice, "princ\t38\t17\t5\t2\t").into(), ":3: TL count: it says 5 but the line holds 4", "set the fourth field to 4"),
        (text.replace(lines[2], &lines[2].replace('\t', "    ")).into(), ":3: fields are separated by spaces", "copy the file itself"),
        (text[..text.find("\tally").unwrap()].into(), ":4: the record does not end in `;`", "get a whole copy"),
        ((text.clone() + &lines[2].replace("\t86400\t", "\t60\t")).into(), ":11: alice@EXAMPLE.COM is here a second time", "delete one"),
        (lines[2].into(), ":1: there is no dump header", "put the original's first line back"),
        ("alice@EXAMPLE.COM 1::18:aabb:- 20240101000000:kadmin/admin@EXAMPLE.COM - - - - 86400 - 126\n".into(), ":1: this is a Heimdal dump", "kreplica import-heimdal"),
        ("OpenV*Secure V1.0\t\nprinc\talice@EXAMPLE.COM\t\n".into(), ":1: this is an OpenV*Secure dump", "without -ov"),
        (read(stock.path("principal")), ":1: this is a binary file", "kdb5_util dump"),
        (read(host.path("principal.kreplica")), ":1: this is a binary file", "kreplica dump"),
        (Run::new("gzip").input(&text).ok().bytes[..700].into(), "the compressed data is damaged or cut", "get a whole copy"),
    ];
    for (bytes, cause, fix) in cases {
        for ran in results(&lab, &host, "input", &bytes) {
            assert!(matches!(ran.code, Some(1 | 2)), "{cause}");
            [cause, fix].iter().for_each(|words| assert_has(&(ran.err.clone() + &ran.out), words));
        }
        lab.kreplica("convert --to v7 input clean").exits(2);
        assert!(
            host.dump() == text.as_bytes() && read(lab.path("clean")) == text.as_bytes(),
            "{cause}"
        );
    }
}

#[test]
fn a_large_unsorted_dump_is_sorted_within_the_memory_limit() {
    let lab = lab();
    let dump = read(large_dump(&lab, 70_000));
    let mut lines: Vec<_> = dump.split_inclusive(|&byte| byte == b'\n').collect();
    lines.push(lines[9]);
    fastrand::Rng::with_seed(1).shuffle(&mut lines[1..]);
    let capped =
        Run::new("prlimit").arg(format!("--data={}", 32 << 20)).arg(env!("CARGO_BIN_EXE_kreplica"));
    assert!(capped.words("convert --to v7 -").input(lines.concat()).ok().bytes == dump);
}

#[test]
fn an_array_on_one_line_may_be_longer_than_a_record_or_the_memory_limit() {
    let lab = lab();
    let policy = r#"{"type":"policy","name":"p"}"#;
    let padded = format!("{}{policy},", " ".repeat(100_000));
    let array = format!("[{policy},{}{policy}]", padded.repeat(700));
    let capped =
        Run::new("prlimit").arg(format!("--data={}", 48 << 20)).arg(env!("CARGO_BIN_EXE_kreplica"));
    let expected = lab.kreplica("convert --to v7 -").input(policy).ok().out;
    assert_has(&expected, "policy\tp\t");
    assert_eq!(capped.words("convert --to v7 -").input(array).ok().out, expected);
}

#[test]
fn a_full_load_refuses_to_gut_the_realm_unless_forced() {
    let lab = lab();
    let host = host_with_sample(&lab, "kdc");
    let without = |is_dropped: &dyn Fn(&str) -> bool| {
        edit_dump(&read(sample()), |principal| !is_dropped(&principal.name.to_string()))
    };
    let keeping_first = |count: usize| {
        let mut others = 0;
        edit_dump(&read(sample()), |principal| {
            let is_vital = ["K/M@", "krbtgt/EXAMPLE.COM@E"]
                .iter()
                .any(|start| principal.name.to_string().starts_with(start));
            others += usize::from(!is_vital);
            is_vital || others <= count
        })
    };
    for (dump, removed) in [
        (without(&|name| name.starts_with("K/M")), "would remove K/M@EXAMPLE.COM;"),
        (
            without(&|name| name == "krbtgt/EXAMPLE.COM@EXAMPLE.COM"),
            "would remove krbtgt/EXAMPLE.COM@EXAMPLE.COM;",
        ),
        (keeping_first(12), "would remove 16 of the 30 principals (kadmin/changepw@EXAMPLE.COM, "),
    ] {
        assert_has(&host.kreplica("load -").input(&dump).refused(removed).err, "--force");
        assert_has(&host.kreplica("kdb5_util load -").input(&dump).exits(1).err, removed);
        assert!(host.dump() == read(sample()));
        host.kreplica("load --force -").input(&dump).ok();
        host.load(sample());
    }
    host.kreplica("load -").input(keeping_first(13)).ok();

    let no_policies = host.kreplica("dump - .*").ok().bytes;
    assert_eq!(host.kreplica("load --update -").input(&no_policies).ok().err, "");
    assert_has(
        &host.kreplica("load -").input(no_policies).ok().err,
        "principals name policies that the dump lacks: forever, strict, timed",
    );
}

#[test]
fn progress_shows_on_a_terminal_only_and_a_closed_pipe_is_quiet() {
    let lab = lab();
    let dump = large_dump(&lab, 20_000);
    let binary = env!("CARGO_BIN_EXE_kreplica");
    let shell =
        |line: String| Run::new("bash").words("-o pipefail -c").arg(line).env("TERM", "xterm").ok();
    let dump = dump.display();
    assert_has(&shell(format!("script -qec '{binary} check {dump}' /dev/null")).out, "MiB");
    for command in [
        "convert --to v7",
        "convert --to jsonl",
        "convert --to ldif --allow-loss",
        "tabdump keyinfo --from",
    ] {
        let ran = shell(format!("{binary} {command} {dump} | head -1"));
        assert_eq!((ran.out.lines().count(), ran.err.as_str()), (1, ""), "{command}");
    }
}

#[test]
fn control_characters_in_names_are_escaped_in_messages() {
    let lab = lab();
    let line =
        |life| format!("princ\t38\t7\t0\t0\t0\t\x1b[2Jx@A\t0\t{life}\t0\t1\t0\t0\t0\t0\t-1;\n");
    let dump = format!("kdb5_util load_dump version 7\n{}{}", line(1), line(2));
    for command in ["check -", "convert --to v7 -", "load -d db -"] {
        let ran = lab.kreplica(command).input(&dump).run();
        let said = ran.out + &ran.err;
        assert!(said.contains(r"\x1b[2Jx@A") && !said.contains('\x1b'), "{said}");
    }
}
