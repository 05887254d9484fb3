//! `init`, `join` and `init --undo` are killed, or fail, at every step in turn.
//!
//! Each change to a file takes effect with a rename, so strace acts on each rename. The stand-in for
//! `systemctl` kills the command after each change to a service.

use super::*;

/// The calls that Rust's library and the `tempfile` crate rename with.
const RENAMES: [&str; 2] = ["?rename", "?renameat,renameat2"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    KilledAtRename(&'static str),
    RenameFails(&'static str),
    KilledAtService,
}

impl Machine {
    /// Gives whether the command met the fault, which comes at the step with this number.
    fn run_into(&self, fault: Fault, step: u32, words: &str) -> bool {
        let strace = |calls, effect| {
            format!("strace -o trace -e trace={calls} -e inject={calls}:{effect}:when={step}")
        };
        let wrapper = match fault {
            Fault::KilledAtRename(calls) => strace(calls, "signal=KILL"),
            Fault::RenameFails(calls) => strace(calls, "error=EIO"),
            Fault::KilledAtService => {
                fs::write(self.path("units/kill-after"), step.to_string()).unwrap();
                String::new()
            }
        };
        let ran = self.wrapped(&wrapper, words).run();
        let _ = fs::remove_file(self.path("units/kill-after"));
        match (fault, ran.code) {
            (_, Some(0)) => false,
            (Fault::RenameFails(_), Some(2)) if ran.err.contains("Input/output error") => true,
            (Fault::KilledAtRename(_) | Fault::KilledAtService, None) => true,
            _ => panic!("{fault:?} at step {step}: {ran:?}"),
        }
    }

    /// Each undo leaves a folder, which these tests have no use for.
    fn remove_old_stores(&self) {
        self.mit("sh -c").arg("rm -rf principal.kreplica.old-*").ok();
    }
}

fn kills() -> impl Iterator<Item = Fault> {
    RENAMES.map(Fault::KilledAtRename).into_iter().chain([Fault::KilledAtService])
}

/// Tries each fault at one step after another, until the command ends before that step. Only every
/// third step is taken, unless `scripts/interruptions` asks for all.
#[track_caller]
fn at_every_step(
    faults: impl IntoIterator<Item = Fault>,
    least: usize,
    mut attempt: impl FnMut(Fault, u32) -> bool,
) {
    let stride = if std::env::var_os("KREPLICA_EVERY_STEP").is_some() { 1 } else { 3 };
    let count = |fault| (1..).step_by(stride).take_while(|&step| attempt(fault, step)).count();
    let steps: usize = faults.into_iter().map(count).sum();
    assert!(steps * stride >= least, "only {steps} steps were found");
}

#[test]
fn init_that_is_killed_at_any_step_can_be_undone() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let before = kdc1.state();
    at_every_step(kills(), 18, |fault, step| {
        let was_killed = kdc1.run_into(fault, step, &kdc1.init_words());
        let was_on_store = kdc1.is_on_store();
        let name = format!("made-{}", fastrand::u64(..));
        kdc1.kadmin(&format!("addprinc -pw pw {name}"));
        kdc1.undo();
        // A host that had reached the store keeps that, and its CA.
        assert_eq!(kdc1.path("tls/ca.key").exists(), was_on_store, "{fault:?} at step {step}");
        if was_on_store {
            kdc1.remove_old_stores();
            fs::remove_dir_all(kdc1.path("tls")).unwrap();
        }
        kdc1.assert_state(&before);
        assert_eq!(kdc1.kinit(&name, "pw"), Login::Ok, "{fault:?} at step {step}");
        was_killed
    });
}

#[test]
fn init_and_undo_that_are_killed_at_any_step_can_be_run_again() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let kdc_conf = kdc1.text("kdc.conf");
    at_every_step(kills(), 18, |fault, step| {
        let was_init_killed = kdc1.run_into(fault, step, &kdc1.init_words());
        kdc1.init().ok();
        assert_eq!(kdc1.units(), ["kreplica", KDC, KADMIND], "{fault:?} at step {step}");
        let name = format!("made-{}", fastrand::u64(..));
        kdc1.kadmin(&format!("addprinc -pw pw {name}"));
        assert!(kdc1.principal(&name).is_some());

        let was_undo_killed = kdc1.run_into(fault, step, "init --undo --yes");
        kdc1.undo();
        assert_eq!(kdc1.units(), [KDC, KADMIND], "{fault:?} at step {step}");
        assert_eq!(kdc1.text("kdc.conf"), kdc_conf);
        assert_eq!(kdc1.kinit(&name, "pw"), Login::Ok);
        fs::remove_dir_all(kdc1.path("tls")).unwrap();
        was_init_killed || was_undo_killed
    });
}

#[test]
fn init_that_fails_at_any_step_puts_the_host_back() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let before = kdc1.state();
    at_every_step(RENAMES.map(Fault::RenameFails), 12, |fault, step| {
        let has_failed = kdc1.run_into(fault, step, &kdc1.init_words());
        if !has_failed {
            kdc1.undo();
            kdc1.remove_old_stores();
            fs::remove_dir_all(kdc1.path("tls")).unwrap();
        }
        kdc1.assert_state(&before);
        has_failed
    });
}

#[test]
fn join_that_is_killed_at_any_step_can_be_undone_or_run_again_with_the_same_token() {
    let lab = lab();
    let kdc1 = Machine::initialised(&lab);
    let mut hosts = 0;
    at_every_step(kills(), 18, |fault, step| {
        hosts += 1;
        let kdc2 = Machine::fresh(&lab, &format!("host{hosts}"), &kdc1);
        let before = kdc2.state();
        let token = kdc1.invite("--with-stash kdc2.example.com");
        let was_killed = kdc2.run_into(fault, step, &format!("join --yes {token}"));
        if was_killed && step % 2 == 0 {
            let was_on_store = kdc2.is_on_store();
            kdc2.undo();
            assert!(!kdc2.is_on_store() && !kdc2.path("tls/.joining").exists());
            if was_on_store {
                assert_eq!(kdc2.kinit("alice", "pw"), Login::Ok);
            } else {
                kdc2.assert_state(&before);
            }
            return true;
        }
        kdc2.join_with(&token).ok();
        assert_eq!(kdc2.units(), ["kreplica", KDC], "{fault:?} at step {step}");
        assert_eq!(kdc2.kinit("alice", "pw"), Login::Ok);
        was_killed
    });
}

#[test]
fn an_interrupt_puts_the_host_back() {
    let lab = lab();
    let kdc1 = Machine::primary(&lab);
    let before = kdc1.state();
    let strace = format!("strace -o trace -e inject={}:signal=INT:when=9", RENAMES[1]);
    kdc1.wrapped(&strace, &kdc1.init_words()).refused("interrupted\nthis host has been put back");
    kdc1.assert_state(&before);
}
