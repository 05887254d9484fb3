//! Explores every order of events in a cluster of three [`Member`]s, within small bounds.
//!
//! The members are the product's own code. Their stores, the network and etcd are modelled here:
//!
//! - A *crash* loses a member's memory, and keeps its store.
//! - A *lost message* is a report that is never delivered, or a swap that never lands. Either can
//!   also arrive any number of steps late.
//! - An *early loss of the lease* is that any member may stand at any moment, however healthy the
//!   primary is. Any member may also be taken for silent at any moment.
//! - An *outage of etcd* is any stretch in which a member does not read it, and no swap lands. The
//!   member goes on from its stale record meanwhile.

use std::collections::BTreeSet;

use kreplica_dump::Serial;
use stateright::{Checker, HasDiscoveries, Model, Property};

use crate::rules::{Rule, Rules};
use crate::{Action, Epoch, Event, Member, Record, Role};

const NO_LOSS: &str = "no acknowledged write is lost";
const SET_HAS_ALL: &str = "every member of the set has every acknowledged write";
const ONE_PRIMARY: &str = "no epoch has two primaries";

type Id = u8;
const IDS: [Id; 3] = [0, 1, 2];

#[derive(Clone, Copy)]
struct Cluster {
    rules: Rules,
    min_copies: usize,
    /// How many members the first set has.
    first_set: u8,
    writes: u8,
    takeovers: u64,
    /// Changes to the record, takeovers included.
    swaps: u64,
    crashes: u8,
    silences: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World {
    hosts: [Host; 3],
    etcd: Record<Id>,
    /// The swaps on their way to etcd. Those that can no longer match are left out.
    swaps: BTreeSet<Record<Id>>,
    /// A bit for each write that was acknowledged.
    acknowledged: u8,
    /// Who has taken office in each epoch.
    offices: BTreeSet<(Epoch, Id)>,
    writes: u8,
    crashes: u8,
    silences: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Host {
    member: Member<Id>,
    /// The store: its epoch, whether it is writable, and the numbers of its writes.
    epoch: Epoch,
    is_writable: bool,
    log: Vec<u8>,
    /// A report on its way to a primary.
    report: Option<(Id, Epoch, Serial)>,
}

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Write(Id),
    Read(Id),
    Stand(Id),
    TakeOffice(Id),
    Review(Id),
    Crash(Id),
    DeliverReport(Id),
    Land(Record<Id>),
    HearFrom { member: Id, primary: Id },
    Replicate { member: Id, primary: Id },
    FindSilent { member: Id, primary: Id },
}

impl Host {
    fn serial(&self) -> Serial {
        Serial(self.log.len() as u32)
    }

    fn leads(&self) -> Option<Epoch> {
        let Role::Leading(primary) = self.member.role() else { return None };
        Some(primary.record().epoch)
    }

    fn has(&self, writes: u8) -> bool {
        bits(&self.log) & writes == writes
    }
}

fn bits(writes: &[u8]) -> u8 {
    writes.iter().fold(0, |bits, write| bits | 1 << write)
}

impl World {
    fn host(&mut self, id: Id) -> &mut Host {
        &mut self.hosts[usize::from(id)]
    }

    fn tell(&mut self, id: Id, event: Event<Id>) {
        for action in self.host(id).member.handle(event) {
            match action {
                Action::Swap { old, new } if old.as_ref() == Some(&self.etcd) => {
                    self.swaps.insert(new);
                }
                Action::Confirm(serial) => {
                    self.acknowledged |= bits(&self.host(id).log[..serial.0 as usize]);
                }
                Action::Follow { .. } | Action::Wait => self.host(id).is_writable = false,
                // Later steps change the store, because the daemon must wait for its lock.
                Action::Lead { .. } | Action::Swap { .. } => {}
            }
        }
    }

    fn take_office(&mut self, id: Id) -> Option<()> {
        let host = self.host(id);
        let Role::TakingOffice(Record { epoch, .. }) = *host.member.role() else { return None };
        host.epoch.may_lead(epoch).then_some(())?;
        host.epoch = epoch;
        host.is_writable = true;
        let head = host.serial();
        self.offices.insert((epoch, id));
        self.tell(id, Event::TookOffice { epoch, head });
        Some(())
    }

