//! Changing a store's role, and with it whose changes the store accepts.

use kreplica_dump::{Position, Serial};

use crate::{Author, Error, Result, Role, Snapshot, State, Store, Transaction};

impl State {
    /// Fails on a member of a cluster, whose role and log only the cluster may change.
    pub fn require_no_cluster(&self) -> Result<()> {
        self.membership.as_ref().map_or(Ok(()), |own| Err(Error::Member(own.cluster.clone())))
    }
}

impl Transaction<'_> {
    /// Makes the store a replica of a stock primary when this transaction commits. It is the last
    /// change in a transaction from [`Store::begin_from_mit`].
    pub fn follow_mit(&mut self, primary: &str) {
        self.state.role = Role::Replica { upstream: primary.into(), primary: primary.into() };
        self.state.mit_position.get_or_insert_default();
    }
}

impl Store {
    /// Makes the store a replica of a kreplica daemon. A primary refuses.
    pub fn follow(&self, upstream: &str) -> Result<()> {
        self.change_role(|state| match &state.role {
            Role::Primary => Err(Error::Primary),
            same @ Role::Replica { upstream: old, .. } if old == upstream => Ok(same.clone()),
            _ => Ok(Role::Replica { upstream: upstream.into(), primary: upstream.into() }),
        })
    }

    /// Notes on a replica where changes are made, once its upstream has said so.
    pub fn name_primary(&self, primary: &str) -> Result<()> {
        self.change_role(|state| match &state.role {
            Role::Replica { upstream, .. } => {
                Ok(Role::Replica { upstream: upstream.clone(), primary: primary.into() })
            }
            _ => Err(Error::NotReplica),
        })
    }

    /// Begins a transaction for data from a stock primary. A primary refuses.
    ///
    /// The store need not be a replica yet. [`Transaction::follow_mit`] makes it one together with
    /// the data, so that a transfer which fails leaves it writable.
    pub fn begin_from_mit(&self) -> Result<Transaction<'_>> {
        self.state()?.require_no_cluster()?;
        let mut transaction = match self.begin(Author::Upstream) {
            Err(Error::NotReplica) => self.begin(Author::Local)?,
            begun => begun?,
        };
        transaction.log.origin = None;
        match transaction.state.role {
            Role::Primary => Err(Error::Primary),
            Role::Standalone | Role::Replica { .. } | Role::Demoted => Ok(transaction),
        }
    }

    /// Forgets the store's position. If it is a replica it takes a full resync, and unless it
    /// follows a stock primary, so do its own replicas.
    pub fn reset_log(&self) -> Result<()> {
        let mut transaction = self.begin(Author::Upkeep)?;
        transaction.state.require_no_cluster()?;
        match transaction.state.role {
            _ if transaction.state.mit_position.is_some() => {
                transaction.set_mit_position(Position::default())
            }
            _ if !transaction.state.has_data() => {}
            // A serial of its own could be one that the upstream has yet to reach.
            Role::Replica { .. } | Role::Demoted => {
                transaction.adopt_position(Position::now(Serial(0)))
            }
            Role::Primary | Role::Standalone => transaction.log.restart(&transaction.state),
        }
        transaction.commit().map(drop)
    }

    /// Makes the store a primary. A replica refuses.
    pub fn lead(&self) -> Result<()> {
        self.change_role(|state| match state.role.upstream() {
            Some(upstream) => Err(Error::NotPrimary(upstream.into())),
            None => Ok(Role::Primary),
        })
    }

    /// Makes the store a primary, whatever it was.
    pub fn promote(&self) -> Result<()> {
        self.change_role(|_| Ok(Role::Primary))
    }

    /// Makes the store read-only, and gives its data as it was at that moment. A running daemon may
    /// begin to follow, and so to change it, at once.
    pub fn demote(&self) -> Result<Snapshot> {
        let mut transaction = self.begin(Author::Upkeep)?;
        transaction.state.require_no_cluster()?;
        let snapshot = self.snapshot()?;
        transaction.state.role = Role::Demoted;
        transaction.state.mit_position = None;
        transaction.commit().map(|_| snapshot)
    }

    /// Sets the role that `choose` gives.
    fn change_role(&self, choose: impl Fn(&State) -> Result<Role>) -> Result<()> {
        // A daemon must be able to start on a store that is too damaged to be written.
        let state = self.state()?;
        state.require_no_cluster()?;
        if choose(&state)? == state.role && state.mit_position.is_none() {
            return Ok(());
        }
        let mut transaction = self.begin(Author::Upkeep)?;
        transaction.state.require_no_cluster()?;
        transaction.state.role = choose(&transaction.state)?;
        transaction.state.mit_position = None;
        // A primary's policies are whole by definition.
        transaction.state.has_short_policies &= transaction.state.role != Role::Primary;
        transaction.commit().map(drop)
    }
}
