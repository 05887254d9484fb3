//! What the daemons tell a service manager. `scripts/two-hosts` tries the same under systemd.

use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use kreplica_testbed::*;

use crate::*;

const SHARED_SETTINGS: &str = include_str!("../../packaging/hardening.conf");

/// The end of systemd's notification socket.
struct Manager {
    socket: UnixDatagram,
    path: PathBuf,
}

impl Manager {
    fn new(lab: &Lab) -> Self {
        let path = lab.path("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self { socket, path }
    }

    /// A command with the environment that the units give it.
    fn runs(&self, run: Run) -> Run {
        let (name, value) = unit_setting("Environment").split_once('=').unwrap();
        run.env("NOTIFY_SOCKET", &self.path).env(name, value)
    }

    fn message(&self) -> Option<String> {
        let mut message = [0; 100];
        let length = self.socket.recv(&mut message).ok()?;
        Some(String::from_utf8_lossy(&message[..length]).into())
    }

    #[track_caller]
    fn assert_silence(&self) {
        self.socket.set_nonblocking(true).unwrap();
        assert_eq!(self.message(), None);
    }
}

fn unit_setting(name: &str) -> &'static str {
    SHARED_SETTINGS.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap()
}

fn status_that_prevents_a_restart() -> i32 {
    unit_setting("RestartPreventExitStatus").parse().unwrap()
}

#[test]
fn a_daemon_says_that_it_is_ready_once_it_listens_and_answers() {
    let lab = lab();
    let manager = Manager::new(&lab);
    let host = host_with_sample(&lab, "kdc");
    let serve = host.kreplica(&format!("serve --tls ../tls/kdc {}", host.feeding(&[&host])));
    let _daemon = manager.runs(serve).start(&host.path("serve.log"));
    assert_eq!(manager.message().unwrap(), "READY=1\n");
    assert!(is_listening(host.port));
    assert_eq!(host.status()["role"], "primary");
}

#[test]
fn a_fault_in_the_settings_prevents_a_restart_and_a_passing_one_does_not() {
    let lab = lab();
    let manager = Manager::new(&lab);
    let host = host_with_sample(&lab, "kdc");
    let serve = |settings: &str| {
        std::fs::write(host.path("serve.conf"), settings).unwrap();
        host.kreplica("serve --config serve.conf")
    };
    drop(host.serve(""));
    for (settings, cause) in [
        ("", "has no settings"),
        ("lisen = 127.0.0.1:1", "there is no setting"),
        ("tls = absent", "absent"),
        ("metrics = no-port", "cannot listen on no-port"),
        ("tls = ../tls/kdc\nlisten = 127.0.0.1:0", "nobody could follow"),
        ("tls = ../tls/kdc\nfollow = 127.0.0.1:1", "this store is a primary"),
    ] {
        let ended = manager.runs(serve(settings)).exits(status_that_prevents_a_restart());
        assert_eq!(ended.err, serve(settings).refused(cause).err);
    }

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let metrics = format!("metrics = {}", taken.local_addr().unwrap());
    manager.runs(serve(&metrics)).refused("Address already in use");
    let _other = host.serve("");
    manager.runs(serve("verify-every = 1h")).refused("another daemon");
    manager.assert_silence();
}

#[test]
fn kpropd_tells_the_manager_the_same() {
    isolated(|| {
        let lab = lab();
        let manager = Manager::new(&lab);
        let (primary, replica, _kdc) = pair(&lab, ["db2", "kreplica"], [""; 2]);
        let kpropd = || manager.runs(replica.kpropd(Maker::Kreplica, &primary));
        let daemon = kpropd().start(&replica.path("kpropd.log"));
        assert_eq!(manager.message().unwrap(), "READY=1\n");
        assert!(is_listening(primary.kprop_port));
        drop(daemon);

        kpropd().arg("--unknown").exits(status_that_prevents_a_restart());
        kpropd().words("-s absent").exits(status_that_prevents_a_restart());
        let _taken = TcpListener::bind(("0.0.0.0", primary.kprop_port)).unwrap();
        assert_has(&kpropd().exits(1).err, "Address already in use");
        manager.assert_silence();
    });
}
