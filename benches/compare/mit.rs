//! MIT's protocols from a stock primary, with the stock kpropd and with ours at the other end.

use std::time::{Duration, Instant};

use kreplica_testbed::{Host, Maker, synthetic_principal};

use crate::Bench;
use crate::measure::*;

const SETTINGS: &str = "iprop_enable = true\n iprop_ulogsize = 20000";
const BACKLOG: u32 = 10_000;

pub fn run(bench: &Bench) {
    let primary = bench.realm("stock-primary", "db2", SETTINGS);
    primary.add_service_keys();
    let servers = [primary.start_kdc(""), primary.start_kadmind()];
    primary.mit("kdb5_util dump -i1 out").ok();
    let backlog = BACKLOG.min(bench.principals);
    let mut rng = fastrand::Rng::with_seed(1);
    let command = |index| {
        format!(
            "modprinc -maxlife {} {}\n",
            1000 + index,
            synthetic_principal(rng.u32(..bench.principals)).name
        )
    };
    let said = primary
        .mit("kadmin.local -p root/admin")
        .input((0..backlog).map(command).collect::<String>())
        .ok();
    // Reading commands from its input, kadmin exits 0 even if all of them fail.
    assert_eq!(said.out.matches("\" modified.").count(), backlog as usize, "{}", said.err);

    let [stock, ours] =
        [(Maker::Mit, "db2"), (Maker::Kreplica, "kreplica")].map(|(which, library)| {
            let replica = bench.lab.host(&format!("receiver-{library}"));
            let times = push_then_poll(&primary, &replica, which, library);
            assert_eq!(replica.last_serial(which), primary.last_serial(Maker::Mit));
            discard(&replica);
            times
        });
    row(
        "Receiving and loading a push from stock kprop",
        seconds(stock.0),
        seconds(ours.0),
        faster(stock.0, ours.0),
    );
    let pair = push_between_ours(bench, &primary);
    row(
        "A push from kreplica's kprop to its kpropd",
        seconds(stock.0),
        seconds(pair),
        faster(stock.0, pair),
    );
    let rate = |time: Duration| format!("{:.0} updates/s", f64::from(backlog) / time.as_secs_f64());
    row(
        "Applying a backlog from stock kadmind",
        rate(stock.1),
        rate(ours.1),
        faster(stock.1, ours.1),
    );
    drop(servers);
    discard(&primary);
}

fn push_between_ours(bench: &Bench, primary: &Host) -> Duration {
    let cost = median_cost(|round| {
        let replica = bench.lab.host(&format!("pair{round}"));
        let cost = push(primary, Maker::Kreplica, &replica, Maker::Kreplica, "kreplica");
        discard(&replica);
        cost
    });
    cost.time
}

fn push(primary: &Host, sender: Maker, replica: &Host, receiver: Maker, library: &str) -> Cost {
    // With nothing on this port to poll, the push is all that kpropd does.
    replica.join(
        primary,
        library,
        &format!("{SETTINGS}\n iprop_port = {}", replica.iprop_port),
        "",
    );
    let kpropd = replica.start_kpropd(receiver, primary, "");
    let cost = cost(primary, primary.kprop(sender, "out", primary.kprop_port));
    drop(kpropd);
    kreplica_testbed::wait_for("the port", || !kreplica_testbed::is_listening(primary.kprop_port));
    cost
}

fn push_then_poll(
    primary: &Host,
    replica: &Host,
    which: Maker,
    library: &str,
) -> (Duration, Duration) {
    let push = push(primary, Maker::Mit, replica, which, library).time;
    replica.join(primary, library, SETTINGS, "");
    settle();
    let start = Instant::now();
    replica.kpropd(which, primary).arg("-t").ok();
    (push, start.elapsed())
}
