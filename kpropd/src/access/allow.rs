//! Who may follow over the native link. A certificate from the CA is not enough.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use crate::host;

/// Where the allowed names come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Allow {
    /// Names given outright.
    pub names: Vec<String>,
    /// A file with one name a line, and `#` comments.
    pub file: Option<PathBuf>,
}

/// Names in their canonical form.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AllowList(BTreeSet<String>);

impl Allow {
    /// Whether the list, as its file is now, has this name.
    pub fn contains(&self, name: &str) -> Result<bool> {
        Ok(self.read()?.contains(name))
    }

    pub(crate) fn read(&self) -> Result<AllowList> {
        let mut list = AllowList::default();
        self.names
            .iter()
            .try_for_each(|name| list.add(name))
            .context("cannot use the allow list")?;
        if let Some(path) = &self.file {
            for (number, line) in crate::text::read_lines(path)? {
                list.add(&line).with_context(|| format!("{}:{number}", path.display()))?;
            }
        }
        Ok(list)
    }
}

impl AllowList {
    fn add(&mut self, name: &str) -> Result<()> {
        if name.contains(|c: char| c == ',' || c.is_whitespace()) {
            bail!("{name:?} is more than one name; give each by itself");
        }
        self.0.insert(host::canonical(name)?);
        Ok(())
    }

    pub fn contains(&self, name: &str) -> bool {
        host::canonical(name).is_ok_and(|name| self.0.contains(&name))
    }
}
