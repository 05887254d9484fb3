//! What status calls a problem, on each kind of link, and that its advice ends the problem.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

/// Waits for a problem or a warning with this code, and gives its text.
#[track_caller]
pub fn wait_for_code(host: &Host, kind: &str, code: &str) -> String {
    let mut text = None;
    wait_for(code, || {
        let status = host.status();
        let codes = status[format!("{kind}_codes")].as_array();
        let index = codes.and_then(|codes| codes.iter().position(|it| it == code));
        text = index.map(|index| status[format!("{kind}s")][index].as_str().unwrap().to_owned());
        text.is_some()
    });
    text.unwrap()
}

#[track_caller]
pub fn wait_for_health(host: &Host) {
    wait_for("good health", || host.status()["healthy"] == true);
}

#[track_caller]
pub fn edit_file(host: &Host, file: &str, old: &str, new: &str) {
    let text = fs::read_to_string(host.path(file)).unwrap();
    assert_has(&text, old);
    // A daemon that reads the file meanwhile must not find it empty.
    fs::write(host.path("edited"), text.replace(old, new)).unwrap();
    fs::rename(host.path("edited"), host.path(file)).unwrap();
}

fn push(primary: &Host) -> Run {
    primary.mit("kdb5_util dump out").ok();
    primary.kprop(Mit, "out", primary.kprop_port)
}

/// How often a replica has logged in to poll.
fn logins(primary: &Host) -> usize {
    primary.krb5_log().lines().filter(|it| it.contains("ISSUE") && it.contains("kiprop/")).count()
}

#[test]
fn a_replica_that_waits_for_pushes_is_judged_by_the_last_one() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for_code(&replica, "problem", "no-data");
        push(&primary).ok();
        assert_has(&replica.kreplica("status").ok().out, "waiting for pushes, last push ");
        let upstream = replica.status()["upstream"].clone();
        assert_eq!(upstream["connected"], false);
        assert!(upstream["last_push"].is_u64());

        drop(kpropd);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "--max-push-age 1s");
        assert_has(&wait_for_code(&replica, "problem", "push-overdue"), "--max-push-age");
        drop(kpropd);
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "--max-push-age 1h");
        wait_for_health(&replica);
        assert_eq!(replica.status()["upstream"]["last_push"], upstream["last_push"]);
    });
}

#[test]
fn a_refused_push_is_a_problem_only_if_its_sender_has_authenticated() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        push(&primary).ok();

        edit_file(&replica, "kpropd.acl", "localhost", "other");
        push(&primary).exits(1);
        assert_has(&wait_for_code(&replica, "problem", "push-refused"), "kpropd.acl");
        kpropd.wait_for_log("refused kprop");
        drop(kpropd);
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for_code(&replica, "problem", "push-refused");
        edit_file(&replica, "kpropd.acl", "other", "localhost");
        push(&primary).ok();
        replica.kreplica("status").ok();

        primary.kadmin("ktadd host/localhost");
        push(&primary).exits(1);
        wait_for_code(&replica, "warning", "peer-refused");
        replica.kreplica("status").ok();
        fs::copy(primary.path("keytab"), replica.path("keytab")).unwrap();
        push(&primary).ok();
        wait_for("the warning to end", || replica.status()["warnings"] == serde_json::json!([]));

        fs::remove_file(replica.path("kpropd.acl")).unwrap();
        assert_has(&wait_for_code(&replica, "problem", "acl-unusable"), "kpropd.acl");
    });
}

#[test]
fn a_replica_of_a_relay_that_gets_no_pushes_is_not_healthy() {
    isolated(|| {
        let lab = lab();
        let (primary, relay, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let leaf = lab.host("leaf");
        let options = format!("--max-push-age 1s --tls ../tls/replica {}", relay.feeding(&[&leaf]));
        let _kpropd = relay.start_kpropd(Kreplica, &primary, &options);
        push(&primary).ok();
        wait_for_code(&relay, "problem", "push-overdue");
        let _leaf = leaf.serve(&relay.upstream());
        wait_for_code(&leaf, "problem", "upstream-stale");
    });
}

#[test]
fn under_inetd_no_daemon_is_expected_between_pushes() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let inetd = TcpListener::bind(("127.0.0.1", primary.kprop_port)).unwrap();
        let push_once = |options| {
            let mut kprop = push(&primary).start(&primary.path("kprop.log"));
            let mut kpropd = replica.tool(Kreplica, "kpropd").words(options);
            kpropd.command.stdin(OwnedFd::from(inetd.accept().unwrap().0));
            assert!(kpropd.spawn().wait().unwrap().success() && kprop.wait().success());
        };
        push_once("");
        assert_has(&replica.kreplica("status").ok().out, "last push ");
        push_once("--max-push-age 1s");
        wait_for_code(&replica, "problem", "push-overdue");
    });
}

