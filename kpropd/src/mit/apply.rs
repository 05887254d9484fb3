//! Applies a stock primary's updates to the store, which logs them under serials of its own.

use anyhow::Result;
use kreplica_dump::{Position, Record};
use kreplica_iprop::Name;
use kreplica_iprop::mit::{Leniency, MitUpdate, Unfit};
use kreplica_store::{Author, Error, Overwrite, Store, Transaction};

/// An update that could not be applied as it stands.
pub(super) struct Obstacle {
    pub position: Position,
    pub cause: String,
    pub has_approximation: bool,
}

#[derive(Default)]
pub(super) struct Applied {
    /// The update before which it stopped. The store then has no position, and so needs a resync.
    pub stopped_at: Option<Obstacle>,
    /// The last update that was applied only approximately.
    pub approximated: Option<Obstacle>,
}

/// Commits the updates that follow `asked` together with the primary's position.
pub(super) fn apply(
    store: &Store,
    asked: Position,
    updates: &[MitUpdate],
    leniency: Leniency,
) -> Result<Applied> {
    let (mut transaction, mut applied) = (store.begin(Author::Upstream)?, Applied::default());
    if transaction.state().mit_position != Some(asked) {
        // A push was loaded while the primary answered, so these updates are for another state.
        return Ok(applied);
    }
    let mut previous = asked.serial.0;
    for update in updates {
        let obstacle = |cause: &dyn std::fmt::Display, has_approximation| Obstacle {
            position: update.position,
            cause: format!("update {} of {} {cause}", update.position.serial, update.name),
            has_approximation,
        };
        let mut outcome = match previous.checked_add(1) == Some(update.position.serial.0) {
            true => apply_one(&mut transaction, update, Leniency::Strict)?,
            false => Err(Refused::Other(format!("does not follow update {previous}"))),
        };
        if let Err(Refused::Unfit(unfit)) = outcome
            && unfit.has_approximation()
            && leniency == Leniency::Approximate
        {
            applied.approximated = Some(obstacle(&unfit, true));
            outcome = apply_one(&mut transaction, update, leniency)?;
        }
        if let Err(refused) = outcome {
            transaction.set_mit_position(Position::default());
            applied.stopped_at = Some(match refused {
                Refused::Unfit(unfit) => obstacle(&unfit, unfit.has_approximation()),
                Refused::Other(cause) => obstacle(&cause, false),
            });
            break;
        }
        previous = update.position.serial.0;
    }
    transaction.commit()?;
    Ok(applied)
}

enum Refused {
    Unfit(Unfit),
    Other(String),
}

fn apply_one(
    transaction: &mut Transaction<'_>,
    update: &MitUpdate,
    leniency: Leniency,
) -> Result<Result<(), Refused>> {
    let name = Name::Principal(update.name.clone());
    let old = transaction.get(&name)?.and_then(Record::into_principal);
    transaction.set_mit_position(update.position);
    let written = match update.apply(old, leniency) {
        Ok(Some(principal)) => {
            transaction.put(&Record::Principal(principal), Overwrite::NOTHING).map(drop)
        }
        Ok(None) => transaction.delete(&name).map(drop),
        Err(unfit) => return Ok(Err(Refused::Unfit(unfit))),
    };
    match written {
        // These two are found before anything is written.
        Err(error @ (Error::Unfit(_) | Error::NameTooLong { .. })) => {
            Ok(Err(Refused::Other(format!("does not fit: {error}"))))
        }
        other => Ok(Ok(other?)),
    }
}
