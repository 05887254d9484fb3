//! The store as hosts outside the cluster may see it. On a host that is in no cluster, that is the
//! whole store, at once.
//!
//! An outsider gets only confirmed commits, so a failover never undoes what it has. If it is ahead
//! of a member, the likely cause is that the member is behind. That member turns it away, because
//! a resync would take confirmed commits from it.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use kreplica_dump::{Position, Serial};
use kreplica_iprop::ResyncReason;
use kreplica_store::{Backlog, Role, Snapshot, State, Store};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::confirmed::Confirmed;
use crate::tasks::Tasks;

/// How long a member may be out of touch, or behind a caller, before it turns the caller away.
const GRACE: Duration = Duration::from_secs(2);
/// How long a primary must stay in touch before it says that a caller is ahead or apart. One that
/// was frozen and deposed takes this long to notice.
const SECOND_THOUGHTS: Duration = Duration::from_secs(3);
/// Waits are counted in these steps and not by the clock, so that time spent frozen does not count.
const STEP: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub(crate) struct Outlet {
    store: Store,
    states: watch::Receiver<State>,
    confirmed: watch::Receiver<Confirmed>,
    /// False once the member has been out of touch for longer than [`GRACE`].
    is_open: watch::Receiver<bool>,
    tasks: Tasks,
}

/// A snapshot, and how much of its log may be passed on.
pub(crate) struct View {
    pub snapshot: Snapshot,
    /// The position after the last confirmed commit.
    pub head: Position,
}

/// Whether the primary has already waited to judge the caller on one connection. A replica follows
/// nobody else meanwhile, so its further questions need no second wait. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Hearing(Arc<AtomicBool>);

/// Why a member sends an outsider to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unavailable {
    OutOfTouch,
    Unconfirmed,
    NotPrimary,
}

/// What a member can do for a caller at some position.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Serve,
    /// The caller is ahead or apart, unless this primary has been deposed.
    Doubt,
    Refuse(Unavailable),
}

/// What a verdict rests on.
#[derive(Clone, Copy)]
struct Case {
    confirmed: Confirmed,
    is_primary: bool,
    /// The last confirmed serial in the log.
    head: Serial,
    caller: Serial,
    /// Why the log does not go on from the caller's position.
    obstacle: Option<ResyncReason>,
}

impl Outlet {
    pub fn start(
        store: Store,
        states: watch::Receiver<State>,
        confirmed: watch::Receiver<Confirmed>,
        tasks: Tasks,
    ) -> Self {
        let (open, is_open) = watch::channel(true);
        let closing = close_while_out_of_touch(confirmed.clone(), open);
        tasks.spawn(async move { drop(closing.await) });
        Self { store, states, confirmed, is_open, tasks }
    }

    /// Fails on a member that has been out of touch for too long.
    pub fn ensure_open(&self) -> Result<(), Unavailable> {
        if *self.is_open.borrow() { Ok(()) } else { Err(Unavailable::OutOfTouch) }
    }

    /// The view for an outsider at `position`. If its log calls for a resync, the outsider may be
    /// told so. It blocks for up to a few seconds, and may fail with [`Unavailable`].
    pub fn view_for(&self, position: Position, hearing: &Hearing) -> Result<View> {
        let mut refused = Duration::ZERO;
        let mut doubted = Duration::ZERO;
        loop {
            self.ensure_open()?;
            let refusal = match self.judged_view(position)? {
                Some((view, Verdict::Serve)) => return Ok(view),
                Some((view, Verdict::Doubt))
                    if doubted >= SECOND_THOUGHTS || hearing.0.load(Ordering::Relaxed) =>
                {
                    hearing.0.store(true, Ordering::Relaxed);
                    return Ok(view);
                }
                Some((_, Verdict::Doubt)) => None,
                Some((_, Verdict::Refuse(cause))) => Some(cause),
                None => Some(Unavailable::Unconfirmed),
            };
            match refusal {
                None => doubted += STEP,
                Some(cause) if refused >= GRACE => return Err(cause.into()),
                Some(_) => {
                    refused += STEP;
                    doubted = Duration::ZERO;
                }
            }
            self.step()?;
        }
    }