#[test]
fn kpropd_makes_a_store_read_only_only_with_the_first_push_that_it_loads() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        primary.mit("kdb5_util dump out").ok();
        let own = fs::read_to_string(primary.path("out")).unwrap();
        fs::write(primary.path("other"), own.replace("EXAMPLE.COM", "EXAMPLE.ORG")).unwrap();
        fs::write(primary.path("other.dump_ok"), "").unwrap();
        let refuse = || primary.kprop(Mit, "other", primary.kprop_port).exits(1);

        refuse();
        kpropd.wait_for_log("is it of a realm other than EXAMPLE.COM");
        replica.load(primary.path("out"));
        refuse();
        replica.kadmin("addprinc -nokey local");
        assert_eq!(replica.status()["role"], "standalone");
        wait_for_code(&replica, "problem", "push-overdue");

        push(&primary).ok();
        replica.kreplica("delete alice").refused("read-only replica");
        replica.kreplica("status").ok();

        drop(kpropd);
        replica.kreplica("promote").ok();
        assert_has(&replica.kpropd(Kreplica, &primary).exits(1).err, "this store is a primary");
    });
}

#[test]
fn a_resync_that_never_comes_is_a_problem_at_both_ends() {
    isolated(|| {
        let lab = lab();
        let settings = format!("{IPROP}\n iprop_resync_timeout = 2s");
        let (primary, replica, _kdc) = pair(&lab, ["kreplica"; 2], ["", &settings]);
        let daemon = primary.serve(&primary.feeding_iprop());
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for_health(&replica);

        drop(daemon);
        let closed_port = format!("--kprop-port {}", free_port());
        let daemon = primary.serve(&(primary.feeding_iprop() + &closed_port));
        primary.kadmin("modpol -maxfailure 2 three");
        wait_for_code(&primary, "problem", "replica-resync-failed");
        wait_for_code(&replica, "problem", "resync-overdue");

        drop(daemon);
        let _daemon = primary.serve(&primary.feeding_iprop());
        converge(&primary, &replica);
        wait_for_health(&replica);
        wait_for_health(&primary);
    });
}

#[test]
fn a_typo_in_the_acl_is_a_problem_and_a_stock_replica_waits_for_its_correction() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica", "db2"], ["", IPROP]);
        let _daemon = primary.serve(&primary.feeding_iprop());
        let kpropd = replica.start_kpropd(Mit, &primary, "");
        converge(&primary, &replica);
        let before = logins(&primary);
        assert!(before > 0);

        edit_file(&primary, "kadm5.acl", " *\n", " ciq\n");
        assert_has(&wait_for_code(&primary, "problem", "acl-unusable"), "kadm5.acl:1");
        kpropd.wait_for_log("primary busy");
        edit_file(&primary, "kadm5.acl", " ciq\n", " *\n");
        primary.kadmin("addprinc -nokey later");
        converge(&primary, &replica);
        assert_eq!(logins(&primary), before);
        primary.kreplica("status").ok();

        drop(kpropd);
        let advice = wait_for_code(&primary, "problem", "replica-disconnected");
        assert_has(&advice, "take `p` from it");
        edit_file(&primary, "kadm5.acl", " p\n", " i\n");
        primary.kreplica("status").ok();
    });
}

