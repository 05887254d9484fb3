//! Machines on one bridge, for a test that is [`isolated`](crate::isolated).
//!
//! Each machine is a network namespace with a monotonic clock of its own. Nothing is mounted or
//! named outside the test's own namespaces, so it all goes when the test's process does.

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use crate::{Run, Service};

const BRIDGE: &str = "bridge0";
const SYSTEM_PATH: &str = "/usr/sbin:/usr/bin:/sbin:/bin";
const EMPTY_FILTER: &str = "flush ruleset
    table ip cut {
        chain in { type filter hook input priority 0; }
        chain out { type filter hook output priority 0; }
    }";

/// The bridge. The test itself is on it too, and is never cut off.
pub struct Network {
    machines: u8,
}

/// One machine's place on the [`Network`].
pub struct Namespace {
    pub address: Ipv4Addr,
    /// A process that does nothing but keep the namespaces alive.
    holder: Service,
}

/// Which of a machine's packets are lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
    Both,
}

impl Network {
    pub fn create() -> Self {
        assert!(crate::isolation::is_isolated(), "only an isolated test may make a network");
        // Inside a namespace, a missing program would not say what to install.
        tool("nft --version").ok();
        tool(&format!("ip link add name {BRIDGE} up type bridge")).ok();
        tool(&format!("ip address add {}/24 dev {BRIDGE}", address(254))).ok();
        Self { machines: 0 }
    }

    /// Adds a machine, whose monotonic clock is days away from that of each other one.
    pub fn add_machine(&mut self) -> Namespace {
        self.machines += 1;
        let number = self.machines;
        let uptime = u32::from(number) * 1_000_000;
        let holder =
            tool(&format!("unshare --net --time --monotonic {uptime} --boottime {uptime}"))
                .arg("cat")
                .start(Path::new("/dev/null"))
                .once(|holder| {
                    let name = fs::read_to_string(format!("/proc/{}/comm", holder.child.id()));
                    name.is_ok_and(|name| name == "cat\n")
                });
        let pid = holder.child.id();
        let port = format!("name port{number} master {BRIDGE} up");
        tool(&format!("ip link add {port} type veth peer name eth0 netns {pid}")).ok();
        let address = address(number);
        let namespace = Namespace { address, holder };
        let steps =
            format!("link set lo up\naddress add {address}/24 dev eth0\nlink set eth0 up\n");
        namespace.inside(tool("ip -batch -")).input(steps).ok();
        namespace.reconnect();
        namespace
    }
}

impl Namespace {
    /// The same command, without its input, on this machine. It is killed if the thread that starts
    /// it ends, so that an interrupted test leaves no server behind.
    pub fn inside(&self, run: Run) -> Run {
        let spaces = format!("/proc/{}/ns", self.holder.child.id());
        let mut inside = Run::new("nsenter")
            .words(&format!("--net={spaces}/net --time={spaces}/time_for_children"))
            .words("setpriv --pdeathsig KILL")
            .arg(run.command.get_program())
            .args(run.command.get_args());
        inside
            .command
            .envs(run.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        if let Some(folder) = run.command.get_current_dir() {
            inside.command.current_dir(folder);
        }
        inside
    }

    pub fn is_listening(&self, port: u16) -> bool {
        crate::is_listening_in(&self.holder.child.id().to_string(), port)
    }

    /// Silently drops packets between this machine and `others`, until it is reconnected.
    pub fn cut(&self, others: &[Ipv4Addr], direction: Direction) {
        let others = others.iter().map(Ipv4Addr::to_string).collect::<Vec<_>>().join(", ");
        let incoming = format!("add rule ip cut in ip saddr {{ {others} }} counter drop\n");
        let outgoing = format!("add rule ip cut out ip daddr {{ {others} }} counter drop\n");
        self.filter(&match direction {
            Direction::In => incoming,
            Direction::Out => outgoing,
            Direction::Both => incoming + &outgoing,
        });
    }

    /// Whether a cut that still lasts has dropped a packet.
    pub fn has_dropped_packets(&self) -> bool {
        let rules = self.inside(tool("nft list ruleset")).ok().out;
        rules.split("counter packets ").skip(1).any(|count| !count.starts_with('0'))
    }

    pub fn reconnect(&self) {
        self.filter(EMPTY_FILTER);
    }

    fn filter(&self, commands: &str) {
        self.inside(tool("nft --file -")).input(format!("{commands}\n")).ok();
    }
}

/// An address of the range that is set aside for documentation.
fn address(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, number)
}

fn tool(words: &str) -> Run {
    let (program, arguments) = words.split_once(' ').unwrap_or((words, ""));
    Run::new(program).words(arguments).env("PATH", SYSTEM_PATH)
}
