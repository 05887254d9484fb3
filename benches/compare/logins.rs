//! Logins at a stock krb5kdc, on db2 and on the module, with lockout recording on.

use std::time::{Duration, Instant};

use kreplica_krb5::{Context, Keytab};
use kreplica_testbed::{Host, Login, Service, wait_for};

use crate::Bench;
use crate::measure::*;

/// The argument that makes this program a client, so that it can have a host's environment.
pub const CLIENT: &str = "--login-client";

pub fn run(bench: &Bench) {
    let [stock, ours] = ["db2", "kreplica"].map(|library| {
        let host = bench.realm(&format!("logins-{library}"), library, "");
        add_user(&host);
        let kdc = host.start_kdc("");
        let rate = rate(&host);
        assert_ne!(host.getprinc("user", "Last successful authentication"), "[never]");

        let client = Client::start(&host);
        match library {
            "db2" => ["kdb5_util dump out", "kdb5_util load out"].map(|words| host.mit(words)),
            _ => ["dump out", "load out"].map(|words| host.kreplica(words)),
        }
        .into_iter()
        .for_each(|run| drop(run.ok()));
        let (_, slowest) = client.finish();
        drop(kdc);
        discard(&host);
        (rate, slowest)
    });
    row(
        "Logins a second",
        format!("{:.0}", stock.0),
        format!("{:.0}", ours.0),
        Some(ours.0 / stock.0),
    );
    row(
        "Slowest login during a dump and reload",
        milliseconds(stock.1),
        milliseconds(ours.1),
        faster(stock.1, ours.1),
    );
    password_change(bench);
}

fn password_change(bench: &Bench) {
    let primary = bench.realm("passwords", "kreplica", "");
    let replica = bench.lab.host("passwords-copy");
    primary.kadmin("addprinc -pw secret root/admin");
    primary.kadmin("addprinc -pw 0 changer");
    replica.join(&primary, "kreplica", "", "");
    let daemons =
        [primary.serve(&primary.feeding(&[&replica])), replica.serve(&primary.upstream())];
    daemons[1].wait_for_log("following");
    let servers = [primary.start_kdc(""), primary.start_kadmind(), replica.start_kdc("")];
    let change = |round| {
        let start = Instant::now();
        primary.mit(&format!("kadmin -p root/admin -w secret cpw -pw {round} changer")).ok();
        wait_for("the password", || replica.kinit("changer", &format!("{round}")) == Login::Ok);
        start.elapsed()
    };
    let slowest = (1..=20).map(change).max().unwrap();
    row(
        "From `kadmin cpw` to `kinit` at a replica",
        "",
        format!("at most {}", milliseconds(slowest)),
        None,
    );
    drop((daemons, servers));
    [primary, replica].iter().for_each(discard);
}

/// A user with a keytab, which spares the client the cost of deriving a key from a password.
pub fn add_user(host: &Host) {
    host.kadmin("addprinc -randkey -policy bench +requires_preauth user");
    host.kadmin("ktadd user");
}

/// The logins a second of two clients.
pub fn rate(host: &Host) -> f64 {
    settle();
    let clients = [(); 2].map(|()| Client::start(host));
    std::thread::sleep(Duration::from_secs(4));
    clients.map(|client| client.finish().0).iter().sum()
}

struct Client(Service);

impl Client {
    fn start(host: &Host) -> Self {
        let client = host
            .program(std::env::current_exe().unwrap())
            .arg(CLIENT)
            .env("KRB5_CONFIG", host.path("local-kdc.conf"));
        let log = host.path(&format!("client{}.log", fastrand::u32(..)));
        Self(client.start(&log).once(|client| client.log().contains("started")))
    }

    /// Logins a second, and the slowest.
    fn finish(mut self) -> (f64, Duration) {
        drop(self.0.child.stdin.take());
        assert!(self.0.wait().success(), "{}", self.0.log());
        let figures: Vec<f64> =
            self.0.log().lines().skip(1).map(|line| line.parse().unwrap()).collect();
        (figures[0], Duration::from_secs_f64(figures[1]))
    }
}

/// Logs in again and again until standard input closes. A login that times out is tried again,
/// and its time runs on.
pub fn client() {
    let closed = std::thread::spawn(|| std::io::stdin().lines().count());
    let context = Context::new(None).unwrap();
    let keytab = Keytab::open(&context, None).unwrap();
    let user = context.principal("user").unwrap().name().unwrap();
    keytab.log_in(&user, None).unwrap();
    println!("started");
    let start = Instant::now();
    let mut count = 0;
    let mut slowest = Duration::ZERO;
    while !closed.is_finished() {
        let attempt = Instant::now();
        while let Err(error) = keytab.log_in(&user, None) {
            assert!(attempt.elapsed() < Duration::from_secs(300), "{error}");
        }
        count += 1;
        slowest = slowest.max(attempt.elapsed());
    }
    println!("{}\n{}", f64::from(count) / start.elapsed().as_secs_f64(), slowest.as_secs_f64());
}
