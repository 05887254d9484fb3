//! An etcd that is away, that has lost its data, or that wants certificates.

use super::*;

#[test]
fn with_all_of_etcd_down_writes_go_on_and_a_member_can_restart() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    cluster.etcd.kill();
    wait_for("the outage to show", || cluster.status(0)["etcd"]["state"] == "unreachable");
    cluster.start(2);
    // This outlasts the lease.
    pass_seconds(3);
    cluster.hosts.iter().for_each(|host| drop(add(host, &host.name).ok()));
    cluster.hosts[1].kreplica("cluster switch c").refused("etcd cannot be reached");
    cluster.hosts[1].kreplica("cluster status").exits(1);

    cluster.etcd.start();
    wait_for("etcd", || cluster.status(0)["etcd"]["state"] == "ok");
    assert_equal(&cluster);
}

#[test]
fn with_etcds_data_erased_no_member_takes_over() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    cluster.kill(2);
    add(&cluster.hosts[0], "confirmed").ok();
    cluster.etcd.erase();
    wait_for("the loss to show", || cluster.status(0)["etcd"]["state"] == "outdated");
    add(&cluster.hosts[1], "meanwhile").ok();
    cluster.hosts[1].kreplica("cluster init").refused("a is still the primary");
    cluster.hosts[0].kreplica("cluster init").ok();
    assert_eq!(cluster.settle(), 0);

    cluster.kill(0);
    cluster.kill(1);
    cluster.etcd.erase();
    cluster.start(2);
    assert_has(&add(&cluster.hosts[2], "refused").exits(1).err, "etcd elects none");
    cluster.hosts[2].kreplica("cluster init").refused("`kreplica cluster force-primary`");
    assert_eq!(cluster.hosts[2].status()["role"], "replica");
    cluster.start(1);
    cluster.hosts[1].kreplica("cluster force-primary").ok();
    cluster.start(0);
    assert_equal(&cluster);
    assert!(cluster.hosts[2].principal("meanwhile").is_some());
}

#[test]
fn etcd_is_reached_over_tls_at_the_first_endpoint_that_answers() {
    let lab = lab();
    let mut cluster = members(&lab, "");
    lab.kreplica("certs etcd-tls 127.0.0.1 client").ok();
    let file = |name: &str| lab.path("etcd-tls").join(name).display().to_string();
    let url = format!("https://127.0.0.1:{}", cluster.etcd.port);
    let [ca, certificate, key] = ["ca.pem", "127.0.0.1/cert.pem", "127.0.0.1/key.pem"].map(file);
    cluster.etcd.kill();
    let security = format!(
        "--cert-file {certificate} --key-file {key} --client-cert-auth --trusted-ca-file {ca}"
    );
    cluster.etcd.start_with(&url, &security);

    let host = &cluster.hosts[0];
    let dead = format!("https://127.0.0.1:{}", free_port());
    let options = format!("{} --etcd {dead} {url} --etcd-ca {ca}", cluster.member_options(0));
    let anonymous = host.serve(&options);
    anonymous.wait_for_log("TLS failed");
    drop(anonymous);
    let [certificate, key] = ["client/cert.pem", "client/key.pem"].map(file);
    let _daemon = host.serve(&format!("{options} --etcd-cert {certificate} --etcd-key {key}"));
    assert_has(&host.kreplica("cluster init").ok().out, &format!("answers at {url}"));
    add(host, "confirmed").ok();
}

#[test]
fn a_primary_corrects_a_record_that_etcd_has_taken_back() {
    let lab = lab();
    let mut cluster = cluster(&lab);
    let record = |cluster: &Cluster| {
        cluster.etcd.etcdctl("get --print-value-only /kreplica/test/state").ok().out
    };
    let with_all = record(&cluster);
    cluster.kill(2);
    cluster.settle();
    let without_one = record(&cluster);
    cluster.etcd.etcdctl("put /kreplica/test/state").arg(with_all.trim()).ok();
    wait_for("the correction", || record(&cluster) == without_one);
}
