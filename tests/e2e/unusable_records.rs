//! What `check` says of a record, beside what MIT's KDC and kadmin do with it.

use kreplica_dump::{Principal, Salt};
use kreplica_testbed::*;
use serde_json::Value;

use crate::*;

/// The faults that `check` finds, each as `NAME: FIELD: CAUSE`.
fn faults(lab: &Lab, dump: &[u8]) -> Vec<String> {
    let ran = lab.kreplica("check --json -").input(dump).run();
    let report: Value = serde_json::from_str(&ran.out).unwrap();
    let faults = report["faults"].as_array().unwrap();
    assert_eq!(ran.code, Some(i32::from(!faults.is_empty())));
    assert!(report["principals"].as_u64().unwrap() > 0);
    let shown = |fault: &Value| {
        ["name", "field", "cause"].map(|key| fault[key].as_str().unwrap_or("")).join(": ")
    };
    faults.iter().map(shown).collect()
}

fn with_edit(dump: &[u8], name: &str, edit: impl Fn(&mut Principal)) -> Vec<u8> {
    let edited = edit_dump(dump, |principal| {
        if principal.name.to_string() == format!("{name}@EXAMPLE.COM") {
            edit(principal);
        }
        true
    });
    assert!(edited != dump, "the edit changes nothing");
    edited
}

