//! Follows the commands that messages and the manual advise, on the host that they name.

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::lockout_commands::lockout_of;
use crate::manual::{block, shell};
use crate::*;

/// Runs each command in backquotes: `kadmin.local` on the primary, and the rest on `host`.
#[track_caller]
fn follow(advice: &str, host: &Host, primary: &Host) {
    let commands: Vec<_> = advice.split('`').skip(1).step_by(2).collect();
    assert!(!commands.is_empty(), "{advice}");
    for command in commands {
        let place = if command.starts_with("kadmin.local") { primary } else { host };
        assert!(place.name == host.name || advice.contains("on the primary"), "{advice}");
        place.mit("sh -c").arg(command).input("master\n").ok();
        // A keytab that was made on the primary moves to the host, and is deleted once it is used.
        if command.contains("-k new.keytab") {
            std::fs::rename(primary.path("new.keytab"), host.path("new.keytab")).unwrap();
        } else if command.contains("rkt new.keytab") {
            std::fs::remove_file(host.path("new.keytab")).unwrap();
        }
    }
}

/// Follows each fix that doctor gives, after which it must be content.
#[track_caller]
fn follow_doctor(options: &str, host: &Host, primary: &Host) {
    let doctor = || host.program(&host.binary).arg("doctor").words(options);
    let said = doctor().exits(1).out;
    let fixes = said.lines().filter(|line| line.starts_with("    fix:"));
    for fix in fixes.filter(|fix| fix.contains("ktadd") || fix.contains("kdb5_util")) {
        follow(fix, host, primary);
    }
    doctor().ok();
}

#[test]
fn a_stale_or_lost_keytab_on_a_replica_is_mended_without_changing_a_key() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        primary.mit("kdb5_util dump out").ok();
        let push = || primary.kprop(Mit, "out", primary.kprop_port);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        push().ok();
        // The replica's own KDC comes first, and has the old key, as its store and its keytab do.
        let own_first = format!("kdc = 127.0.0.1:{}\n  kdc = ", replica.kdc_port);
        rewrite(replica.path("krb5.conf"), " kdc = ", &format!(" {own_first}"));
        let _replica_kdc = replica.start_kdc("");
        replica.kreplica("doctor").ok();
        primary.kadmin("ktadd host/localhost");
        follow_doctor("", &replica, &primary);

        drop(kpropd);
        std::fs::remove_file(replica.path("keytab")).unwrap();
        follow(&replica.kpropd(Kreplica, &primary).exits(1).err, &replica, &primary);
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        push().ok();
    });
}

#[test]
fn a_primary_with_no_keys_and_no_stash_is_set_up_by_following_doctor() {
    isolated(|| {
        let lab = lab();
        let primary = realm_on(&lab, "primary", "kreplica");
        let _kdc = primary.start_kdc("");
        follow_doctor("--keytab keytab --kadm5-acl kadm5.acl", &primary, &primary);
        std::fs::remove_file(primary.path("stash")).unwrap();
        follow_doctor("", &primary, &primary);

        let replica = lab.host("replica");
        replica.join(&primary, "db2", IPROP, "");
        std::fs::remove_file(primary.path("keytab")).unwrap();
        primary.kadmin("ktadd -norandkey host/localhost");
        let refusal = primary.kreplica(&format!("serve {}", primary.feeding_iprop())).exits(2);
        follow(&refusal.err, &primary, &primary);
        let _daemon = primary.serve(&primary.feeding_iprop());
        let _kpropd = replica.start_kpropd(Mit, &primary, "");
        converge(&primary, &replica);
    });
}

#[test]
fn the_acl_lines_that_doctor_gives_let_a_replica_follow() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", IPROP]);
        std::fs::write(primary.path("kadm5.acl"), "*/*@EXAMPLE.COM l\n").unwrap();
        std::fs::write(replica.path("kpropd.acl"), "host/localhost@EXAMPLE.COM aes128-cts\n")
            .unwrap();
        let _daemon = primary.serve(&primary.feeding_iprop());
        let said = replica.kreplica("doctor").exits(1).out;
        let lines: Vec<_> =
            said.split("add the line `").skip(1).map(|it| it.split('`').next()).collect();
        let [Some(pusher), Some(poller)] = lines[..] else { panic!("{said}") };
        rewrite(replica.path("kpropd.acl"), "\n", &format!("\n{pusher}\n"));
        rewrite(primary.path("kadm5.acl"), "*/*", &format!("{poller}\n*/*"));
        replica.kreplica("doctor").ok();
        replica.kpropd(Kreplica, &primary).arg("-t").ok();
        assert_same_data(&primary, &replica);
    });
}

