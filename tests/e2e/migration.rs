//! `check`, `diff`, `jsonl`, `tabdump` and the guide.

use kreplica_dump::{Attributes, Format, Principal, Reader, Salt, Timestamp, Writer};
use kreplica_testbed::*;
use serde_json::{Value, json};

use crate::*;

fn edited(change: impl Fn(&str, &mut kreplica_dump::Principal)) -> Vec<u8> {
    edit_dump(&read(sample()), |principal| {
        change(principal.name.to_string().trim_end_matches("@EXAMPLE.COM"), principal);
        true
    })
}

#[test]
fn check_reports_every_fault_and_sums_up_the_rest() {
    let lab = lab();
    let dump = edited(|name, principal| match name {
        "alice" => principal.attributes = Attributes(0),
        "late" => principal.expiration = Timestamp(5),
        "Alice" => {
            principal.keys.remove(0);
            principal.keys[0].enctype = 23;
        }
        "keyless" => principal.set_policy(Some(&"gone".parse().unwrap())),
        _ => {}
    });
    let faulty = [
        &dump[..],
        b"princ\t38\n",
        b"policy\ttimed\t0\t0\t1\t1\t1\t0\t9\t0\t0\t0\t0\t0\t-\t0\n",
        b"junk\n",
    ]
    .concat();
    let report: Value =
        serde_json::from_str(&lab.kreplica("check --json -").input(&faulty).exits(1).out).unwrap();
    let lines: Vec<_> =
        report["faults"].as_array().unwrap().iter().map(|fault| fault["line"].clone()).collect();
    assert_eq!(lines, [36, 38, 37]);
    assert_eq!(
        [&report["principals"], &report["policies"], &report["enctypes"]["arcfour-hmac"]],
        [30, 4, 1]
    );
    for (group, name) in [
        ("/only_weak_keys", "Alice"),
        ("/expired", "late"),
        ("/locked", "bob"),
        ("/missing_policies/gone", "keyless"),
        ("/lockout_without_preauth/timed", "alice"),
    ] {
        assert_eq!(
            report.pointer(group),
            Some(&json!({"count": 1, "names": [format!("{name}@EXAMPLE.COM")]})),
            "{group}"
        );
    }
    assert_has(
        &lab.kreplica("check -").input(dump).ok().out,
        "for lack of requires_preauth: 1 (alice@EXAMPLE.COM)",
    );
}

#[test]
fn diff_speaks_of_meaning_and_never_of_key_bytes() {
    let lab = lab();
    let diff = |flags: &str, other: &[u8]| {
        lab.kreplica("diff").words(flags).arg(sample()).arg("-").input(other)
    };
    let same = edited(|_, principal| {
        principal.tl_data.reverse();
        principal.keys.iter_mut().for_each(|key| _ = key.salt.get_or_insert(Salt::default()));
        principal.counters.last_success = Timestamp(7);
        principal.set_tl(-9, [1]);
    });
    diff("", &same).ok();
    diff("", &read(fixture("mit-1.20/ipropx.dump"))).ok();
    assert_has(
        &diff("--include-local", &same).exits(1).out,
        "bob: last success never to 1970-01-01T00:00:07Z\nbob: TL value -9 added\n",
    );
    assert_has(
        &diff("", &read(fixture("mit-1.20/r13.dump"))).exits(1).out,
        "policy timed: lockout duration 1m to 0\n",
    );

    let changed = edited(|name, principal| match name {
        "alice" => {
            principal.max_life = 36_000;
            principal.attributes = Attributes::DISALLOW_ALL_TIX;
        }
        "bob" => principal.keys[0].contents[9] ^= 1,
        "carol" => principal.set_tl(11, *b"colour\0blue\0"),
        "dave" => principal.keys.truncate(1),
        "late" => principal.name = "later@EXAMPLE.COM".parse().unwrap(),
        _ => {}
    });
    let expected = "alice: flag DISALLOW_ALL_TIX added\nalice: flag REQUIRES_PRE_AUTH removed\nalice: max life 1d to 10h\nbob: keys changed\n\
        carol: string colour (none) to \"blue\"\ncarol: string session_enctypes \"aes256-cts\" to (none)\n\
        dave: keys [1:aes128-cts-hmac-sha1-96 1:aes256-cts-hmac-sha1-96] to [1:aes256-cts-hmac-sha1-96]\nlate: removed\nlater: added\n";
    assert_eq!(diff("", &changed).exits(1).out, expected);
    let third: Value =
        serde_json::from_str(diff("--json", &changed).exits(1).out.lines().nth(2).unwrap())
            .unwrap();
    assert_eq!(
        third,
        json!({"kind": "principal", "name": "alice@EXAMPLE.COM", "change": "changed", "field": "max life", "from": "1d", "to": "10h"})
    );
}

