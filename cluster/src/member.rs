//! A member's role, and when it changes.

use std::collections::BTreeSet;

use kreplica_dump::Serial;

use crate::rules::{Rule, Rules};
use crate::{Epoch, Primary, Record, Standing};

/// One member's side of the protocol. A daemon that starts makes a new one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member<Id> {
    pub(crate) rules: Rules,
    me: Id,
    min_copies: usize,
    /// The newest epoch that this member has served, or has begun to.
    served: Epoch,
    /// What etcd held when it was last read.
    record: Option<Record<Id>>,
    /// The epoch that this member has last tried to begin.
    claimed: Option<Epoch>,
    role: Role<Id>,
}

/// What a member is doing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Role<Id> {
    /// It knows of no primary that it may follow.
    Waiting,
    /// It takes changes from this primary, or tries to.
    Following { primary: Id, epoch: Epoch },
    /// It has won this record, and its store is not yet writable.
    TakingOffice(Record<Id>),
    /// It is the primary.
    Leading(Primary<Id>),
}

/// What a member learns, or is asked to try.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Event<Id> {
    /// etcd has held this. It is also how the outcome of a swap is learned.
    Read(Option<Record<Id>>),
    /// A member says that it is the primary.
    PeerLeads { peer: Id, epoch: Epoch },
    /// The primary key is free. `peers` are the other members that answer.
    Stand { serial: Serial, peers: Vec<(Id, Standing)> },
    /// An operator makes this member the primary and the whole set, in an epoch above `above`.
    Force { above: Epoch },
    /// [`Action::Lead`] is done, and the store was then at `head`.
    TookOffice { epoch: Epoch, head: Serial },
    /// This host's store has committed up to here.
    Committed(Serial),
    /// A member that follows this one has this much of its log on disk.
    Reached { member: Id, epoch: Epoch, serial: Serial },
    /// A member has not been heard for too long.
    Silent(Id),
    /// etcd answers, so the set can be changed.
    Review,
    /// The primary gives up its office.
    Resign,
}

/// What the daemon must do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named for what they hold")]
pub enum Action<Id> {
    /// Put `new` in etcd, if that still holds `old`.
    Swap { old: Option<Record<Id>>, new: Record<Id> },
    /// Record `epoch` in the store, and make the store writable.
    Lead { epoch: Epoch },
    /// Record `epoch` in the store, make it equal to the primary's, and report how far it has come.
    Follow { primary: Id, epoch: Epoch },
    /// Make the store read-only, and follow nobody.
    Wait,
    /// Every write up to this serial may be acknowledged.
    Confirm(Serial),
}

/// Why a member does not take over.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Objection<Id> {
    /// etcd has no record, and an empty etcd elects nobody.
    NoRecord,
    /// A member has served a later epoch than etcd's, so etcd has gone back in time.
    StaleRecord(Epoch),
    /// It may lack confirmed writes.
    NotInSync,
    /// This member of the set has more, so its own disk may have been rolled back.
    Behind(Id),
}

impl<Id: Clone + Ord> Member<Id> {
    /// `served` is the epoch in the member's store.
    pub fn new(me: Id, served: Epoch, min_copies: usize) -> Self {
        let rules = Rules::default();
        Self { rules, me, min_copies, served, record: None, claimed: None, role: Role::Waiting }
    }

    /// This member.
    pub fn id(&self) -> &Id {
        &self.me
    }

    /// What it is doing.
    pub fn role(&self) -> &Role<Id> {
        &self.role
    }

    /// The newest epoch that it has served.
    pub fn served(&self) -> Epoch {
        self.served
    }

    /// Takes an event, and gives what to do about it.
    pub fn handle(&mut self, event: Event<Id>) -> Vec<Action<Id>> {
        let action = match event {
            Event::Read(record) => self.read(record),
            Event::PeerLeads { peer, epoch } => self.follow(peer, epoch),
            Event::Stand { serial, peers } => self.stand(serial, &peers),
            Event::Force { above } => Some(self.claim(above, BTreeSet::from([self.me.clone()]))),
            Event::TookOffice { epoch, head } => self.took_office(epoch, head),
            Event::Resign => self.resign(),
            event => self.as_primary(event),
        };
        let confirmed = match &mut self.role {
            Role::Leading(primary) => primary.confirm().map(Action::Confirm),
            _ => None,
        };
        action.into_iter().chain(confirmed).collect()
    }