    /// A snapshot that holds only confirmed commits. It blocks for up to `patience`, and then fails
    /// with [`Unavailable`].
    pub fn whole_snapshot(&self, patience: Duration) -> Result<Snapshot> {
        // Under steady writes the newest commit is never confirmed yet, so one snapshot is kept
        // until the confirmations have reached it.
        let mut snapshot = self.store.snapshot()?;
        if *self.confirmed.borrow() == Confirmed::All {
            return Ok(snapshot);
        }
        let mut waited = Duration::ZERO;
        loop {
            let head = snapshot.state().history.head;
            let (now, confirmed) = self.look()?;
            if obstacle(&now, head)?.is_some() {
                snapshot = now;
            } else if head.serial <= confirmed.bound() {
                return Ok(snapshot);
            }
            if waited >= patience {
                return Err(Unavailable::Unconfirmed.into());
            }
            waited += STEP;
            self.step()?;
        }
    }

    /// Makes [`Self::news_after`] pass over what has happened so far.
    pub fn mark_seen(&mut self) {
        self.states.mark_unchanged();
        self.confirmed.mark_unchanged();
    }

    /// Waits until there may be something to tell an outsider that is at `sent`.
    pub async fn news_after(&mut self, sent: Position) {
        loop {
            let changed = tokio::select! {
                changed = self.states.changed() => changed,
                changed = self.confirmed.changed() => changed,
                _ = self.is_open.wait_for(|is_open| !is_open) => return,
            };
            // The channel may lag behind the store, and so announce a commit that was already sent.
            let has_commits = self.states.borrow().history.head != sent;
            if changed.is_err() || has_commits && self.confirmed.borrow().bound() > sent.serial {
                return;
            }
        }
    }

    /// `None` if the log holds no confirmed position.
    fn judged_view(&self, position: Position) -> Result<Option<(View, Verdict)>> {
        let (snapshot, confirmed) = self.look()?;
        let Some(head) = snapshot.last_commit_within(confirmed.bound())? else { return Ok(None) };
        let case = Case {
            confirmed,
            is_primary: snapshot.state().role == Role::Primary,
            head: head.serial,
            caller: position.serial,
            obstacle: obstacle(&snapshot, position)?,
        };
        Ok(Some((View { snapshot, head }, case.verdict())))
    }

    /// A snapshot, and what is confirmed in it. The channel is read on both sides of it, because a
    /// serial can be undone and come again in between.
    fn look(&self) -> Result<(Snapshot, Confirmed)> {
        let before = *self.confirmed.borrow();
        let snapshot = self.store.snapshot()?;
        let after = *self.confirmed.borrow();
        Ok((snapshot, if before.bound() < after.bound() { before } else { after }))
    }

    fn step(&self) -> Result<()> {
        self.tasks.pause(STEP);
        self.tasks.ensure_running()
    }
}

impl View {
    /// As [`Snapshot::updates_after`], without the commits that are not confirmed.
    pub fn updates_after(&self, position: Position, max_bytes: usize) -> Result<Backlog> {
        let mut backlog = self.snapshot.updates_after(position, max_bytes)?;
        if let Backlog::Updates(updates) = &mut backlog {
            updates.retain(|update| update.position.serial <= self.head.serial);
        }
        Ok(backlog)
    }
}