fn through_jq(lab: &Lab, dump: &[u8], name: &str, edit: &str) -> Vec<u8> {
    let jsonl = lab.kreplica("convert --to jsonl -").input(dump).ok().bytes;
    let filter = format!(r#"if .name == "{name}" then {edit} else . end"#);
    let edited = Run::new("jq").arg(filter).input(jsonl).ok().bytes;
    lab.kreplica("convert --to v7 -").input(edited).ok().bytes
}

fn stock_load(host: &Host, dump: &[u8]) -> Ran {
    std::fs::write(host.path("in"), dump).unwrap();
    host.mit("kdb5_util load in").run()
}

fn stock_dump(host: &Host) -> Vec<u8> {
    host.mit("kdb5_util dump").ok().bytes
}

/// Something that works on a sound record.
#[derive(Clone, Copy)]
enum Use {
    Login,
    /// A kadmin command, and words that it prints.
    Kadmin(&'static str, &'static str),
}

impl Use {
    fn works(self, host: &Host) -> bool {
        let ran = match self {
            Self::Login => host.mit("kinit -c MEMORY:x alice").input("pw\n").run(),
            Self::Kadmin(command, _) => host.mit("kadmin.local").words(command).run(),
        };
        let expected = if let Self::Kadmin(_, words) = self { words } else { "" };
        ran.code == Some(0) && ran.out.contains(expected)
    }
}

const NEW_KEYS: &str = "`purgekeys -all` and then `cpw`";
const GETPRINC: Use = Use::Kadmin("getprinc alice", "(root/admin@EXAMPLE.COM)");

/// An edit of alice, what it breaks, the fault, the advice, and the advice as a jq filter.
type Case = (fn(&mut Principal), Use, &'static str, &'static str, &'static str);

fn salted(principal: &mut Principal, kind: i16, salt: &str) {
    principal.keys[0].salt = Some(Salt { kind, contents: salt.into() });
}

#[rustfmt::skip]
const CASES: &[Case] = &[
    (|it| it.set_tl(1, [1; 8]), Use::Kadmin("getprinc alice", "Last password change: Fri Jan 02"),
        "TL 1 (last password change): its length is 8", "set `last_password_change`", ".last_password_change = 86400"),
    (|it| it.tl_data.retain(|value| value.kind != 2), GETPRINC,
        "TL 2 (last modifier): it is missing", "set `modified_by`", r#".modified_by = "root/admin@EXAMPLE.COM""#),
    (|it| it.set_tl(2, *b"timeroot@A"), GETPRINC,
        "TL 2 (last modifier): it is not", "set `modified_by`", r#".modified_by = "root/admin@EXAMPLE.COM""#),
    (|it| it.set_tl(2, *b"timea@B@C\0"), GETPRINC,
        "TL 2 (last modifier): it is not", "set `modified_by`", r#".modified_by = "root/admin@EXAMPLE.COM""#),
    (|it| it.set_tl(3, *b"\x12\x34\x5c\x01\0\0\0\0"), GETPRINC,
        "TL 3", "remove it from `tl`", "del(.tl[] | select(.type == 3))"),
    (|it| it.set_tl(3, [&b"\x12\x34\x5c\x01\0\0\0\x04four"[..], &[0; 16]].concat()), GETPRINC,
        "TL 3", "remove it from `tl`", "del(.tl[] | select(.type == 3))"),
    (|it| it.set_tl(8, [1, 0, 0, 0]), GETPRINC, "TL 8 (master key version): its length is 4", NEW_KEYS, ""),
    (|it| it.set_tl(11, *b"colour\0blue"), Use::Kadmin("getstrs alice", "colour: blue"),
        "TL 11", "remove it from `tl`", r#"del(.tl[] | select(.type == 11)) | .strings.colour = "blue""#),
    (|it| { it.counters.fail_auth_count = 3; it.counters.last_failed.0 = 5; it.set_tl(1792, [9, 0, 0, 0, 0]) }, Use::Login,
        "TL 1792", "set `last_admin_unlock`", ".last_admin_unlock = 9"),
    (|it| it.set_tl(0x7fff, *b"x=y\0"), GETPRINC, "TL 32767", "remove it from `tl`", "del(.tl[] | select(.type == 32767))"),
    (|it| it.keys[0].contents.truncate(34), Use::Login, "key 1: it is in the clear", NEW_KEYS, ""),
    (|it| it.keys[0].contents.truncate(61), Use::Login, "key 1: no master key of this realm", NEW_KEYS, ""),
    (|it| it.keys[0].enctype = 17, Use::Login, "key 1: it does not have the 16 bytes", NEW_KEYS, ""),
    (|it| it.keys[0].enctype = 999, Use::Login, "key 1: MIT has no enctype 999", NEW_KEYS, ""),
    (|it| { it.keys[0].enctype = 1; it.keys[0].contents.truncate(38); it.keys[0].contents[0] = 8 }, Use::Login,
        "keys: the newest are all single DES", NEW_KEYS, ""),
    (|it| salted(it, 5, ""), Use::Login, "salt of key 1: MIT has no salt type 5", NEW_KEYS, ""),
    (|it| salted(it, 2, "EXAMPLE.COMalice"), Use::Login,
        "salt of key 1: with salt type 2", "`salt_type` to 4", ".keys[0].salt_type = 4"),
    (|it| it.base_length = 40, GETPRINC, "base length", "remove `base_length`", "del(.base_length)"),
    (|it| it.extra_data = [1, 2, 3].into(), GETPRINC, "extra data", "remove `extra_data`", "del(.extra_data)"),
];

#[test]
fn each_fault_breaks_a_stock_program_and_its_advice_mends_it() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "db2");
    host.kadmin("cpw -randkey alice");
    host.kadmin("cpw -pw pw -e aes256-cts alice");
    host.kadmin("setstr alice colour blue");
    let sound = with_edit(&stock_dump(&host), "alice", |it| it.set_tl(1, 86_400u32.to_le_bytes()));
    let _kdc = host.start_kdc("");
    for &(edit, usage, fault, advice, filter) in CASES {
        assert_eq!(stock_load(&host, &sound).code, Some(0));
        assert!(usage.works(&host), "{fault}");

        let broken = with_edit(&sound, "alice", edit);
        let [found] = faults(&lab, &broken).try_into().expect(fault);
        assert_has(&found, &format!("alice@EXAMPLE.COM: {fault}"));
        assert_has(&found, advice);
        assert!(stock_load(&host, &broken).code != Some(0) || !usage.works(&host), "{fault}");

        if advice == NEW_KEYS {
            host.kadmin("purgekeys -all alice");
            host.kadmin("cpw -pw pw alice");
        } else {
            let mended = through_jq(&lab, &broken, "alice@EXAMPLE.COM", filter);
            assert_eq!(stock_load(&host, &mended).code, Some(0), "{fault}");
        }
        assert!(usage.works(&host), "{fault}");
        assert_eq!(faults(&lab, &stock_dump(&host)), [""; 0]);
    }
}

#[test]
fn a_salt_that_mit_ignores_and_a_keyless_krbtgt_stop_logins() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "db2");
    let sound = stock_dump(&host);
    let _kdc = host.start_kdc("");
    for (salt_type, count, login) in [(0, 1, Login::Wrong), (4, 0, Login::Ok)] {
        let renamed = with_edit(&sound, "alice", |it| {
            it.name = "alicia@EXAMPLE.COM".parse().unwrap();
            salted(it, salt_type, "EXAMPLE.COMalice");
        });
        assert_eq!(faults(&lab, &renamed).len(), count);
        assert_eq!(stock_load(&host, &renamed).code, Some(0));
        assert_eq!(host.kinit("alicia", "pw"), login);
    }

    host.kadmin("purgekeys -all krbtgt/EXAMPLE.COM");
    let [found] = faults(&lab, &stock_dump(&host)).try_into().unwrap();
    assert_has(&found, "the KDC can issue no ticket");
    host.mit("kinit -c MEMORY:x alicia").input("pw\n").exits(1);
    host.kadmin("cpw -randkey krbtgt/EXAMPLE.COM");
    assert_eq!(host.kinit("alicia", "pw"), Login::Ok);
}

#[test]
fn an_alias_whose_target_is_cut_is_a_fault() {
    let dump = with_edit(&read(fixture("mit-1.22/v7.dump")), "ally", |it| it.set_tl(12, *b"ali"));
    let [found] = faults(&lab(), &dump).try_into().unwrap();
    assert_has(&found, "ally@EXAMPLE.COM: TL 12");
}

#[test]
fn faults_of_the_master_keys_and_of_policies_stop_kadmin() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "db2");
    let first = stock_dump(&host);
    // The stash keeps only the first master key.
    host.mit("kdb5_util add_mkey").input("second\nsecond\n").ok();
    let sound = stock_dump(&host);
    let master = |edit: fn(&mut Principal)| with_edit(&sound, "K/M", edit);
    for (broken, fault) in [
        (master(|it| it.keys.clear()), "keys: there are none"),
        (master(|it| it.set_tl(9, [1, 0, 1, 0])), "TL 9 (active master keys): it is malformed"),
        (master(|it| it.set_tl(9, [1, 0, 7, 0, 0, 0, 0, 0])), "K/M lacks master key version 7"),
        (master(|it| it.set_tl(10, [2; 12])), "TL 10"),
        (through_jq(&lab, &sound, "three", ".password_min_classes = 6"), "policy three: minimum"),
    ] {
        let [found] = faults(&lab, &broken).try_into().expect(fault);
        assert_has(&found, fault);
        for (dump, code) in [(&broken, 1), (&sound, 0)] {
            assert_eq!(stock_load(&host, dump).code, Some(0), "{fault}");
            host.mit("kadmin.local cpw -pw aB3-é alice").exits(code);
        }
    }

    host.mit("kdb5_util use_mkey 2").ok();
    host.kadmin("cpw -pw new alice");
    let old_master = first.split_inclusive(|&byte| byte == b'\n').take(2).collect::<Vec<_>>();
    let alice = host.mit("kdb5_util dump - alice@.*").ok().bytes;
    let alice = alice.split_inclusive(|&byte| byte == b'\n').nth(1).unwrap();
    let mixed = [&old_master.concat(), alice].concat();
    let [found] = faults(&lab, &mixed).try_into().unwrap();
    assert_has(&found, "master key version 2, which K/M lacks; take K/M from the dump");
    assert_has(&lab.kreplica("check -").input(&mixed).exits(1).out, "the realm has no krbtgt");
    let extract = Use::Kadmin("ktadd -norandkey alice", "added to keytab");
    assert!(extract.works(&host));
    assert_eq!(stock_load(&host, &mixed).code, Some(0));
    assert!(!extract.works(&host));
}

