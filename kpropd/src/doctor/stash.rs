//! Whether the KDC will be able to open the keys in the store.

use anyhow::Result;

use super::part::Part;
use super::{Doctor, Verdict};

impl Doctor<'_> {
    pub(super) fn stash(&self) -> Result<Verdict> {
        let path = self.config.stash_file()?;
        let file = path.display();
        let name = self.config.realm_text("master_key_name")?.unwrap_or("K/M".into());
        let name = self.context.principal(name)?.name()?;
        let master = self.snapshot.as_ref().map(|snapshot| snapshot.principal(&name));
        let key = master.transpose()?.flatten().and_then(|master| master.keys.into_iter().next());
        let fix = if self.part == Part::Member {
            format!("copy the stash file from another member to {file}")
        } else if self.part.is_primary() {
            format!(
                "move any {file} aside, then run `kdb5_util stash`, which asks for the master password"
            )
        } else {
            format!("copy the stash file from the primary to {file}")
        };
        if let Err(error) = std::fs::File::open(&path) {
            return Ok(Verdict::fault(format!("cannot read the stash {file}: {error}"), fix));
        }
        let Some(key) = key else {
            return Ok(Verdict::Skipped(format!(
                "the stash: there is no store with {name} to try it on"
            )));
        };
        Ok(match self.context.stash_opens(&path, &key) {
            Ok(true) => Verdict::Sound(format!("the stash {file} opens {name}")),
            Ok(false) => Verdict::fault(format!("the stash {file} does not open {name}"), fix),
            Err(error) => {
                Verdict::fault(format!("the stash {file} does not open {name}: {error}"), fix)
            }
        })
    }
}