    /// Why this member, whose store is at `serial`, would not take over. `None` if it would.
    pub fn objection(&self, serial: Serial, peers: &[(Id, Standing)]) -> Option<Objection<Id>> {
        let Some(record) = &self.record else { return Some(Objection::NoRecord) };
        let newest = peers.iter().map(|(_, peer)| peer.epoch).fold(self.served, Epoch::max);
        if newest > record.epoch {
            return Some(Objection::StaleRecord(newest));
        }
        if !record.in_sync.contains(&self.me) && self.rules.has(Rule::OnlyTheSetTakesOver) {
            return Some(Objection::NotInSync);
        }
        let own = Standing { epoch: self.served, serial };
        let ahead = peers.iter().find(|(id, peer)| record.in_sync.contains(id) && *peer > own);
        ahead.map(|(id, _)| Objection::Behind(id.clone()))
    }

    fn read(&mut self, record: Option<Record<Id>>) -> Option<Action<Id>> {
        self.record.clone_from(&record);
        let record = record?;
        if record.primary != self.me {
            return self.follow(record.primary, record.epoch);
        }
        match &mut self.role {
            Role::Leading(primary) if primary.record().epoch == record.epoch => {
                primary.observe(&record);
                None
            }
            _ if self.claimed == Some(record.epoch) && self.served.may_lead(record.epoch) => {
                let epoch = record.epoch;
                self.served = epoch;
                self.claimed = None;
                self.role = Role::TakingOffice(record);
                Some(Action::Lead { epoch })
            }
            _ => None,
        }
    }

    fn follow(&mut self, primary: Id, epoch: Epoch) -> Option<Action<Id>> {
        let may_follow =
            self.served.may_follow(epoch) || !self.rules.has(Rule::NeverServeAnOlderEpoch);
        let role = Role::Following { primary: primary.clone(), epoch };
        if !may_follow || primary == self.me || self.role == role {
            return None;
        }
        self.served = epoch;
        self.claimed.take_if(|claimed| *claimed <= epoch);
        self.role = role;
        Some(Action::Follow { primary, epoch })
    }

    fn stand(&mut self, serial: Serial, peers: &[(Id, Standing)]) -> Option<Action<Id>> {
        let is_in_office = matches!(self.role, Role::TakingOffice(_) | Role::Leading(_));
        if is_in_office || self.objection(serial, peers).is_some() {
            return None;
        }
        let record = self.record.as_ref()?;
        let mut in_sync = record.in_sync.clone();
        in_sync.insert(self.me.clone());
        if record.primary != self.me && in_sync.len() > self.min_copies {
            in_sync.remove(&record.primary);
        }
        Some(self.claim(record.epoch, in_sync))
    }

    fn claim(&mut self, above: Epoch, in_sync: BTreeSet<Id>) -> Action<Id> {
        let old = self.record.clone();
        let recorded = old.as_ref().map(|old| old.epoch).unwrap_or_default();
        let epoch = above.max(self.served).max(recorded).next();
        let version = old.as_ref().map_or(0, |old| old.version).saturating_add(1);
        self.claimed = Some(epoch);
        Action::Swap { old, new: Record { epoch, version, primary: self.me.clone(), in_sync } }
    }

    fn took_office(&mut self, epoch: Epoch, head: Serial) -> Option<Action<Id>> {
        if let Role::TakingOffice(record) = &self.role
            && record.epoch == epoch
        {
            self.role = Role::Leading(Primary::new(record.clone(), head, self.rules));
        }
        None
    }

    fn resign(&mut self) -> Option<Action<Id>> {
        let (Role::TakingOffice(_) | Role::Leading(_)) = self.role else { return None };
        self.role = Role::Waiting;
        Some(Action::Wait)
    }

    fn as_primary(&mut self, event: Event<Id>) -> Option<Action<Id>> {
        let Role::Leading(primary) = &mut self.role else { return None };
        match event {
            Event::Committed(head) => primary.committed(head),
            Event::Reached { member, epoch, serial } if epoch == primary.record().epoch => {
                primary.heard(member, serial);
            }
            Event::Silent(member) if member != self.me => primary.fell_silent(member),
            Event::Review => {
                let old = Some(primary.record().clone());
                return primary.review(self.min_copies).map(|new| Action::Swap { old, new });
            }
            _ => {}
        }
        None
    }
}