impl Case {
    fn verdict(self) -> Verdict {
        // A log that has only just been made stands at serial 1, as that of a new stock replica does.
        let is_new = self.caller <= Serial(1) && self.caller <= self.head;
        match (self.confirmed, self.obstacle) {
            (Confirmed::All, _) => Verdict::Serve,
            (_, None) if self.caller <= self.head => Verdict::Serve,
            (_, None) => Verdict::Refuse(Unavailable::Unconfirmed),
            (Confirmed::OutOfTouch(_), Some(_)) => Verdict::Refuse(Unavailable::OutOfTouch),
            (_, Some(ResyncReason::Empty | ResyncReason::TooOld)) => Verdict::Serve,
            _ if is_new => Verdict::Serve,
            _ if self.is_primary => Verdict::Doubt,
            _ => Verdict::Refuse(Unavailable::NotPrimary),
        }
    }
}

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfTouch => "the member is out of touch with its cluster",
            Self::Unconfirmed => "the member waits for its cluster to confirm its latest changes",
            Self::NotPrimary => {
                "the member's log lacks the replica's position, and only the cluster's primary \
                 may call for a full resync; have the replica follow the primary too"
            }
        })
    }
}

impl std::error::Error for Unavailable {}

fn obstacle(snapshot: &Snapshot, position: Position) -> Result<Option<ResyncReason>> {
    Ok(match snapshot.updates_after(position, 0)? {
        Backlog::Updates(_) => None,
        Backlog::Resync(reason) => Some(reason),
    })
}

async fn close_while_out_of_touch(
    mut confirmed: watch::Receiver<Confirmed>,
    is_open: watch::Sender<bool>,
) -> Result<()> {
    let is_in_touch = |confirmed: &Confirmed| !matches!(confirmed, Confirmed::OutOfTouch(_));
    loop {
        confirmed.wait_for(|confirmed| !is_in_touch(confirmed)).await?;
        if timeout(GRACE, confirmed.wait_for(is_in_touch)).await.is_err() {
            is_open.send_replace(false);
            confirmed.wait_for(is_in_touch).await?;
            is_open.send_replace(true);
        }
    }
}

#[cfg(test)]
mod tests {
    use ResyncReason::{Empty, OtherHistory, TooNew, TooOld};
    use Verdict::{Doubt, Refuse, Serve};

    use super::*;

    const IN_TOUCH: Confirmed = Confirmed::UpTo(Serial(10));
    const OUT_OF_TOUCH: Confirmed = Confirmed::OutOfTouch(Serial(10));

    /// The verdicts of a primary and of another member.
    fn verdicts(confirmed: Confirmed, caller: u32, obstacle: Option<ResyncReason>) -> [Verdict; 2] {
        [true, false].map(|is_primary| {
            Case { confirmed, is_primary, head: Serial(10), caller: Serial(caller), obstacle }
                .verdict()
        })
    }

    #[test]
    fn a_caller_is_served_from_a_confirmed_position_only() {
        for confirmed in [IN_TOUCH, OUT_OF_TOUCH] {
            assert_eq!(verdicts(confirmed, 10, None), [Serve; 2]);
            assert_eq!(verdicts(confirmed, 11, None), [Refuse(Unavailable::Unconfirmed); 2]);
        }
    }

    #[test]
    fn only_a_primary_in_touch_may_find_a_caller_ahead_or_apart() {
        for (caller, reason) in [(12, TooNew), (11, OtherHistory), (5, OtherHistory)] {
            let verdicts = |confirmed| verdicts(confirmed, caller, Some(reason));
            assert_eq!(verdicts(IN_TOUCH), [Doubt, Refuse(Unavailable::NotPrimary)]);
            assert_eq!(verdicts(OUT_OF_TOUCH), [Refuse(Unavailable::OutOfTouch); 2]);
            assert_eq!(verdicts(Confirmed::All), [Serve; 2]);
        }
    }

    #[test]
    fn any_member_in_touch_resyncs_a_caller_that_is_new_or_far_behind() {
        for (caller, reason) in [(0, Empty), (1, OtherHistory), (3, TooOld)] {
            let verdicts = |confirmed| verdicts(confirmed, caller, Some(reason));
            assert_eq!(verdicts(IN_TOUCH), [Serve; 2]);
            assert_eq!(verdicts(OUT_OF_TOUCH), [Refuse(Unavailable::OutOfTouch); 2]);
        }
    }
}
