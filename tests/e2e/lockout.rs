//! The same attempts, with the real kinit, against stock db2 and against the module.

use kreplica_testbed::Login::{Locked, Ok, Wrong};
use kreplica_testbed::*;

use crate::*;

#[derive(Clone, Copy, Debug)]
enum Step {
    Good,
    Bad,
    NewPassword,
    /// kadmin arguments, which the user's name follows.
    Admin(&'static str),
    Wait(u32),
}
use Step::*;

/// An answer of the KDC, then the failure count and whether a success is on record.
type Observation = (Login, u32, bool);

/// Runs each scenario with a user of its own, at once on both databases, and gives the module's
/// observations after checking that db2's are the same.
fn on_both(settings: &str, scenarios: &[(&str, Vec<Step>)]) -> Vec<Vec<Observation>> {
    let lab = lab();
    let run = |library: &str| {
        let host = lab.host(library);
        host.create_realm(library, "", settings);
        for (index, (policy, _)) in scenarios.iter().enumerate() {
            host.kadmin(&format!("addpol {policy} user{index}"));
            host.kadmin(&format!(
                "addprinc -pw pw -policy user{index} +requires_preauth user{index}"
            ));
        }
        (host.start_kdc(""), host)
    };
    let hosts = ["db2", "kreplica"].map(run);
    let [stock, ours] = std::thread::scope(|scope| {
        let threads = hosts.each_ref().map(|(_, host)| {
            let start = |(index, (_, steps)): (usize, &(_, Vec<_>))| {
                let steps = steps.clone();
                scope.spawn(move || play(host, &format!("user{index}"), &steps))
            };
            scenarios.iter().enumerate().map(start).collect::<Vec<_>>()
        });
        threads.map(|threads| {
            threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
        })
    });
    for ((stock, ours), scenario) in stock.iter().zip(&ours).zip(scenarios) {
        assert_eq!(stock, ours, "{scenario:?}");
    }
    ours
}

fn play(host: &Host, user: &str, steps: &[Step]) -> Vec<Observation> {
    let mut seen = Vec::new();
    for &step in steps {
        match step {
            Good | Bad => {
                let answer = host.kinit(user, if matches!(step, Good) { "pw" } else { "bad" });
                let has_succeeded =
                    host.getprinc(user, "Last successful authentication") != "[never]";
                seen.push((answer, host.failures(user), has_succeeded));
            }
            // A policy refuses the current password, so it goes by way of random keys.
            NewPassword => ["-randkey", "-pw pw"]
                .iter()
                .for_each(|how| drop(host.kadmin(&format!("cpw {how} {user}")))),
            Admin(command) => {
                host.kadmin(&format!("{command} {user}"));
                // An unlock forgives the failures of its own second, which would depend on timing.
                pass_seconds(u32::from(command.contains("-unlock")));
            }
            Wait(seconds) => pass_seconds(seconds),
        }
    }
    seen
}

fn answers(observations: &[Observation]) -> Vec<(Login, u32)> {
    observations.iter().map(|&(answer, count, _)| (answer, count)).collect()
}

#[test]
fn the_scenarios_give_the_same_answers_as_db2() {
    let seen = on_both(
        "",
        &[
            (
                "-maxfailure 2",
                vec![Bad, Good, Bad, Bad, Good, Bad, Admin("modprinc -unlock"), Bad, Good],
            ),
            (
                "-maxfailure 2 -lockoutduration 5",
                vec![Bad, Bad, Good, Wait(5), Bad, Good, Wait(5), Good],
            ),
            ("-maxfailure 2 -failurecountinterval 4", vec![Bad, Wait(5), Bad, Bad, Wait(5), Good]),
            ("-maxfailure 0", vec![Bad, Bad, Bad, Good]),
            ("-maxfailure 1", vec![Admin("modprinc -requires_preauth"), Bad, Bad, Good]),
            ("-maxfailure 1", vec![Bad, Good, NewPassword, Good]),
            (
                "-maxfailure 1",
                vec![Bad, Admin("modprinc -maxlife 1h"), Good, Admin("delpol"), Good],
            ),
            ("-maxfailure 1 -lockoutduration -5", vec![Bad, Good]),
        ],
    );
    let expected: [&[_]; 8] = [
        &[
            (Wrong, 1),
            (Ok, 0),
            (Wrong, 1),
            (Wrong, 2),
            (Locked, 2),
            (Locked, 2),
            (Wrong, 1),
            (Ok, 0),
        ],
        &[(Wrong, 1), (Wrong, 2), (Locked, 2), (Wrong, 3), (Locked, 3), (Ok, 0)],
        &[(Wrong, 1), (Wrong, 1), (Wrong, 2), (Locked, 2)],
        &[(Wrong, 1), (Wrong, 2), (Wrong, 3), (Ok, 0)],
        &[(Wrong, 0), (Wrong, 0), (Ok, 0)],
        &[(Wrong, 1), (Locked, 1), (Ok, 0)],
        &[(Wrong, 1), (Locked, 1), (Ok, 0)],
        &[(Wrong, 1), (Ok, 0)],
    ];
    assert_eq!(seen.iter().map(|seen| answers(seen)).collect::<Vec<_>>(), expected);
}

#[test]
fn the_two_switches_act_as_with_db2() {
    let scenario = [("-maxfailure 2", vec![Bad, Good, Bad, Bad, Good])];
    assert_eq!(
        on_both("disable_lockout = true", &scenario)[0][3..],
        [(Wrong, 0, true), (Ok, 0, true)]
    );
    assert_eq!(
        on_both("disable_last_success = true", &scenario)[0][3..],
        [(Wrong, 2, false), (Locked, 2, false)]
    );
}

#[test]
fn seeded_random_attempts_agree_with_db2() {
    let admin = [
        "modprinc -unlock",
        "modprinc -requires_preauth",
        "modprinc +requires_preauth",
        "modprinc +requires_preauth -maxlife 2h",
        "modpol -maxfailure 4",
        "modpol -maxfailure 2",
    ];
    let scenario = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let step = |_| match rng.u8(..10) {
            0..5 => Bad,
            5..7 => Good,
            7 if rng.bool() => NewPassword,
            _ => Admin(rng.choice(admin).unwrap()),
        };
        ("-maxfailure 3", (0..30).map(step).collect())
    };
    let seen = on_both("", &(0..6).map(scenario).collect::<Vec<_>>()).concat();
    for answer in [Ok, Wrong, Locked] {
        assert!(
            seen.iter().any(|observation| observation.0 == answer),
            "no attempt gave {answer:?}"
        );
    }
}