#[test]
fn every_plain_sample_goes_through_jsonl_and_jq_byte_for_byte() {
    let lab = lab();
    for file in PLAIN_SAMPLES {
        let path = fixture(&format!("mit-{file}.dump"));
        let format = file.split('/').nth(1).unwrap();
        let jsonl = lab.kreplica("convert --to jsonl").arg(&path).ok().bytes;
        let jq = |flags| Run::new("jq").words(flags).arg(".").input(&jsonl).ok().bytes;
        for text in [jq(""), jq("-s"), jq("-s -c"), jq("-s -S --tab"), jsonl.clone()] {
            assert!(
                lab.kreplica("convert --to").arg(format).arg("-").input(text).ok().bytes
                    == read(&path),
                "{file}"
            );
        }
    }
}

#[test]
fn an_edit_of_any_decoded_field_reaches_a_stock_kdc() {
    let lab = lab();
    let jsonl = lab.kreplica("convert --to jsonl").arg(sample()).ok().bytes;
    let convert = |filter: &str| {
        lab.kreplica("convert --to v7 - out")
            .input(Run::new("jq").arg(filter).input(&jsonl).ok().bytes)
    };
    convert(
        r#"if .name == "carol@EXAMPLE.COM" then .policy = null | .strings = {"colour": "blue"} | .expiration = "2099-01-02T00:00:00Z"
           elif .name == "K/M@EXAMPLE.COM" then .policy = "timed" | .last_password_change = 86400 else . end"#,
    )
    .ok();
    let stock = lab.host("stock");
    stock.configure(&stock, "db2", "", "");
    stock.mit("kdb5_util load ../out").ok();
    stock.stash();
    assert_eq!(
        [
            stock.getprinc("carol", "Policy"),
            stock.getprinc("K/M", "Policy"),
            stock.kadmin("getstrs carol")
        ],
        ["[none]", "timed", "colour: blue\n"]
    );
    assert_eq!(stock.getprinc("carol", "Expiration date"), "Fri Jan 02 00:00:00 UTC 2099");
    assert_eq!(stock.getprinc("K/M", "Last password change"), "Fri Jan 02 00:00:00 UTC 1970");

    convert(".maxlife = 1").refused("maxlife: unknown field");
    convert(r#".flags = ["PREAUTH"]"#).refused("flags[0]: unknown flag");
    assert!(
        !convert(".max_life = .keys[0].key")
            .refused("max_life: expected a whole number")
            .err
            .contains("2000")
    );
}

#[test]
fn tabdump_is_mits_to_the_byte() {
    let lab = lab();
    let ours = host_with_sample(&lab, "ours");
    let stock = lab.host("stock");
    let tables = [
        "keydata",
        "keyinfo",
        "princ_flags",
        "princ_lockout",
        "princ_meta",
        "princ_stringattrs",
        "princ_tktpolicy",
    ];
    for table in tables {
        assert!(
            ours.kreplica("tabdump").arg(table).ok().bytes
                == read(fixture(&format!("mit-1.20/tabdump/{table}.tsv"))),
            "{table}"
        );
    }
    let odd = edited(|name, principal| match name {
        "Alice" => principal.tl_data.retain(|value| value.kind != 8),
        "bob" => {
            principal.attributes = Attributes(0x8000_0400);
            principal.keys[1].kvno = 9;
            principal.keys[0].enctype = 999;
        }
        "carol" => principal.set_tl(11, *b"a,b\0say \"hi\"\nthere\0"),
        _ => {}
    });
    std::fs::write(lab.path("odd"), odd).unwrap();
    ours.load(lab.path("odd"));
    stock.configure(&stock, "db2", "", "");
    stock.mit("kdb5_util load ../odd").ok();
    stock.stash();
    for (table, flags) in tables
        .iter()
        .flat_map(|table| ["", "-H", "-c", "-e", "-n", "-Hcen"].map(|flags| (table, flags)))
    {
        let words = format!("tabdump {flags} {table}");
        let expected = stock.mit("kdb5_util tabdump").words(flags).arg(table).ok().bytes;
        assert!(lab.kreplica(&words).words("--from odd").ok().bytes == expected, "{words}");
        ours.kreplica("kdb5_util").words(&words).words("-o out").ok();
        assert!(read(ours.path("out")) == expected, "{words}");
    }
    assert_has(
        &ours.kreplica("tabdump -c keyinfo").ok().err,
        "would run =cmd|x@EXAMPLE.COM as a formula",
    );
    assert_eq!(ours.kreplica("tabdump -c --spreadsheet keyinfo").ok().err, "");
    let aliases = lab.kreplica("tabdump -H alias --from").arg(fixture("mit-1.22/v7.dump")).ok().out;
    assert_eq!(aliases, "ally@EXAMPLE.COM\talice@EXAMPLE.COM\n");
}

/// The sample, with pairs of alias and target.
fn with_aliases(aliases: &[(&str, &str)]) -> Vec<u8> {
    let name = |name: &str| format!("{name}@EXAMPLE.COM").parse().unwrap();
    let mut writer = Writer::new(Vec::new(), Format::V7);
    for (alias, target) in aliases {
        writer.write_principal(&Principal::alias(name(alias), &name(target))).unwrap();
    }
    Reader::open(sample()).unwrap().for_each(|record| writer.write(&record.unwrap()).unwrap());
    writer.finish().unwrap()
}

#[test]
fn an_alias_is_a_name_in_its_targets_ldif_entry_or_else_a_loss() {
    let lab = lab();
    let ldif = lab.kreplica("convert --to ldif").arg(fixture("mit-1.22/v7.dump")).ok().out;
    let entries: Vec<_> = ldif.split("\n\n").filter(|entry| entry.contains("ally@")).collect();
    let [entry] = entries[..] else { panic!("{ldif}") };
    assert!(entry.starts_with("dn: krbPrincipalName=alice@EXAMPLE.COM,"));
    assert_has(entry, "krbPrincipalName: ally@EXAMPLE.COM\nkrbCanonicalName: alice@EXAMPLE.COM\n");

    let dump = with_aliases(&[("a1", "a2"), ("a2", "a1"), ("a3", "nobody"), ("a4", "bob")]);
    let convert = |pattern| lab.kreplica("convert --to ldif - --match").arg(pattern).input(&dump);
    convert("(a.|bob)@.*").refused("by the name of a1@EXAMPLE.COM and 2 more");
    convert("a4@.*").refused("by the name of a4@EXAMPLE.COM\n");
    assert!(!convert("bob@.*").ok().out.contains("a4@"));
}

#[test]
fn a_stock_kdc_works_from_our_ldif_in_openldap() {
    let lab = lab();
    let host = lab.host("kdc");
    let port = free_port();
    let dump = with_aliases(&[("aa", "ally"), ("ally", "alice"), (r"zz\@x", "alice")]);
    let ldif = lab.kreplica("convert --to ldif --allow-loss -").input(dump).ok();
    assert!(ldif.bytes.is_ascii());
    assert_has(&ldif.err, "the name of jürgen@EXAMPLE.COM and 3 more");
    let schema = Run::new("zcat").arg("/usr/share/doc/krb5-kdc-ldap/kerberos.schema.gz").run();
    assert_eq!(
        schema.code,
        Some(0),
        "install slapd, ldap-utils and krb5-kdc-ldap, with its documentation"
    );
    std::fs::write(host.path("kerberos.schema"), schema.bytes).unwrap();
    let folder = host.folder.display();
    let admin = "cn=admin,dc=example,dc=com";
    let url = format!("ldap://127.0.0.1:{port}");
    let settings = format!(
        "include /etc/ldap/schema/core.schema\ninclude {folder}/kerberos.schema\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\n\
         database mdb\nsuffix dc=example,dc=com\nrootdn {admin}\nrootpw secret\ndirectory {folder}\n"
    );
    std::fs::write(host.path("slapd.conf"), settings).unwrap();
    let _slapd = host
        .mit("slapd -d 0 -f slapd.conf -h")
        .arg(&url)
        .start(&host.path("slapd.log"))
        .listening(port);
    let add = |entries: &[u8]| {
        host.mit(&format!("ldapadd -c -x -H {url} -D {admin} -w secret")).input(entries).run()
    };
    assert_eq!(
        add(b"dn: dc=example,dc=com\nobjectClass: dcObject\nobjectClass: organization\no: x\n")
            .code,
        Some(0)
    );
    let refusals = add(&ldif.bytes).err;
    assert_eq!(
        refusals.matches("ldap_add:").count(),
        4,
        "only those that were warned of: {refusals}"
    );

    std::fs::write(
        host.path("passwords"),
        format!("{admin}#{{HEX}}{}\n", const_hex::encode("secret")),
    )
    .unwrap();
    let module = format!(
        "ldap_kerberos_container_dn = cn=krbContainer,dc=example,dc=com\n ldap_kdc_dn = {admin}\n ldap_kadmind_dn = {admin}\n \
         ldap_service_password_file = {folder}/passwords\n ldap_servers = {url}"
    );
    host.configure(&host, "kldap", "", &module);
    host.stash();
    let _kdc = host.start_kdc("");
    let users =
        ["alice", "dave", "salty", r"mail\@corp.example", r"sl\/ash", "with space", "=cmd|x"];
    assert_eq!(users.map(|user| host.kinit(user, "pw")), [Login::Ok; 7]);
    assert_eq!(
        [host.kinit("alice", "bad"), host.kinit("bob", "pw")],
        [Login::Wrong, Login::Locked]
    );
    for alias in ["aa", "ally", r"zz\@x"] {
        assert_eq!(host.kinit(alias, "pw"), Login::Ok);
        assert_eq!(host.getprinc(alias, "Principal"), "alice@EXAMPLE.COM");
    }
    assert_eq!(host.getprinc("late", "Expiration date"), "Sun Jan 01 00:00:00 UTC 2040");
    assert_has(&host.mit("kadmin.local cpw -pw pw carol").exits(1).err, "Cannot reuse password");

    let search = format!("ldapsearch -x -H {url} -D {admin} -w secret -b dc=example,dc=com");
    let exports = ["", "-L", "-LLL"].map(|flag| host.mit(&search).words(flag).ok().bytes);
    for export in exports.iter().chain([&ldif.bytes]) {
        host.kreplica("load -").input(export).refused("this is LDIF");
    }
    let said = lab.kreplica("check -").input(&exports[0]).refused("this is LDIF").err;
    crate::file_advice::follow(&host, &said, "kdb5_util dump");
    assert_has(&lab.kreplica("check kdc/FILE").ok().out, "26 principals, 4 policies, 0 faults");
}

#[test]
fn the_guides_examples_print_what_it_says() {
    let lab = lab();
    std::fs::copy(sample(), lab.path("realm.dump")).unwrap();
    let mut script = String::from("set -e\n");
    let mut expected = String::new();
    for block in include_str!("../../docs/migration.md").split("```console\n").skip(1) {
        for line in block.split("```").next().unwrap().split_inclusive('\n') {
            match line.strip_prefix("$ ").or(line.strip_prefix("> ")) {
                Some(command) => script.push_str(command),
                None => expected.push_str(line),
            }
        }
    }
    assert_has(&script, "kreplica load");
    let folder = std::path::Path::new(env!("CARGO_BIN_EXE_kreplica")).parent().unwrap();
    let mut shell = Run::new("bash")
        .arg("-c")
        .arg(script)
        .env("PATH", format!("{}:/usr/bin:/bin", folder.display()));
    shell.command.current_dir(lab.path(""));
    assert_eq!(shell.ok().out, expected);
}
