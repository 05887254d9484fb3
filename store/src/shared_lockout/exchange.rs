//! The events that go to other hosts, and those that come from them.

use kreplica_dump::PrincipalName;
use kreplica_lockout::Events;

use super::events_file::{BATCH, Cursor, EventsFile};
use crate::{Result, Store, Watch};

impl Store {
    /// Starts watching for changes to the events by any process.
    pub fn watch_events(&self) -> Result<Watch> {
        // The file must exist before it can be watched.
        EventsFile::of(self)?;
        Ok(Watch::new(&EventsFile::path(self)))
    }

    /// Some of the accounts whose events changed after `cursor`, which moves past them.
    pub fn changed_events(
        &self,
        cursor: &mut Cursor,
        most: usize,
    ) -> Result<Vec<(PrincipalName, Events)>> {
        EventsFile::of(self)?.changes_after(cursor, most)
    }

    /// Takes in events from another host, and clears the counts that they outdate.
    pub fn merge_events(&self, accounts: &[(PrincipalName, Events)]) -> Result<()> {
        let file = EventsFile::of(self)?;
        for batch in accounts.chunks(BATCH) {
            let mut edit = file.edit()?;
            let snapshot = self.snapshot()?;
            for (name, news) in batch {
                let merged = edit.get(name)?.iter().chain(news.iter()).cloned().collect();
                snapshot.change_account(&mut edit, name, merged, |view| view.settled_counters())?;
            }
            edit.commit()?;
        }
        Ok(())
    }
}