#[test]
fn doctor_objects_to_a_proponly_kadmind_and_the_daemon_takes_its_place() {
    isolated(|| {
        let lab = lab();
        let (primary, hub, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        hub.kpropd(Kreplica, &primary).arg("-t").ok();
        let proponly = hub.mit("kadmind -nofork -proponly").start(&hub.path("proponly.log"));
        let proponly = proponly.listening(hub.iprop_port);
        let objections =
            || hub.kreplica("doctor").run().out.matches("`kadmind -proponly` (").count();
        assert_eq!(objections(), 1);
        let kpropd = hub.start_kpropd(Kreplica, &primary, "");
        kpropd.wait_for_log("ready");
        assert_eq!(objections(), 1);

        drop((proponly, kpropd));
        let leaf = lab.host("leaf");
        leaf.join(&primary, "db2", IPROP, "");
        let port = |host: &Host| format!("iprop_port = {}", host.iprop_port);
        rewrite(leaf.path("kdc.conf"), &port(&primary), &port(&hub));
        let _kpropd = hub.start_kpropd(Kreplica, &primary, &hub.feeding_iprop());
        let _leaf = leaf.start_kpropd(Mit, &hub, "");
        primary.kadmin("addprinc -nokey after");
        converge(&primary, &leaf);
        assert_eq!(objections(), 0);
    });
}

/// The `kreplica` command in backquotes that starts with `start`, ready to run on `host`.
#[track_caller]
fn advised(advice: &str, start: &str, host: &Host) -> Run {
    let mut quoted = advice.split('`').filter_map(|quoted| quoted.strip_prefix("kreplica "));
    let command = quoted.find(|command| command.starts_with(start));
    host.program(&host.binary).words(command.unwrap_or_else(|| panic!("no {start} in {advice}")))
}

/// A host whose `kdc.conf` names its store, so that a command needs no `-d`.
fn configured(lab: &Lab, name: &str) -> Host {
    let host = lab.host(name);
    host.configure(&host, "kreplica", "", "");
    host
}

/// Follows advice that ends in `kreplica serve --follow`, or that says to add that option.
#[track_caller]
fn start_following(serve: Run, host: &Host, upstream: &Host) -> Service {
    let has_option = serve.command.get_args().any(|argument| argument == "--follow");
    let options = upstream.upstream().replace("--follow", if has_option { "" } else { "--follow" });
    let serve = serve.words(&options).words(&format!("--tls ../tls/{}", host.name));
    serve.start(&host.path("serve.log")).once(|daemon| daemon.log().contains(" ready"))
}

#[test]
fn hosts_with_no_store_become_a_primary_and_its_replica() {
    let lab = lab();
    let primary = configured(&lab, "primary");
    let replica = lab.host("replica");
    replica.join(&primary, "kreplica", "", "");
    let advice = replica.kreplica("lockout list").exits(2).err;
    let _replica = start_following(advised(&advice, "serve", &replica), &replica, &primary);
    let advice = replica.mit("kdb5_util dump").exits(1).err;
    assert_has(&advised(&advice, "status", &replica).exits(1).out, "full resync");

    std::fs::copy(sample(), primary.path("FILE")).unwrap();
    let advice = primary.kreplica("policy list").refused("only on the primary").err;
    advised(&advice, "load", &primary).ok();
    assert!(primary.dump() == read(sample()));
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    replica.catch_up_with(&primary);
}

#[test]
fn the_advice_about_roles_swaps_them_and_warns_against_a_second_primary() {
    let lab = lab();
    let old = configured(&lab, "old");
    let new = configured(&lab, "new");
    old.load(sample());
    let daemons =
        [old.serve(&(old.feeding(&[&new]) + "--no-resync-ext")), new.serve(&old.upstream())];
    wait_for("the resync", || new.status()["full_resyncs"] == 1);
    drop(daemons);

    let advice = new.kreplica("serve").refused("only if this host is to take the primary's").err;
    let warning = advised(&advice, "promote", &new).ok().err;
    assert_eq!(lockout_of(&new, "bob")["max_failures"], 0);
    advised(&warning, "policy set", &new).words("forever --maxfailure 2").ok();
    assert_eq!(lockout_of(&new, "bob")["max_failures"], 2);
    let _new = new.serve(&new.feeding(&[&old]));

    let serve = old.kreplica(&format!("serve --tls ../tls/old {}", new.upstream()));
    let advice = serve.refused("only if another host is now the primary").err;
    let advice = advised(&advice, "demote", &old).ok().out;
    let _old = start_following(advised(&advice, "serve", &old), &old, &new);
    wait_for("the new policy", || old.status()["serial"] == new.status()["serial"]);
    assert_has(&advised(&warning, "verify", &old).ok().out, "policy timed differs");
    old.catch_up_with(&new);
    old.kreplica("policy delete forever").refused("make the change on the primary, new (");
    new.kreplica("policy delete forever").ok();
    old.catch_up_with(&new);
}

#[test]
fn verify_advises_a_daemon_only_on_a_replica() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = configured(&lab, "replica");
    primary.kreplica("verify").refused("run verify on a replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&primary.upstream());
    replica.catch_up_with(&primary);
    drop(daemon);

    let advice = replica.kreplica("verify").exits(2).err;
    assert_has(&advice, "--follow");
    let _replica = start_following(advised(&advice, "serve", &replica), &replica, &primary);
    replica.kreplica("verify").ok();
}

#[test]
fn force_is_advised_only_where_a_load_may_write() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let _daemons =
        [primary.serve(&primary.feeding(&[&replica])), replica.serve(&primary.upstream())];
    replica.catch_up_with(&primary);
    let few = primary.kreplica("dump - K/M@.* krbtgt/.* alice@.*").ok().bytes;
    for load in ["load -", "load --force -"] {
        let refusal = replica.kreplica(load).input(&few).refused("make the change on the primary");
        assert!(!refusal.err.contains("--force"), "{}", refusal.err);
    }
    primary.kreplica("load -").input(&few).refused("add --force");
    primary.kreplica("load --force -").input(&few).ok();
    assert!(primary.dump() == few);
    replica.catch_up_with(&primary);
}

