//! `kproplog` and `kdb5_util`, beside MIT's own.

use kreplica_dump::{Reader, Record};
use kreplica_iprop::mit::Leniency;
use kreplica_iprop::mit::ulog::{self, Entry, Header};
use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

#[test]
fn replaying_a_real_log_gives_the_dump_that_mit_made_after_it() {
    let principals = |file: &str| {
        let reader = Reader::open(fixture(file)).unwrap();
        let position = reader.header().position;
        let all = reader.filter_map(|record| Record::into_principal(record.unwrap()));
        (
            position,
            all.map(|principal| (principal.name.clone(), principal))
                .collect::<std::collections::BTreeMap<_, _>>(),
        )
    };
    let (start, mut database) = principals("ulog/before.dump");
    let (end, expected) = principals("ulog/after.dump");
    let log = read(fixture("ulog/principal.ulog"));
    let header = Header::decode(&log).unwrap();
    let blocks: Vec<_> = log[ulog::HEADER_BYTES..].chunks(header.block_bytes.into()).collect();
    assert!(header.last == end && database != expected);
    for serial in start.serial.0..end.serial.0 {
        let update = Entry::decode(blocks[serial as usize % blocks.len()]).unwrap().update.unwrap();
        let old = database.remove(&update.name);
        database.extend(
            update
                .apply(old, Leniency::Strict)
                .unwrap()
                .map(|principal| (update.name.clone(), principal)),
        );
    }
    assert_eq!(database, expected);
}

#[test]
fn kproplog_shows_an_mit_log_as_mit_does_but_for_the_keys() {
    let lab = lab();
    let host = lab.host("kdc");
    host.configure(
        &host,
        "db2",
        "iprop_enable = true\n iprop_logfile = principal.ulog\n iprop_master_ulogsize = 16",
        "",
    );
    std::fs::write(host.path("principal.ulog"), read(fixture("ulog/principal.ulog"))).unwrap();
    // The stock kproplog reads krb5.conf alone, unless it is told otherwise.
    let both = format!("{}:{}", host.path("kdc.conf").display(), host.path("krb5.conf").display());
    let shown = |which, flags: &str| {
        host.tool(which, "kproplog").words(flags).env("KRB5_CONFIG", &both).ok().out
    };
    assert_eq!(shown(Kreplica, "-v").as_bytes(), read(fixture("ulog/kproplog-v.txt")));
    for flags in ["", "-h", "-e 3", "-v -e 100"] {
        assert_eq!(shown(Kreplica, flags), shown(Mit, flags), "{flags}");
    }
    let ours = shown(Kreplica, "-v -v");
    let stock = shown(Mit, "-v -v");
    assert_has(&ours, "elided");
    assert_has(&stock, "key(");
    assert_eq!(ours.lines().count(), stock.lines().count());
    for (ours, stock) in ours.lines().zip(stock.lines()) {
        match ours.strip_suffix("elided") {
            Some(start) => assert!(stock.starts_with(start)),
            None => assert!(ours == stock && !ours.contains("key("), "{ours} {stock}"),
        }
    }
    std::fs::write(host.path("cut"), &read(host.path("principal.ulog"))[..9000]).unwrap();
    assert_has(&host.tool(Kreplica, "kproplog").arg("cut").exits(1).err, "is missing");
}

#[test]
fn kproplog_shows_and_resets_the_stores_log() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let replica = lab.host("replica");
    let shown = host.tool(Kreplica, "kproplog").words("-v -e 2").ok().out;
    assert_has(&shown, &format!("\tLast serial # : {}\n", host.status()["serial"]));
    assert_has(&shown, "\tUpdate policy : three\n");
    assert_has(&shown, "\tUpdate principal : alice@EXAMPLE.COM\n");

    let _daemons = [host.serve(&host.feeding(&[&replica])), replica.serve(&host.upstream())];
    replica.catch_up_with(&host);
    for (resyncs, reset) in [(2, &host), (3, &replica)] {
        assert_has(&reset.kreplica("kproplog -R").ok().out, "Reinitialized the ulog.");
        replica.catch_up_with(&host);
        assert_eq!(replica.status()["full_resyncs"], resyncs);
    }
}

#[test]
fn kdb5_util_dumps_and_loads_with_mits_flags() {
    let lab = lab();
    let ours = lab.host("ours");
    let stock = lab.host("stock");
    ours.configure(&ours, "kreplica", "", "");
    stock.configure(&stock, "db2", "", "");
    std::os::unix::fs::symlink(&ours.binary, ours.path("kdb5_util")).unwrap();
    let run = |words: &str| ours.program(ours.path("kdb5_util")).words(words);
    assert_has(&run("load -verbose -r EXAMPLE.COM").arg(sample()).ok().err, "bob@EXAMPLE.COM\n");
    stock.mit("kdb5_util load").arg(sample()).ok();
    for flags in ["", "-b7", "-r13", "-r18", "-rev", "-verbose - [ab].*"] {
        let words = format!("-P master dump {flags}");
        let ours = run(&words).ok();
        let stock = stock.mit("kdb5_util").words(&words).ok();
        assert!(ours.bytes == stock.bytes, "{flags}");
        assert!(!flags.contains("verbose") || ours.err == stock.err);
    }
    assert!(run("dump -i").ok().out.starts_with("iprop 1 "));

    let first_line = || String::from_utf8_lossy(&read(ours.path("out"))[..10]).into_owned();
    run("dump -i1 -c out").ok();
    ours.kreplica("delete bob").ok();
    run("dump -i1 -c out").ok();
    assert_eq!(first_line(), "ipropx 1 1");
    ours.kreplica("policy set new").ok();
    run("dump -i1 -c out").ok();
    assert_eq!(first_line(), "ipropx 1 3");

    run("load -i out").ok();
    run("load -update").arg(sample()).ok();
    assert_has(&ours.kreplica("policy list").ok().out, "new\n");
    assert_has(&run("load -r13").arg(sample()).exits(1).err, "is in the v7 format");
    assert_has(&run("stash").exits(1).err, "MIT's own kdb5_util");
}

#[test]
fn without_the_kerberos_libraries_only_the_commands_that_need_them_fail() {
    let lab = lab();
    let host = lab.host("kdc");
    // The loader takes the first file of the right name, and cannot use these.
    std::fs::write(host.path("libkrb5.so.3"), "").unwrap();
    let without = |run: Run| run.env("LD_LIBRARY_PATH", &host.folder);
    without(host.kreplica("load").arg(sample())).ok();
    without(host.kreplica("lockout status bob")).ok();
    without(host.kreplica("kproplog")).ok();
    for words in ["kprop -f x localhost", "kpropd -D"] {
        assert_has(
            &without(host.program(&host.binary).words(words)).exits(1).err,
            "install libkrb5-3",
        );
    }
}
