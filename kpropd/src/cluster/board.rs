//! The member's state machine, what has been learned around it, and the channels that tell of both.
//!
//! Nothing here waits, so every part can report at any time, from a task or from a thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kreplica_cluster::{Action, Epoch, Event, Member, Role, Standing};
use kreplica_dump::Serial;
use kreplica_store::Membership;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::directory::{MemberId, Reading, Record};
use super::wire::proto::Answer;
use super::wire::{Client, SILENCE};
use crate::confirmed::Confirmed;

/// Clones share it.
#[derive(Clone)]
pub(super) struct Board {
    state: Arc<Mutex<State>>,
    pub assignment: watch::Sender<Assignment>,
    pub route: watch::Sender<Route>,
    pub confirmed: watch::Sender<Confirmed>,
    /// The store's newest commit, with the epoch in which the log was found to be the primary's.
    pub head: watch::Sender<Standing>,
    /// Changes when etcd should be asked at once.
    pub news: watch::Sender<()>,
}

pub(super) struct State {
    pub member: Member<MemberId>,
    pub min_copies: usize,
    /// The newest serial of this store's log that is known to be confirmed.
    pub confirmed: Serial,
    /// What etcd last held, however long ago that was.
    pub reading: Reading,
    /// The newest epoch that any member was known to have served before that reading was asked for.
    pub newest_before_reading: Epoch,
    /// The node that gave the last reading, or why the last attempt failed.
    pub etcd: Result<String, String>,
    pub has_asked_etcd: bool,
    pub addresses: BTreeMap<String, String>,
    /// What each other member last answered, or why it did not. One that is absent has not been asked.
    pub peers: BTreeMap<String, Result<Answer, String>>,
    pub link: Link,
    /// Since when no write has been possible here.
    pub closed_since: Option<Instant>,
    role_since: Instant,
    heard: BTreeMap<MemberId, Instant>,
}

/// The role that the store and the links should have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Assignment {
    /// After this epoch.
    Wait(Epoch),
    Lead(Epoch),
    Follow(MemberId, Epoch),
}

/// Where a write goes.
#[derive(Clone)]
pub(super) enum Route {
    Closed,
    Here(Epoch),
    Via(Epoch, Client),
}

/// A member's link to its primary.
#[derive(Clone)]
pub(super) enum Link {
    Down(String),
    CatchingUp,
    /// The primary waits for a member that does not answer.
    HeldUp,
    Up(Client),
}

/// A change of etcd's record that the state machine asks for.
pub(super) struct Swap {
    pub old: Option<Record>,
    pub new: Record,
}

impl Route {
    pub fn epoch(&self) -> Option<Epoch> {
        match self {
            Self::Closed => None,
            Self::Here(epoch) | Self::Via(epoch, _) => Some(*epoch),
        }
    }
}

impl Link {
    fn connecting() -> Self {
        Self::Down("it is still connecting".into())
    }
}

impl State {
    /// The epoch that this member leads.
    pub fn leads(&self) -> Option<Epoch> {
        let Role::Leading(primary) = self.member.role() else { return None };
        Some(primary.record().epoch)
    }

    /// The members that this primary waits for, and that are silent or have yet to connect.
    pub fn awaited(&self) -> Vec<&MemberId> {
        let Role::Leading(primary) = self.member.role() else { return Vec::new() };
        let is_silent = |id| primary.held_up_by().any(|silent| silent == id);
        primary.waits_for().filter(|&id| is_silent(id) || primary.reached(id).is_none()).collect()
    }

    /// The newest epoch that any member is known to have served.
    pub fn newest_epoch(&self) -> Epoch {
        let of_peers = self.peers.values().flatten().map(|answer| Epoch(answer.epoch));
        of_peers.fold(self.member.served(), Epoch::max)
    }