#[test]
fn nothing_that_mit_writes_is_a_fault() {
    let lab = lab();
    let others = ["1.20/iprop", "1.20/ipropx", "1.7/iprop", "1.8/ipropx"];
    let samples = PLAIN_SAMPLES.iter().chain(&others).map(|file| format!("mit-{file}.dump"));
    for file in samples.chain(["ulog/after.dump".into(), "store-1/v7.dump".into()]) {
        let said = lab.kreplica("check").arg(fixture(&file)).ok().out;
        assert!(said.contains(" 0 faults") && !said.contains("warning"), "{file}: {said}");
    }
    lab.kreplica("check").arg(large_dump(&lab, 100)).ok();

    let host = realm_on(&lab, "kdc", "db2");
    let enctypes = "aes256-cts aes128-cts aes256-sha2 aes128-sha2 camellia256-cts camellia128-cts des3-cbc-sha1 rc4-hmac";
    let all = enctypes.replace(' ', ",");
    for command in [
        &format!("addprinc -pw pw -e {all} every"),
        "addprinc -pw pw -e aes256-cts:special,aes128-cts:norealm,aes256-sha2:onlyrealm a/salty",
        "addprinc -pw pw -e aes128-cts:norealm,aes256-sha2:onlyrealm b/salty",
        "renprinc a/salty renamed",
        "addprinc -nokey keyless",
        "addprinc -randkey -kvno 0 other@ELSEWHERE",
        "modpol -history 3 -minclasses 1 -allowedkeysalts aes256-cts:normal three",
        "cpw -pw one -keepold alice",
        "cpw -pw two alice",
        "modprinc -unlock alice",
        "setstr alice colour blue",
        "delstr alice colour",
    ] {
        host.kadmin(command);
    }
    host.mit("kadmin.local setstr every empty").arg("").ok();
    assert_eq!(faults(&lab, &stock_dump(&host)), [""; 0]);
    for (enctype, version) in enctypes.split(' ').zip(2..) {
        host.mit("kdb5_util add_mkey -s -e").arg(enctype).input("next\nnext\n").ok();
        // Each key starts at another time, as MIT asks.
        host.mit(&format!("kdb5_util use_mkey {version} 2001-01-0{version}")).ok();
        assert_eq!(faults(&lab, &stock_dump(&host)), [""; 0], "{enctype}");
        host.mit("kdb5_util update_princ_encryption -f").ok();
        host.mit("kdb5_util purge_mkeys -f").ok();
        assert_eq!(faults(&lab, &stock_dump(&host)), [""; 0], "{enctype}");
    }
}

