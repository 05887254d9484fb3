//! Runs the commands of `docs/install.md` and `docs/mit.md`, as they are printed there.

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::*;

const INSTALL: &str = include_str!("../../docs/install.md");
const MIT: &str = include_str!("../../docs/mit.md");

/// The page's shell block that has `words`, for this host's folder, and without `systemctl`.
#[track_caller]
pub fn block(page: &str, words: &str, host: &Host) -> String {
    let mut blocks = page.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let lines = blocks.find(|block| block.contains(words)).unwrap().lines().map(str::trim_start);
    let text = lines.filter(|line| !line.starts_with("systemctl")).collect::<Vec<_>>().join("\n");
    let folder = format!("{}/", host.folder.display());
    let text = text.replace("/etc/krb5.keytab", "keytab").replace("0.0.0.0", "127.0.0.1");
    ["/etc/kreplica/", "/etc/krb5kdc/", "/root/", "/usr/local/"]
        .iter()
        .fold(text, |text, system| text.replace(system, &folder))
}

pub fn shell(host: &Host, script: &str) -> Run {
    let path = format!("{}:{}:/usr/sbin", host.binary.parent().unwrap().display(), env!("PATH"));
    host.mit("sh -ec").arg(script).env("PATH", path)
}

fn move_to_store(host: &Host) {
    host.mit("kdb5_util dump realm.dump").ok();
    host.kreplica("load realm.dump").ok();
    rewrite(host.path("kdc.conf"), "db2", "kreplica");
}

#[test]
fn a_stock_realm_becomes_a_primary_and_a_replica() {
    isolated(|| {
        let lab = lab();
        set_hosts(&lab, "127.0.0.1 kdc1.example.com kdc2.example.com\n");
        let kdc1 = realm_on(&lab, "kdc1", "db2");
        let kdc2 = lab.host("kdc2");
        kdc2.join(&kdc1, "kreplica", "", "");
        let service = |host: &Host| {
            shell(host, "exec kreplica serve --config serve.conf").start(&host.path("serve.log"))
        };
        let copy = || shell(&kdc2, "mkdir -p tls; cp -rp ../kdc1/tls/kdc2.example.com tls").ok();

        shell(&kdc1, &block(INSTALL, "kreplica load", &kdc1)).ok();
        rewrite(kdc1.path("kdc.conf"), "db2", "kreplica");
        let _primary = service(&kdc1);
        copy();
        let script = block(INSTALL, "follow =", &kdc2);
        let (settings, wait) = script.split_at(script.find("until").unwrap());
        shell(&kdc2, settings).ok();
        let replica = service(&kdc2);
        assert!(shell(&kdc2, wait).start(&kdc2.path("wait.log")).wait().success());
        let _kdc = kdc2.start_kdc("");
        assert_eq!(kdc2.kinit("alice", "pw"), Login::Ok);

        shell(&kdc1, &block(INSTALL, "--renew", &kdc1)).ok();
        copy();
        replica.signal("HUP");
        replica.wait_for_log("reloaded the certificates");
        assert_eq!(kdc2.status()["healthy"], true);

        let build = block(INSTALL, "kreplica manuals", &kdc1);
        shell(&kdc1, build.lines().last().unwrap()).ok();
        assert!(kdc1.path("share/man/man1/kreplica.1").exists());
    });
}

#[test]
fn the_primary_moves_last_and_strands_no_replica_that_asks_its_own_kdc_first() {
    isolated(|| {
        let lab = lab();
        set_hosts(&lab, "127.0.0.1 kdc1.example.com\n");
        let (kdc1, stock, kdc) = pair(&lab, ["db2"; 2], [IPROP; 2]);
        for host in [&kdc1, &stock] {
            rewrite(host.path("kdc.conf"), &format!("{}\n", kdc1.iprop_port), "2121\n");
            rewrite(
                host.path("krb5.conf"),
                "admin_server = localhost",
                "admin_server = kdc1.example.com",
            );
        }
        kdc1.kadmin("addprinc -randkey kiprop/kdc1.example.com");
        let kadmind = kdc1.start_kadmind();
        let _kpropd = stock.start_kpropd(Mit, &kdc1, "");
        converge(&kdc1, &stock);
        let _stock_kdc = stock.start_kdc("");
        let own_first = format!(" kdc = 127.0.0.1:{}\n  kdc = ", stock.kdc_port);
        rewrite(stock.path("krb5.conf"), " kdc = ", &own_first);

        drop((kadmind, kdc));
        move_to_store(&kdc1);
        rewrite(kdc1.path("kdc.conf"), IPROP, "");
        shell(&kdc1, &block(MIT, "kiprop/kdc1", &kdc1)).ok();
        shell(&kdc1, "kreplica certs tls kdc1.example.com").ok();
        let serve = format!(
            "exec {} --kprop-port {}",
            block(MIT, "--iprop-listen", &kdc1).trim_end(),
            kdc1.kprop_port
        );
        let _daemon = shell(&kdc1, &serve).start(&kdc1.path("serve.log"));
        let _kdc = kdc1.start_kdc("");
        kdc1.kadmin("addprinc -nokey after");
        converge(&kdc1, &stock);
    });
}

#[test]
fn a_stock_replica_moves_to_kreplica_with_a_key_from_the_primary() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2"; 2], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        let stock = replica.start_kpropd(Mit, &primary, "");
        converge(&primary, &replica);
        drop(stock);
        wait_for("the port", || !is_listening(primary.kprop_port));

        primary.kadmin("ktadd host/localhost");
        shell(
            &primary,
            &block(MIT, "-k new.keytab", &primary).replace("kdc2.example.com", "localhost"),
        )
        .ok();
        std::fs::rename(primary.path("new.keytab"), replica.path("new.keytab")).unwrap();
        shell(&replica, &block(MIT, "ktutil", &replica)).ok();

        move_to_store(&replica);
        let _kpropd = replica.start_kpropd(Kreplica, &primary, "");
        wait_for("good health", || shell(&replica, "kreplica status").run().code == Some(0));
        converge(&primary, &replica);
        shell(&replica, "kreplica doctor").ok();
    });
}

#[test]
fn resetting_a_stock_primarys_log_brings_an_expiry_that_it_did_not_log() {
    isolated(|| {
        let lab = lab();
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [IPROP; 2]);
        let _kadmind = primary.start_kadmind();
        let poll = || replica.kpropd(Kreplica, &primary).arg("-t").ok();
        poll();
        primary.kadmin("modprinc -expire 2040-01-01 alice");
        poll();
        assert!(shared_data(&replica) != shared_data(&primary));

        let refusal = primary.tool(Kreplica, "kproplog").arg("-R").exits(1);
        assert_has(&refusal.err, "the stock kproplog -R");
        primary.tool(Mit, "kproplog").arg("-R").ok();
        poll();
        assert!(shared_data(&replica) == shared_data(&primary));
    });
}
