//! `invite` and `join`.

use super::*;
use crate::admin::INSTALL;
use crate::manual::{block, shell};

#[test]
fn three_commands_give_a_replica_whose_kdc_answers() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    let type_in = |machine: &Machine, page: &str, words: &str, more: &str| {
        let lines = block(page, words, machine);
        let line = lines.lines().find(|line| line.contains(words)).unwrap();
        let line = line.split('#').next().unwrap().replace("TOKEN", "$TOKEN");
        let script = format!("PATH=$PWD/units:$PATH; {line} --config $PWD/serve.conf {more}");
        shell(machine, &script)
    };
    let readme = include_str!("../../../README.md");
    for command in
        ["kreplica init", "kreplica invite --with-stash kdc2.example.com", "kreplica join"]
    {
        assert_has(INSTALL, command);
    }
    let listen = format!("--yes --listen 127.0.0.1:{}", kdc1.port);
    type_in(&kdc1, readme, "kreplica init", &listen).ok();
    let daemon = kdc1.text("units/kreplica.pid");
    let token = type_in(&kdc1, readme, "kreplica invite", "").ok().out;
    assert_eq!(token.split_whitespace().count(), 1);
    let joined = type_in(&kdc2, readme, "kreplica join", "--yes").env("TOKEN", token.trim()).ok();

    assert_eq!(kdc2.kinit("alice", "pw"), Login::Ok);
    assert_eq!(kdc2.units(), ["kreplica", KDC]);
    assert_eq!(kdc1.text("units/kreplica.pid"), daemon);
    kdc1.kadmin("addprinc -pw pw later");
    kdc2.catch_up_with(&kdc1);
    for host in [&kdc1, &kdc2] {
        wait_for("good health", || host.status()["healthy"] == true);
    }
    let key = kdc2.text("tls/kdc2.example.com/key.pem");
    for secret in [token.trim(), key.lines().nth(1).unwrap()] {
        assert!(!joined.out.contains(secret) && !joined.err.contains(secret));
        kdc1.mit("grep -rF -e").arg(secret).arg(".").exits(1);
    }
    assert_eq!(kdc2.mit("find tls stash -type f -perm /077").ok().out, "");
    assert_eq!(kdc2.mit("ls -A tls").ok().out, "kdc2.example.com\n");

    for action in ["stop", "start"] {
        kdc1.systemctl(action, "kreplica");
    }
    kdc1.kadmin("addprinc -pw pw after-restart");
    kdc2.catch_up_with(&kdc1);
    assert_has(&kdc2.undo().out, "no change reaches this KDC");
    assert_eq!(kdc2.units(), [KDC]);
    assert_eq!(kdc2.kinit("after-restart", "pw"), Login::Ok);
}

#[test]
fn the_stash_stays_behind_unless_it_is_asked_for() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    rewrite(kdc1.path("kdc.conf"), "  acl_file", "  max_life = 2h\n  acl_file");
    kdc1.init().ok();
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    let said = kdc2.join_with(&kdc1.invite("kdc2.example.com")).exits(1).out;
    assert!(!kdc2.path("stash").exists());
    assert_eq!(kdc2.units(), ["kreplica", "krb5-kdc (stopped)"]);
    assert_has(&said, "max_life is not set here, but `2h`");

    let stash = kdc2.path("stash").display().to_string();
    let advice = said.lines().filter(|line| line.starts_with("  s")).collect::<Vec<_>>().join("\n");
    let advice =
        advice.replace(&format!("scp -p root@kdc1.example.com:{stash}"), "cp ../kdc1/stash");
    shell(&kdc2, &format!("PATH=$PWD/units:$PATH\n{advice}")).ok();
    kdc2.wait_for_ports();
    assert_eq!(kdc2.kinit("alice", "pw"), Login::Ok);
}

#[test]
fn a_host_with_a_realm_of_its_own_keeps_that_data_and_its_stash_file() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    kdc2.mit("kdb5_util create -s -P other").ok();
    kdc2.kadmin("addprinc -nokey only-here");
    kdc2.turn_on(&[KDC, KADMIND]);
    let stash = read(kdc2.path("stash"));
    let token = kdc1.invite("--with-stash kdc2.example.com");

    let mut before = kdc2.state();
    before.1.insert(kdc2.path("principal.kreplica.before-join.dump"), Vec::new());
    fs::write(kdc2.path(&format!("units/{KDC}.fails-once")), "").unwrap();
    kdc2.join_with(&token).refused("put back as it was");
    kdc2.assert_state(&before);

    kdc2.join_with(&token).ok();
    assert_eq!(kdc2.units(), ["kreplica", KDC]);
    assert_eq!(kdc2.kinit("alice", "pw"), Login::Ok);
    assert!(shell(&kdc2, "cat stash.old-*").ok().bytes == stash);
    assert_has(&kdc2.text("principal.kreplica.before-join.dump"), "only-here@");
}