#[test]
fn a_damaged_lock_file_is_made_afresh_once_every_program_has_stopped() {
    let lab = lab();
    let host = realm_on(&lab, "kdc", "kreplica");
    let before = host.dump();
    let kdc = host.start_kdc("");
    let lock_file = std::fs::File::options().write(true).open(host.path("principal.kreplica-lock"));
    std::io::Write::write_all(&mut lock_file.unwrap(), b"none").unwrap();
    host.kreplica("dump").refused("stop every program that has the store open");
    drop(kdc);
    assert!(host.dump() == before);
}

#[test]
fn the_page_on_replication_sets_up_a_primary_and_a_replica() {
    isolated(|| {
        const PAGE: &str = include_str!("../../docs/replication.md");
        let lab = lab();
        set_hosts(&lab, "127.0.0.1 kdc1.example.com\n");
        let mut hosts = ["kdc1", "kdc2"].map(|name| lab.host(name));
        hosts.iter_mut().for_each(|host| host.database = host.path("DB"));
        let [kdc1, kdc2] = &hosts;
        let start = |words: &str, host: &Host| {
            let script = shell(host, &block(PAGE, words, host));
            script.start(&host.path("serve.log")).once(|daemon| daemon.log().contains(" ready"))
        };
        std::fs::copy(sample(), kdc1.path("realm.dump")).unwrap();
        shell(kdc1, &block(PAGE, "kreplica certs", kdc1)).ok();
        for host in &hosts {
            let folder = format!("../kdc1/kreplica-ca/{}.example.com", host.name);
            shell(host, &format!("mkdir tls; cp -rp {folder} tls")).ok();
        }
        let _daemons = [start("--listen", kdc1), start("--follow", kdc2)];
        kdc2.catch_up_with(kdc1);
        // A relay needs a log of its own, so a replica may set the limit too.
        assert_has(&kdc2.kreplica("log --set-limit 1G").ok().out, "at most 1073741824 bytes");
        kdc1.kreplica("delete bob").ok();
        kdc2.catch_up_with(kdc1);
    });
}

