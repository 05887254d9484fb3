//! Gives the store and the links the role that the state machine has chosen.
//!
//! A new role does not wait for the last one's work to end. The store refuses that work by its epoch.

use kreplica_cluster::{Epoch, Event};
use kreplica_lockout::Origin;
use kreplica_store::{State, Store};
use tokio::sync::watch;

use super::board::{Assignment, Board};
use super::directory::MemberId;
use super::follower::Follower;
use super::peers::Peers;
use crate::health::{Feeding, Health};
use crate::ledger::{Ledger, ThisHost};
use crate::native;
use crate::overview::Reports;
use crate::shared_lockout::SharedLockout;
use crate::soundness::Soundness;
use crate::tasks::Tasks;
use crate::verify::Verifier;

/// What a member uses of the daemon.
#[derive(Clone)]
pub(crate) struct Parts {
    pub store: Store,
    pub states: watch::Receiver<State>,
    pub soundness: Soundness,
    pub ledger: Ledger,
    pub health: Health,
    pub reports: Reports,
    pub shared_lockout: SharedLockout,
    pub verifier: watch::Sender<Option<Verifier>>,
    pub verify_every: watch::Receiver<Option<std::time::Duration>>,
}

#[derive(Clone)]
pub(super) struct Roles {
    pub parts: Parts,
    pub board: Board,
    pub peers: Peers,
}

impl Roles {
    pub async fn run(self, tasks: Tasks) {
        let mut assignments = self.board.assignment.subscribe();
        loop {
            let assignment = assignments.borrow_and_update().clone();
            let group = tasks.subgroup();
            self.parts.verifier.send_replace(None);
            match assignment {
                Assignment::Wait(epoch) => self.wait(epoch, &group),
                Assignment::Lead(epoch) => self.lead(epoch, &group),
                Assignment::Follow(primary, epoch) => self.follow(primary, epoch, &group),
            }
            // It cannot fail, because the board holds the sender.
            let _ = assignments.changed().await;
            group.cancel();
        }
    }

    /// Tells the board of commits that no writer has announced, and of a store that was replaced.
    pub async fn watch_store(self) {
        let mut states = self.parts.states.clone();
        loop {
            let state = states.borrow_and_update().clone();
            if let Some(membership) = &state.membership {
                self.board.adopt(membership);
                self.board.committed(membership.epoch, state.history.head.serial);
            }
            if states.changed().await.is_err() {
                return;
            }
        }
    }

    fn wait(&self, epoch: Epoch, tasks: &Tasks) {
        self.parts.health.begin_role(None);
        let store = self.parts.store.clone();
        tasks.spawn_blocking(move || {
            // No write is admitted meanwhile, so a failure here lets none through.
            if let Err(error) = store.stop_leading(epoch) {
                tracing::warn!("cannot mark the store as read-only: {error}");
            }
        });
    }

    fn lead(&self, epoch: Epoch, tasks: &Tasks) {
        let Self { parts, board, .. } = self.clone();
        let group = tasks.clone();
        let retry = 2 * self.peers.settings.lease;
        parts.health.begin_role(None);
        tasks.spawn_blocking(move || match parts.store.lead_cluster(epoch) {
            Ok(head) => {
                tracing::warn!("this member is the primary of epoch {epoch}, from {head}");
                board.took_office(epoch, head.serial);
                parts.ledger.change(ThisHost::become_primary);
                parts.ledger.change(|host| host.last_epoch_in_step = epoch.0);
                parts.ledger.save();
                // Shared lockout starts here. The clock's offset stays, so that the realm's clock goes on.
                let origin = Origin(board.me().name);
                if let Err(error) =
                    parts.store.change_sharing(|sharing| sharing.origin = origin.clone())
                {
                    tracing::warn!("cannot take the top place in shared lockout: {error}");
                }
            }
            Err(_) if group.is_stopping() => {}
            Err(error) => {
                tracing::error!("cannot become the primary: {error}");
                parts.soundness.note(&error.into());
                // The key goes meanwhile, so another member can take over before this one tries again.
                group.pause(retry);
                if !group.is_stopping() {
                    board.tell(Event::Resign);
                }
            }
        });
    }

    fn follow(&self, primary: MemberId, epoch: Epoch, tasks: &Tasks) {
        let Parts { store, soundness, ledger, health, .. } = self.parts.clone();
        health.begin_role(Some((primary.name.clone(), Feeding::Native)));
        ledger.change(ThisHost::become_native_replica);
        tasks.spawn(self.clone().start_side_links(primary.name.clone(), tasks.clone()));
        let follower = Follower {
            primary,
            epoch,
            board: self.board.clone(),
            peers: self.peers.clone(),
            store,
            soundness,
            ledger,
            health,
            tasks: tasks.clone(),
        };
        tasks.spawn_blocking(move || follower.run());
    }

    /// Verification and shared lockout work as on any replica, once this member is in step.
    async fn start_side_links(self, primary: String, tasks: Tasks) {
        let Parts { store, soundness, ledger, health, shared_lockout, .. } = self.parts.clone();
        let mut head = self.board.head.subscribe();
        let served = self.board.read(|state| state.member.served());
        drop(head.wait_for(|head| head.epoch >= served).await);
        // The follower has just used the same address.
        let Ok(dialer) = self.peers.dialer(&primary) else { return };
        tasks.spawn(native::exchange_lockout(shared_lockout, dialer.clone(), health.clone()));
        let one_at_a_time = Default::default();
        let verifier = Verifier {
            upstreams: dialer.into(),
            store,
            soundness,
            ledger,
            health,
            tasks: tasks.clone(),
            one_at_a_time,
        };
        self.parts.verifier.send_replace(Some(verifier.clone()));
        verifier.run_regularly(self.parts.verify_every.clone()).await;
    }
}