#[test]
fn a_token_that_is_used_replaced_expired_or_changed_is_refused() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let [kdc2, other] = ["kdc2", "other"].map(|name| Machine::fresh(&lab, name, &kdc1));
    let before = other.state();
    let replaced = kdc1.invite("--with-stash kdc2.example.com");
    let token = kdc1.invite("--with-stash kdc2.example.com");
    other.join_with(&replaced).refused("replaced by a later one");
    other.join_with(&token[..token.len() - 9]).refused("cut short or changed");
    other.join_with("").refused("no token");
    kdc2.setup("join --dry-run").arg(&token).ok();
    kdc2.join_with(&token).ok();
    assert_has(&kdc2.join_with(&token).ok().out, "nothing to do");
    wait_for("the invitation to end", || !kdc1.path("tls/.invitations/kdc2.example.com").exists());
    other.join_with(&token).refused("no invitation is open");

    let invite_at = |time: &str, name: &str| {
        kdc1.wrapped(&format!("faketime -f {time}"), "invite").arg(name).ok().out
    };
    other.join_with(&invite_at("-61m", "kdc3.example.com")).refused("no invitation is open");
    let open = invite_at("-50m", "kdc4.example.com");
    let expired = invite_at("-61m", "kdc3.example.com");
    other.join_with(&expired).refused("the token has expired");
    other.join_with(&token).refused("has been used");
    rewrite(kdc1.path("serve.conf"), "allow = kdc4.example.com\n", "");
    kdc1.invite("kdc3.example.com");
    other.join_with(&open).refused("taken off the allow list");
    other.assert_state(&before);
    assert!(!other.path("tls/.joining").exists());

    kdc1.setup("invite kdc1.example.com").refused("own name");
    kdc2.setup("invite kdc3.example.com").refused("has no `ca`");
    other.setup("invite kdc3.example.com").refused("run `kreplica init` first");
    kdc1.join_with(&open).refused("this host is a primary");
}

#[test]
fn a_token_that_one_host_has_claimed_is_of_no_use_to_another() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let [kdc2, other] = ["kdc2", "other"].map(|name| Machine::fresh(&lab, name, &kdc1));
    let token = kdc1.invite("--with-stash kdc2.example.com");
    // It is killed with its certificate in hand, before it has connected with that.
    fs::write(kdc2.path("units/krb5-kpropd.run"), "sleep 60").unwrap();
    kdc2.turn_on(&[MIT_KPROPD]);
    fs::write(kdc2.path("units/kill-after"), "1").unwrap();
    assert_eq!(kdc2.join_with(&token).run().code, None);
    other.join_with(&token).refused("used by another host");
    kdc2.join_with(&token).ok();
}

#[test]
fn wrong_tokens_are_slowed_down_and_the_right_one_still_works() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let wrong = kdc1.invite("kdc2.example.com");
    let token = kdc1.invite("--with-stash kdc2.example.com");
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    wait_for("the limit", || {
        kdc2.join_with(&wrong).arg("--no-services").refused("the token is wrong");
        kdc1.text("units/kreplica.log").contains("too many attempts")
    });
    kdc2.join_with(&token).ok();
}

#[test]
fn the_secret_goes_only_to_a_host_of_the_tokens_ca() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let kdc2 = Machine::fresh(&lab, "kdc2", &kdc1);
    let token = kdc1.invite("--with-stash kdc2.example.com");
    // The same name at the same address, with an open invitation, but with another CA.
    kdc1.undo();
    fs::rename(kdc1.path("tls"), lab.path("first-ca")).unwrap();
    kdc1.init().ok();
    kdc1.invite("kdc2.example.com");
    kdc2.join_with(&token).refused("does not have the token's fingerprint");

    // The token's CA is public, so another host can send it along with its own certificate.
    let both = [read(kdc1.path("tls/ca.pem")), read(lab.path("first-ca/ca.pem"))].concat();
    fs::write(kdc1.path("tls/kdc1.example.com/ca.pem"), both).unwrap();
    kdc1.invite("kdc2.example.com");
    kdc2.join_with(&token).refused("the secret was not sent");
    assert!(!kdc1.text("units/kreplica.log").contains("asked to join"));
}

#[test]
fn a_peer_with_no_certificate_ends_a_handshake_only_to_join_while_an_invitation_is_open() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    // In TLS 1.3 the server's alert may come after the handshake, so this waits for its next word.
    let hear = |protocol: &str| {
        let words = format!("openssl s_client -quiet -connect 127.0.0.1:{} -alpn", kdc1.port);
        let ran = kdc1.mit(&words).arg(protocol).input([0; 4]).run();
        ran.out + &ran.err
    };
    assert_has(&hear("kreplica-join/1"), "no application protocol");
    assert_has(&hear("h2"), "certificate required");
    kdc1.invite("kdc2.example.com");
    assert_has(&hear("kreplica-join/1"), "the request for a certificate cannot be read");
    assert_has(&hear("h2"), "certificate required");
}