#[test]
fn heimdals_exports_are_named_and_nobody_can_log_in_from_them() {
    let lab = lab();
    let file = |name: &str| fixture(&format!("heimdal-7.8/{name}.dump"));
    let host = realm_on(&lab, "kdc", "kreplica");
    for name in ["text", "text-decrypted"] {
        lab.kreplica("check").arg(file(name)).refused("this is a Heimdal dump");
        host.kreplica("load").arg(file(name)).refused("this is a Heimdal dump");
    }
    host.kreplica("load --update").arg(file("mit-kvno0")).refused("holds Heimdal's keys");

    let _kdc = host.start_kdc("");
    for (name, keys) in
        [("mit-decrypted", "key 1: it is in the clear"), ("mit", "keys: Heimdal encrypted them")]
    {
        let found = faults(&lab, &read(file(name))).join("\n");
        for fault in [
            &format!("ben@EXAMPLE.COM: {keys}"),
            &format!("krbtgt/EXAMPLE.COM@EXAMPLE.COM: {keys}"),
            "ben@EXAMPLE.COM: TL 1",
            "ben@EXAMPLE.COM: TL 2 (last modifier): Heimdal put",
            "ada@EXAMPLE.COM: TL 2 (last modifier): it is missing",
            "eve@EXAMPLE.COM: salt of key 1",
        ] {
            assert_has(&found, fault);
        }
        assert!(!found.contains("ben@EXAMPLE.COM: salt"));
        assert_has(&lab.kreplica("check").arg(file(name)).exits(1).out, ":3: ben@EXAMPLE.COM: ");

        let said = host.kreplica("load --update").arg(file(name)).ok().err;
        assert_eq!(said.matches("cannot use Heimdal's keys").count(), 1, "{said}");
        host.mit("kinit -c MEMORY:x ben").input("ben-pw-2\n").exits(1);
    }
    for (name, how) in [("krbtgt/EXAMPLE.COM", "-randkey"), ("ben", "-pw new")] {
        host.kadmin(&format!("purgekeys -all {name}"));
        host.kadmin(&format!("cpw {how} {name}"));
    }
    assert_eq!(host.kinit("ben", "new"), Login::Ok);
}
