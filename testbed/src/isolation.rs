//! The stock kpropd names itself after the machine, and kadmind connects back to that name. So
//! whatever runs them is run again in private namespaces, where the machine is called `localhost`
//! and has no network but loopback. Its mounts are private too.

use crate::Run;

const MARK: &str = "KREPLICA_ISOLATED";

/// This program again, in new namespaces. `None` if it is in them already, and they are set up.
pub fn isolate() -> Option<Run> {
    if !is_isolated() {
        let as_root = if rustix::process::geteuid().is_root() { "" } else { "--map-root-user" };
        return Some(
            Run::new("unshare")
                .words("--net --uts --mount")
                .words(as_root)
                .arg(std::env::current_exe().unwrap())
                .env(MARK, "1"),
        );
    }
    rustix::system::sethostname(b"localhost").unwrap();
    // kprop and kpropd resolve with AI_ADDRCONFIG, which wants an address besides 127.0.0.1.
    for words in ["link set lo up", "address add 127.0.0.2/8 dev lo"] {
        Run::new("ip").words(words).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").ok();
    }
    None
}

pub(crate) fn is_isolated() -> bool {
    std::env::var_os(MARK).is_some()
}

/// Runs the body of the current test in new namespaces.
#[track_caller]
pub fn isolated(body: impl FnOnce()) {
    let Some(again) = isolate() else { return body() };
    let ran = again
        .words("--nocapture --include-ignored --exact")
        .arg(std::thread::current().name().unwrap())
        .run();
    assert!(ran.out.contains("test result: ok. 1 passed"), "{}\n{}", ran.out, ran.err);
    print!("{}", ran.out);
}