    /// The link of a member's last role goes on working until its store has been given the next.
    fn replicate(&mut self, member: Id, primary: Id, rules: Rules, length: usize) -> Option<()> {
        let epoch = self.host(primary).leads()?;
        let log = self.host(primary).log.get(..length)?.to_vec();
        let host = self.host(member);
        let may_follow = host.epoch.may_follow(epoch) || !rules.has(Rule::NeverServeAnOlderEpoch);
        if *host.member.role() == (Role::Following { primary, epoch }) && may_follow {
            host.epoch = epoch;
        }
        (host.epoch == epoch && !host.is_writable).then_some(())?;
        host.log = log;
        host.report = Some((primary, epoch, host.serial()));
        Some(())
    }
}

impl Cluster {
    fn member(&self, id: Id, epoch: Epoch) -> Member<Id> {
        let mut member = Member::new(id, epoch, self.min_copies);
        member.rules = self.rules;
        member
    }

    /// A member first drops what the primary lacks, and then takes one write at a time.
    fn next_length(world: &World, member: Id, primary: Id) -> usize {
        let own = &world.hosts[usize::from(member)];
        let theirs = &world.hosts[usize::from(primary)];
        let shared =
            own.log.iter().zip(&theirs.log).take_while(|(own, theirs)| own == theirs).count();
        let is_reconciled = shared == own.log.len() && own.epoch == theirs.epoch;
        if is_reconciled { (shared + 1).min(theirs.log.len()) } else { shared }
    }
}

impl Model for Cluster {
    type State = World;
    type Action = Step;

    /// Member 0 has just become the primary of epoch 1, and the others follow it.
    fn init_states(&self) -> Vec<World> {
        let in_sync = (0..self.first_set).collect();
        let before = Record { epoch: Epoch(0), version: 0, primary: 0, in_sync };
        let host = |id| Host {
            member: self.member(id, Epoch(0)),
            epoch: Epoch(0),
            is_writable: false,
            log: Vec::new(),
            report: None,
        };
        let mut world = World {
            hosts: IDS.map(host),
            etcd: before,
            swaps: BTreeSet::new(),
            acknowledged: 0,
            offices: BTreeSet::new(),
            writes: 0,
            crashes: 0,
            silences: 0,
        };
        let first = Record { epoch: Epoch(1), version: 1, ..world.etcd.clone() };
        let mut steps = vec![Step::Read(0), Step::Stand(0), Step::Land(first)];
        steps.extend(IDS.map(Step::Read));
        steps.push(Step::TakeOffice(0));
        steps.extend([1, 2].map(|member| Step::Replicate { member, primary: 0 }));
        steps.extend((1..self.first_set).map(Step::DeliverReport));
        for step in steps {
            world = self.next_state(&world, step).expect("the cluster starts");
        }
        vec![world]
    }

    fn actions(&self, world: &World, steps: &mut Vec<Step>) {
        let may_swap = world.etcd.version <= self.swaps;
        steps.extend(world.swaps.iter().cloned().map(Step::Land));
        for (id, host) in IDS.into_iter().zip(&world.hosts) {
            steps.extend([Step::Read(id), Step::TakeOffice(id), Step::DeliverReport(id)]);
            if may_swap && world.etcd.epoch.0 <= self.takeovers {
                steps.push(Step::Stand(id));
            }
            if world.crashes < self.crashes {
                steps.push(Step::Crash(id));
            }
            if host.leads().is_none() {
                continue;
            }
            if world.writes < self.writes {
                steps.push(Step::Write(id));
            }
            if may_swap {
                steps.push(Step::Review(id));
            }
            for member in IDS.into_iter().filter(|&member| member != id) {
                steps.push(Step::HearFrom { member, primary: id });
                steps.push(Step::Replicate { member, primary: id });
                if world.silences < self.silences {
                    steps.push(Step::FindSilent { member, primary: id });
                }
            }
        }
    }