#[test]
fn the_pages_on_lockout_lock_an_account_everywhere_and_release_it() {
    const LOCKOUT: &str = include_str!("../../docs/lockout.md");
    const SHARED: &str = include_str!("../../docs/shared-lockout.md");
    let lab = lab();
    let primary = lab.host("primary");
    let replica = lab.host("replica");
    primary.create_realm("kreplica", "", "");
    primary.kadmin("addprinc -pw pw alice");
    shell(&primary, &block(LOCKOUT, "policy set", &primary)).ok();
    let _primary = (primary.serve(&primary.feeding(&[&replica])), primary.start_kdc(""));
    let _replica = start_replica(&replica, &primary, &primary.upstream());
    let share = block(SHARED, "lockout share", &primary);
    shell(&replica, &share).refused("set it on the topmost kreplica host");
    shell(&primary, &share).ok();
    wait_for("the mode", || replica.status()["lockout_mode"] == "failures");

    primary.kreplica("dump unlocked alice@.*").ok();
    assert_eq!([(); 5].map(|()| replica.kinit("alice", "bad")), [Login::Wrong; 5]);
    wait_for("the lock", || lockout_of(&primary, "alice")["locked"] == true);
    // A load releases nothing, and for that case the page advises an unlock.
    primary.kreplica("load --update unlocked").ok();
    assert_eq!(primary.kinit("alice", "pw"), Login::Locked);
    advised(SHARED.rsplit_once("comes in a load").unwrap().1, "lockout", &primary)
        .arg("alice")
        .ok();
    wait_for("the release", || lockout_of(&replica, "alice")["locked"] == false);
    assert_eq!([&primary, &replica].map(|host| host.kinit("alice", "pw")), [Login::Ok; 2]);
}

#[test]
fn a_demoted_primarys_changes_are_read_and_applied_without_unlocking_anyone() {
    const PAGE: &str = include_str!("../../docs/failover.md");
    let lab = lab();
    let old = host_with_sample(&lab, "old");
    let new = configured(&lab, "new");
    let daemons = [old.serve(&old.feeding(&[&new])), new.serve(&old.upstream())];
    new.catch_up_with(&old);
    drop(daemons);
    old.edit("carol", |carol| carol.max_life = 77);
    new.kreplica("promote").ok();
    new.edit("carol", |carol| carol.counters.fail_auth_count = 9);

    let said = old.kreplica("demote").ok().out;
    let saved = said.split_whitespace().find(|word| word.ends_with(".dump")).unwrap();
    std::fs::copy(saved, new.path("saved.dump")).unwrap();
    let shown = shell(&new, &block(PAGE, "convert", &new)).ok().out;
    assert_has(&shown, "carol@EXAMPLE.COM");
    shell(&new, &block(PAGE, "load --update", &new)).ok();
    let carol = new.principal("carol").unwrap();
    assert_eq!((carol.max_life, carol.counters.fail_auth_count), (77, 9));
}

#[test]
fn a_replay_cache_that_is_refused_works_again_once_the_advice_is_followed() {
    let lab = lab();
    let store = |time: u32| {
        let request = format!("--client a@A --server b@A --time {time} --usec 1 --now {time}");
        lab.kreplica("rcache store cache").words(&request).env("KRB5_CONFIG", "/dev/null")
    };
    let chmod = |mode: &str| Run::new("chmod").arg(mode).arg(lab.path("cache")).ok();
    store(1_700_000_000).ok();
    chmod("666");
    store(1_700_000_000).refused("give it mode 600");
    chmod("600");
    assert_eq!(store(1_700_000_000).exits(1).out, "replay\n");

    std::fs::write(lab.path("cache"), "overwritten").unwrap();
    let expunge = || lab.kreplica("rcache expunge cache --now 1700000000");
    expunge().refused("give --format");
    expunge().words("--format version1").env("KRB5_CONFIG", "/dev/null").exits(1);
    assert_eq!(read(lab.path("cache.damaged")), b"overwritten");
    assert_eq!(store(1_700_000_000).exits(1).out, "refused\n");
    store(1_700_000_601).ok();
}
