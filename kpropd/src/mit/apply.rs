//! Applies a stock primary's updates to the store, which logs them under serials of its own.

use anyhow::Result;
use kreplica_dump::{Position, Record};
use kreplica_iprop::Name;
use kreplica_iprop::mit::{Leniency, MitUpdate, Unfit};
use kreplica_store::{Error, Overwrite, Store, Transaction};

#[derive(Default)]
pub(super) struct Applied {
    /// What is wrong with the update before which it stopped. Those before it are committed.
    pub stopped_at: Option<String>,
    /// The same for the last update that was applied only approximately.
    pub approximated: Option<String>,
}

/// Commits the updates that follow `asked` together with the primary's position.
pub(super) fn apply(
    store: &Store,
    primary: &str,
    asked: Position,
    updates: &[MitUpdate],
    leniency: Leniency,
) -> Result<Applied> {
    let mut transaction = store.begin_from_mit()?;
    let mut applied = Applied::default();
    if transaction.state().mit_position.unwrap_or_default() != asked {
        // A push was loaded while the primary answered, so these updates are for another state.
        return Ok(applied);
    }
    let mut reached = asked;
    for (index, update) in updates.iter().enumerate() {
        let obstacle = |refused: &Refused| {
            let cause = match refused {
                Refused::Unfit(unfit) => &unfit.to_string(),
                Refused::Other(cause) => cause,
            };
            format!("update {} of {} {cause}", update.position.serial, update.name)
        };
        transaction.set_mit_position(update.position);
        let mut outcome = match reached.serial.0.checked_add(1) == Some(update.position.serial.0) {
            true => apply_one(&mut transaction, update, Leniency::Strict)?,
            false => Err(Refused::Other(format!("does not follow update {}", reached.serial))),
        };
        let is_deleted_later =
            || updates[index..].iter().any(|later| later.is_deletion && later.name == update.name);
        match &outcome {
            // A dump lacks a principal that was deleted while it was being written.
            Err(Refused::Unfit(Unfit::Partial)) if is_deleted_later() => outcome = Ok(()),
            Err(refused @ Refused::Unfit(unfit))
                if unfit.has_approximation() && leniency == Leniency::Approximate =>
            {
                applied.approximated = Some(obstacle(refused));
                outcome = apply_one(&mut transaction, update, leniency)?;
            }
            _ => {}
        }
        if let Err(refused) = outcome {
            transaction.set_mit_position(reached);
            applied.stopped_at = Some(obstacle(&refused));
            break;
        }
        reached = update.position;
    }
    if reached != asked {
        transaction.follow_mit(primary);
        transaction.commit()?;
    }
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
    let written =
        match update.apply(transaction.get(&name)?.and_then(Record::into_principal), leniency) {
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