    /// The other members that answer, and that could take over.
    pub fn able_peers(&self) -> Vec<(MemberId, Standing)> {
        let able = |(name, answer): (&String, &Result<Answer, String>)| {
            let answer = answer.as_ref().ok().filter(|answer| answer.can_lead)?;
            // One that is cut off from etcd cannot take over. Yielding to it for changes that it does
            // not know to be confirmed would leave the cluster with no primary.
            let is_cut_off = !answer.reaches_etcd && answer.confirmed > 0;
            let serial = Serial(if is_cut_off { answer.confirmed } else { answer.serial });
            let standing = Standing { epoch: Epoch(answer.epoch), serial };
            Some((MemberId { name: name.clone(), store: answer.store }, standing))
        };
        self.peers.iter().filter_map(able).collect()
    }

    fn route(&self) -> Route {
        match (self.member.role(), &self.link) {
            (Role::Leading(primary), _) if self.awaited().is_empty() => {
                Route::Here(primary.record().epoch)
            }
            (Role::Following { epoch, .. }, Link::Up(client)) => Route::Via(*epoch, client.clone()),
            _ => Route::Closed,
        }
    }

    fn follows(&self, wanted: Epoch) -> bool {
        matches!(self.member.role(), Role::Following { epoch, .. } if *epoch == wanted)
    }
}

impl Board {
    pub fn new(
        name: &str,
        membership: &Membership,
        min_copies: usize,
        confirmed: watch::Sender<Confirmed>,
    ) -> Self {
        let me = MemberId { name: name.into(), store: membership.id };
        let state = State {
            member: Member::new(me, membership.epoch, min_copies),
            min_copies,
            confirmed: Serial(0),
            reading: Reading::default(),
            newest_before_reading: membership.epoch,
            etcd: Err("it has not answered yet".into()),
            has_asked_etcd: false,
            addresses: BTreeMap::new(),
            peers: BTreeMap::new(),
            link: Link::connecting(),
            closed_since: Some(Instant::now()),
            role_since: Instant::now(),
            heard: BTreeMap::new(),
        };
        confirmed.send_replace(Confirmed::OutOfTouch(Serial(0)));
        Self {
            state: Arc::new(Mutex::new(state)),
            assignment: watch::Sender::new(Assignment::Wait(membership.epoch)),
            route: watch::Sender::new(Route::Closed),
            confirmed,
            head: watch::Sender::default(),
            news: watch::Sender::default(),
        }
    }

    pub fn read<T>(&self, read: impl FnOnce(&State) -> T) -> T {
        read(&self.state.lock())
    }

    pub fn me(&self) -> MemberId {
        self.read(|state| state.member.id().clone())
    }