#[test]
fn the_end_of_a_stock_replicas_ticket_raises_no_alarm() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["kreplica", "db2"], ["", IPROP]);
        primary.kadmin("modprinc -maxlife 2s kiprop/localhost");
        edit_file(&replica, "kdc.conf", "poll = 1s", "poll = 8s");
        edit_file(&primary, "krb5.conf", "rdns = false", "rdns = false\n clockskew = 1");
        let _daemon = primary.serve(&primary.feeding_iprop());
        let _kpropd = replica.start_kpropd(Mit, &primary, "");
        converge(&primary, &replica);
        let before = logins(&primary);
        wait_for("a new ticket", || {
            assert_has(&primary.kreplica("status").ok().out, "@EXAMPLE.COM: connected");
            logins(&primary) > before
        });
    });
}

#[test]
fn a_replica_that_moves_to_the_native_link_leaves_no_alarm_behind() {
    isolated(|| {
        let lab = lab();
        let primary = realm_on(&lab, "primary", "kreplica");
        let replica = lab.host("localhost");
        primary.add_service_keys();
        replica.join(&primary, "kreplica", IPROP, "");
        let _kdc = primary.start_kdc("");
        let _daemon = primary.serve(&(primary.feeding_iprop() + &primary.feeding(&[&replica])));
        let kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for_health(&replica);
        drop(kpropd);
        wait_for_code(&primary, "problem", "replica-disconnected");

        let _follower = replica.serve(&primary.upstream());
        wait_for_health(&replica);
        wait_for_health(&primary);
        assert_eq!(primary.status()["replicas"].as_array().unwrap().len(), 1);
        assert!(replica.status()["upstream"]["last_push"].is_null());
    });
}