    fn next_state(&self, last: &World, step: Step) -> Option<World> {
        let mut world = last.clone();
        match step {
            Step::Write(id) => {
                world.host(id).log.push(last.writes);
                world.writes += 1;
                let head = world.host(id).serial();
                world.tell(id, Event::Committed(head));
            }
            Step::Read(id) => world.tell(id, Event::Read(Some(last.etcd.clone()))),
            // No peer answers, which is the worst case: an answer can only hold a member back.
            Step::Stand(id) => {
                let serial = world.host(id).serial();
                world.tell(id, Event::Stand { serial, peers: Vec::new() });
            }
            Step::TakeOffice(id) => world.take_office(id)?,
            Step::Review(id) => world.tell(id, Event::Review),
            Step::Crash(id) => {
                world.crashes += 1;
                let host = world.host(id);
                host.member = self.member(id, host.epoch);
                host.is_writable = false;
            }
            Step::DeliverReport(member) => {
                let (primary, epoch, serial) = world.host(member).report.take()?;
                world.tell(primary, Event::Reached { member, epoch, serial });
            }
            Step::Land(record) => {
                world.etcd = record;
                world.swaps.clear();
            }
            Step::HearFrom { member, primary } => {
                let epoch = world.host(primary).leads()?;
                world.tell(member, Event::PeerLeads { peer: primary, epoch });
            }
            Step::Replicate { member, primary } => {
                let length = Self::next_length(last, member, primary);
                world.replicate(member, primary, self.rules, length)?;
            }
            Step::FindSilent { member, primary } => {
                world.silences += 1;
                world.tell(primary, Event::Silent(member));
            }
        }
        // A report to a primary that has left office would be ignored.
        for id in IDS {
            let Some((primary, epoch, _)) = world.host(id).report else { continue };
            if world.host(primary).leads() != Some(epoch) {
                world.host(id).report = None;
            }
        }
        (world != *last).then_some(world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(NO_LOSS, |_, world: &World| {
                let mut newest =
                    world.hosts.iter().filter(|it| it.leads() == Some(world.etcd.epoch));
                newest.all(|primary| primary.has(world.acknowledged))
            }),
            Property::always(SET_HAS_ALL, |_, world: &World| {
                let has_all = |&id: &Id| world.hosts[usize::from(id)].has(world.acknowledged);
                world.etcd.in_sync.iter().all(has_all)
            }),
            Property::always(ONE_PRIMARY, |_, world: &World| {
                let epochs: BTreeSet<_> = world.offices.iter().map(|&(epoch, _)| epoch).collect();
                epochs.len() == world.offices.len()
            }),
            Property::sometimes("two hosts act as primaries at once", |_, world: &World| {
                world.hosts.iter().filter(|host| host.leads().is_some()).count() > 1
            }),
            Property::sometimes("a write is acknowledged after a takeover", |_, world: &World| {
                let first = &world.hosts[0];
                first.leads() == Some(Epoch(1)) && !first.has(world.acknowledged)
            }),
            Property::sometimes("an unconfirmed write is undone", |_, world: &World| {
                world.writes > 0 && world.hosts.iter().all(|host| host.log.is_empty())
            }),
        ]
    }
}

const ALL_RULES: Rules = Rules { left_out: None };

const SMALL: Cluster = Cluster {
    rules: ALL_RULES,
    min_copies: 2,
    first_set: 3,
    writes: 1,
    takeovers: 2,
    swaps: 3,
    crashes: 1,
    silences: 1,
};

/// The bounds that are explored whole. Each is deep in another direction.
const BOUNDS: [Cluster; 3] = [
    Cluster { writes: 2, takeovers: 1, swaps: 2, ..SMALL },
    Cluster { first_set: 2, swaps: 2, ..SMALL },
    Cluster { min_copies: 1, first_set: 2, takeovers: 1, swaps: 2, ..SMALL },
];

fn explore(cluster: Cluster) {
    let checked = cluster.checker().spawn_dfs().join();
    println!("{} states", checked.unique_state_count());
    checked.assert_properties();
}

#[test]
fn no_acknowledged_write_is_lost_and_no_epoch_has_two_primaries() {
    BOUNDS.into_iter().for_each(explore);
}

#[test]
#[ignore = "it takes minutes; scripts/failovers runs it"]
fn the_same_holds_within_wider_bounds() {
    explore(SMALL);
    explore(Cluster { min_copies: 1, first_set: 2, takeovers: 1, ..SMALL });
}

#[test]
fn the_checker_finds_a_lost_write_when_any_rule_is_taken_out() {
    let one_outside = Cluster { first_set: 2, crashes: 0, silences: 0, ..SMALL };
    for (rule, cluster) in [
        (Rule::WaitForTheWholeSet, SMALL),
        (Rule::WaitBeforeAdding, one_outside),
        (Rule::WaitUntilRemoved, SMALL),
        (Rule::AddOnlyWithInheritedWrites, one_outside),
        (Rule::OnlyTheSetTakesOver, one_outside),
        (Rule::NeverServeAnOlderEpoch, SMALL),
    ] {
        let broken = Cluster { rules: Rules { left_out: Some(rule) }, ..cluster };
        let until_loss = HasDiscoveries::AllOf([NO_LOSS].into());
        let checked = broken.checker().finish_when(until_loss).spawn_bfs().join();
        let loss = checked.discovery(NO_LOSS).unwrap_or_else(|| panic!("{rule:?} is not needed"));
        println!("without {rule:?}: {:?}", loss.into_actions());
    }
}