    /// Changes what is known, and tells those who wait on it.
    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state);
        self.publish(&mut state);
        result
    }

    /// Gives the state machine an event. Only the events that the elector gives lead to a swap.
    pub fn tell(&self, event: Event<MemberId>) -> Option<Swap> {
        self.change(|state| self.handle(state, event))
    }

    /// Starts afresh as another member, if the store has been replaced.
    pub fn adopt(&self, membership: &Membership) {
        self.change(|state| {
            if state.member.id().store != membership.id {
                let me = MemberId { store: membership.id, ..state.member.id().clone() };
                let served = state.member.served().max(membership.epoch);
                state.member = Member::new(me, served, state.min_copies);
                self.assign(state, Assignment::Wait(served));
            }
        });
    }

    /// The store has become the primary's, at `head`.
    pub fn took_office(&self, epoch: Epoch, head: Serial) {
        self.change(|state| {
            self.handle(state, Event::TookOffice { epoch, head });
            state.role_since = Instant::now();
            // A member that was not answering before is not given more time.
            let is_away = |id: &&MemberId| matches!(state.peers.get(&id.name), Some(Err(_)));
            let away: Vec<_> = state.awaited().into_iter().filter(is_away).cloned().collect();
            away.into_iter().for_each(|id| drop(self.handle(state, Event::Silent(id))));
        });
        self.committed(epoch, head);
        self.news.send_replace(());
    }

    /// This host has committed up to `serial`, as the primary of `epoch`.
    pub fn committed(&self, epoch: Epoch, serial: Serial) {
        self.change(|state| {
            if state.leads() == Some(epoch) {
                self.handle(state, Event::Committed(serial));
                let new = Standing { epoch, serial };
                self.head.send_if_modified(|head| std::mem::replace(head, new.max(*head)) < new);
            }
        });
    }

    /// A member has this primary's log up to `serial` on disk.
    pub fn reached(&self, member: &MemberId, epoch: Epoch, serial: Serial) {
        self.change(|state| {
            state.heard.insert(member.clone(), Instant::now());
            self.handle(state, Event::Reached { member: member.clone(), epoch, serial });
            if let Role::Leading(primary) = state.member.role()
                && !primary.record().in_sync.contains(member)
                && primary.waits_for().any(|id| id == member)
            {
                self.news.send_replace(());
            }
        });
    }

    /// Tells the state machine of each member that has now been silent for too long.
    pub fn find_silent_members(&self) {
        self.change(|state| {
            let Role::Leading(primary) = state.member.role() else { return };
            let is_newly_silent = |id: &&MemberId| {
                let heard =
                    state.heard.get(id).map_or(state.role_since, |&it| it.max(state.role_since));
                heard.elapsed() > SILENCE && primary.held_up_by().all(|silent| silent != *id)
            };
            for id in primary.waits_for().filter(is_newly_silent).cloned().collect::<Vec<_>>() {
                tracing::warn!("{} has been silent for {} s", id.name, SILENCE.as_secs());
                self.handle(state, Event::Silent(id));
                self.news.send_replace(());
            }
        });
    }

    /// The state of the link to the primary of `epoch`.
    pub fn link_is(&self, epoch: Epoch, link: Link) {
        self.change(|state| {
            if state.follows(epoch) {
                state.link = link;
            }
        });
    }

    /// This store has the log of the primary of `epoch` up to `reached`, and that primary has
    /// confirmed up to `confirmed`.
    pub fn applied(&self, epoch: Epoch, reached: Serial, confirmed: Serial, link: Link) {
        self.change(|state| {
            if state.follows(epoch) {
                state.link = link;
                state.confirmed = state.confirmed.max(confirmed).min(reached);
                let new = Standing { epoch, serial: reached };
                self.head.send_if_modified(|head| std::mem::replace(head, new) != new);
            }
        });
    }

    /// Whether writes have been impossible here for longer than `time`.
    pub fn is_closed_for(&self, time: Duration) -> bool {
        self.read(|state| state.closed_since.is_some_and(|since| since.elapsed() > time))
    }

    fn handle(&self, state: &mut State, event: Event<MemberId>) -> Option<Swap> {
        let mut swap = None;
        for action in state.member.handle(event) {
            match action {
                Action::Swap { old, new } => swap = Some(Swap { old, new }),
                Action::Lead { epoch } => self.assign(state, Assignment::Lead(epoch)),
                Action::Follow { primary, epoch } => {
                    self.assign(state, Assignment::Follow(primary, epoch))
                }
                Action::Wait => self.assign(state, Assignment::Wait(state.member.served())),
                Action::Confirm(serial) => state.confirmed = state.confirmed.max(serial),
            }
        }
        swap
    }

    fn assign(&self, state: &mut State, assignment: Assignment) {
        state.link = Link::connecting();
        state.heard.clear();
        state.role_since = Instant::now();
        state.closed_since = Some(Instant::now());
        self.assignment.send_replace(assignment);
    }

    fn publish(&self, state: &mut State) {
        let route = state.route();
        let confirmed = match route {
            Route::Closed => {
                state.closed_since.get_or_insert_with(Instant::now);
                Confirmed::OutOfTouch(state.confirmed)
            }
            Route::Here(_) | Route::Via(..) => {
                state.closed_since = None;
                Confirmed::UpTo(state.confirmed)
            }
        };
        // Only leaving the cluster makes every commit stand, and a late report must not undo that.
        self.confirmed.send_if_modified(|old| {
            *old != Confirmed::All && std::mem::replace(old, confirmed) != confirmed
        });
        let epoch = route.epoch();
        if self.route.send_if_modified(|old| std::mem::replace(old, route).epoch() != epoch) {
            self.news.send_replace(());
        }
    }
}