#[test]
fn moving_the_primary_to_kreplica_raises_no_alarm_on_a_relay_or_below_it() {
    isolated(|| {
        let lab = lab();
        let (primary, relay, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let leaf = lab.host("leaf");
        let feeding = relay.feeding(&[&leaf]);
        let kpropd =
            relay.start_kpropd(Kreplica, &primary, &format!("--tls ../tls/replica {feeding}"));
        push(&primary).ok();
        let _leaf = leaf.serve(&relay.upstream());
        wait_for_health(&leaf);
        primary.kadmin("addprinc -nokey before");
        push(&primary).ok();
        leaf.catch_up_with(&relay);

        drop(kpropd);
        primary.load(primary.path("out"));
        edit_file(&primary, "kdc.conf", "= db2", "= kreplica");
        primary.kreplica("delete alice").ok();
        let _relay = relay.serve(&(primary.upstream() + &feeding));
        let _primary = primary.serve(&primary.feeding(&[&relay]));
        leaf.catch_up_with(&primary);
        for host in [&leaf, &relay, &primary] {
            wait_for_health(host);
        }
    });
}

#[test]
fn kadmind_proponly_on_a_replica_is_a_problem_until_the_daemon_feeds_in_its_place() {
    isolated(|| {
        let lab = lab();
        let (primary, hub, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        let kpropd = hub.start_kpropd(Kreplica, &primary, "");
        wait_for_health(&hub);
        let proponly = hub.mit("kadmind -nofork -proponly").start(&hub.path("kadmind.out"));
        assert_has(&wait_for_code(&hub, "problem", "proponly-kadmind"), "--iprop-listen");

        drop((proponly, kpropd));
        let _kpropd = hub.start_kpropd(Kreplica, &primary, &hub.feeding_iprop());
        let leaf = lab.host("leaf");
        leaf.join(&hub, "db2", IPROP, "");
        fs::copy(primary.path("krb5.conf"), leaf.path("krb5.conf")).unwrap();
        let _leaf_kpropd = leaf.start_kpropd(Mit, &hub, "");
        primary.kadmin("addprinc -nokey later");
        converge(&primary, &leaf);
        wait_for_health(&hub);
    });
}

#[test]
fn no_host_is_healthy_without_the_krbtgt_or_the_master_key() {
    let lab = lab();
    let primary = realm_on(&lab, "primary", "kreplica");
    let replica = lab.host("replica");
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let _replica = replica.serve(&primary.upstream());
    for name in ["krbtgt/EXAMPLE.COM@EXAMPLE.COM", "K/M@EXAMPLE.COM"] {
        let store = kreplica_store::Store::open(&primary.database).unwrap();
        let mut transaction = store.begin(kreplica_store::Author::Local).unwrap();
        transaction.delete(&kreplica_iprop::Name::Principal(name.parse().unwrap())).unwrap();
        transaction.commit().unwrap();
        for host in [&primary, &replica] {
            let problem = wait_for_code(host, "problem", "principal-missing");
            assert_has(&problem, name);
            assert_has(&problem, &format!("`kreplica undelete {name}`"));
        }
        primary.kreplica("undelete").arg(name).ok();
        wait_for_health(&replica);
        wait_for_health(&primary);
    }
}

#[test]
fn a_master_key_of_another_name_is_no_problem() {
    let lab = lab();
    let host = lab.host("primary");
    host.create_realm("kreplica", "master_key_name = master/key", "");
    assert!(host.principal("master/key").is_some() && host.principal("K/M").is_none());
    host.kreplica("status").ok();
    edit_file(&host, "kdc.conf", "master_key_name = master/key", "");
    assert_has(&wait_for_code(&host, "problem", "principal-missing"), "master_key_name");
}

#[test]
fn an_events_file_that_cannot_be_opened_is_a_problem_on_any_host() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    primary.kreplica("lockout share locks").ok();
    let _primary = primary.serve(&primary.feeding(&[&replica]));
    let _replica = replica.serve(&primary.upstream());
    wait_for("the mode", || replica.status()["lockout_mode"] == "locks");
    for host in [&primary, &replica] {
        let events = host.path("principal.kreplica-lockout");
        // The daemon makes the file again if it is quick enough.
        wait_for("a folder in the file's place", || {
            let _ = fs::remove_file(&events);
            fs::create_dir(&events).is_ok()
        });
        wait_for_code(host, "problem", "lockout-not-shared");
        wait_for_problem(&primary, "lockout is not being shared");
        fs::remove_dir(&events).unwrap();
        wait_for_health(&replica);
        wait_for_health(&primary);
    }
}

#[test]
fn a_replica_whose_upstream_never_answers_is_not_healthy() {
    let lab = lab();
    let primary = lab.host("primary");
    let replica = host_with_sample(&lab, "replica");
    let _silent = TcpListener::bind(("127.0.0.1", primary.port)).unwrap();
    let _daemon = replica.serve(&primary.upstream());
    assert_eq!(replica.status()["problem_codes"], serde_json::json!(["not-in-step"]));
}

#[test]
fn a_replicas_certificate_is_renewed_as_the_primarys_status_advises() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let replica = lab.host("replica");
    let copy_folder = || {
        fs::create_dir_all(replica.path("tls")).unwrap();
        for file in lab.path("tls/replica").read_dir().unwrap().map(Result::unwrap) {
            fs::copy(file.path(), replica.path("tls").join(file.file_name())).unwrap();
        }
    };
    lab.kreplica("certs --renew --days 2 tls replica").ok();
    copy_folder();
    let upstream = primary.serve(&primary.feeding(&[&replica]));
    let daemon = replica.serve(&(primary.upstream() + "--tls tls"));
    let advice = wait_for_code(&primary, "problem", "replica-reports");
    assert_has(&advice, "on the host that has the CA");
    assert_has(&advice, "over the --tls folder on replica and send that daemon SIGHUP");

    let command = advice.split('`').nth(1).unwrap().strip_prefix("kreplica ").unwrap();
    lab.kreplica(&command.replace("DIR", "tls")).ok();
    copy_folder();
    daemon.signal("HUP");
    wait_for_health(&replica);
    drop(upstream);
    let _upstream = primary.serve(&primary.feeding(&[&replica]));
    wait_for_health(&primary);
}

#[test]
fn a_flood_of_bad_connections_neither_fills_the_log_nor_harms_health() {
    let lab = lab();
    let primary = host_with_sample(&lab, "primary");
    let daemon = primary.serve(&primary.feeding(&[&lab.host("replica")]));
    for _ in 0..200 {
        let mut socket = TcpStream::connect(("127.0.0.1", primary.port)).unwrap();
        socket.write_all(b"this is not TLS\n").unwrap();
        // The daemon may reset the connection. Either way it has dealt with it.
        let _ = std::io::copy(&mut socket, &mut std::io::sink());
    }
    primary.kreplica("status").ok();
    assert!((1..=11).contains(&daemon.log().matches("TLS failed").count()), "{}", daemon.log());
}
