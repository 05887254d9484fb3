//! Runs the commands of `docs/install.md`, `docs/kdc.md` and `docs/mit.md`, as they are printed there.

use kreplica_testbed::Maker::{Kreplica, Mit};
use kreplica_testbed::*;

use crate::admin::{INSTALL, Site};
use crate::*;

const MIT: &str = include_str!("../../docs/mit.md");
const KDC: &str = include_str!("../../docs/kdc.md");

/// The page's shell block that has `words`, for this host's folder, and without `systemctl`.
#[track_caller]
pub fn block(page: &str, words: &str, host: &Host) -> String {
    let text = block_with_services(page, words, host);
    text.lines().filter(|line| !line.starts_with("systemctl")).collect::<Vec<_>>().join("\n")
}

/// The page's shell block that has `words`, for this host's folder. `scp` copies to the folder of
/// the lab's host of that name.
#[track_caller]
pub fn block_with_services(page: &str, words: &str, host: &Host) -> String {
    let mut blocks = page.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let lines = blocks.find(|block| block.contains(words)).unwrap().lines().map(str::trim_start);
    let mut text = lines.collect::<Vec<_>>().join("\n");
    for (system, lab) in [
        ("/etc/krb5.keytab", "keytab"),
        ("0.0.0.0", "127.0.0.1"),
        ("scp ", "cp "),
        ("root@", "../"),
        (".example.com:/etc/kreplica/", "/"),
        (".example.com:/etc/krb5kdc/", "/"),
    ] {
        text = text.replace(system, lab);
    }
    let folder = format!("{}/", host.folder.display());
    ["/etc/kreplica/", "/etc/krb5kdc/", "/root/", "/usr/local/"]
        .iter()
        .fold(text, |text, system| text.replace(system, &folder))
}

pub fn shell(host: &Host, script: &str) -> Run {
    let path = format!("{}:{}:/usr/sbin", host.binary.parent().unwrap().display(), env!("PATH"));
    host.mit("sh -ec").arg(script).env("PATH", path)
}

fn move_to_store(page: &str, host: &Host) {
    shell(host, &block(page, "kreplica load", host)).ok();
    rewrite(host.path("kdc.conf"), "db2", "kreplica");
}

#[test]
fn a_stock_realm_becomes_a_primary_and_two_replicas() {
    isolated(|| {
        let lab = lab();
        let mut site = Site::install(&lab);
        site.add_kdc3();
        let Site { mut workstation, kdc1, mut kdc2, kdc3 } = site;
        for kdc in [&kdc1, &kdc2, &kdc3] {
            assert_eq!(kdc.host.kinit("alice", "pw"), Login::Ok);
            assert_eq!(shell(&kdc.host, "find . -name ca.key").ok().out, "");
        }

        let certificate = kdc2.host.path("tls/kdc2.example.com/cert.pem");
        let old = read(&certificate);
        workstation.follow(INSTALL, "--renew");
        assert!(read(&certificate) != old);
        kdc2.systemctl("reload kreplica");
        assert_eq!(kdc2.host.status()["healthy"], true);

        let build = block(INSTALL, "kreplica manuals", &kdc1.host);
        shell(&kdc1.host, build.lines().last().unwrap()).ok();
        assert!(kdc1.host.path("share/man/man1/kreplica.1").exists());
    });
}

#[test]
fn a_primary_moves_back_to_db2_with_its_later_changes() {
    isolated(|| {
        let lab = lab();
        let Site { mut kdc1, .. } = Site::install(&lab);
        kdc1.host.kadmin("addprinc -pw pw later");
        kdc1.follow(KDC, "kreplica dump");
        rewrite(kdc1.host.path("kdc.conf"), "db_library = kreplica", "");
        kdc1.follow(KDC, "kdb5_util load");
        assert_eq!(kdc1.host.kinit("later", "pw"), Login::Ok);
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
        move_to_store(KDC, &kdc1);
        rewrite(kdc1.path("kdc.conf"), IPROP, "");
        shell(&kdc1, &block(MIT, "kiprop/kdc1", &kdc1)).ok();
        shell(&kdc1, "kreplica certs tls kdc1.example.com").ok();
        shell(&kdc1, &block(MIT, "iprop-listen =", &kdc1)).ok();
        let serve =
            format!("exec kreplica serve --config serve.conf --kprop-port {}", kdc1.kprop_port);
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

        move_to_store(MIT, &replica);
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
