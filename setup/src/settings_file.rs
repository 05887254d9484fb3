//! The lines of the daemon's settings file, and editing them.

use std::fmt::Display;
use std::path::Path;

use anyhow::Result;

/// A line's setting, under its usual name, and its value.
pub fn split(line: &str) -> Option<(String, &str)> {
    let (name, value) = line.split_once('=')?;
    let name = name.trim().trim_start_matches('-').replace('_', "-").to_lowercase();
    let value = value.trim();
    Some((name, value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).unwrap_or(value)))
}

/// The file's text, with the changes that have been made to it.
#[derive(Clone)]
pub(crate) struct SettingsFile {
    lines: Vec<String>,
    /// The lines that were added.
    pub added: Vec<String>,
    /// The lines that were made comments.
    pub removed: Vec<String>,
}

impl SettingsFile {
    /// A file that is absent is empty.
    pub fn read(path: &Path) -> Result<Self> {
        let text = if path.exists() { kreplica_kpropd::read_text(path)? } else { String::new() };
        let lines = text.lines().map(String::from).collect();
        Ok(Self { lines, added: Vec::new(), removed: Vec::new() })
    }

    pub fn text(&self) -> String {
        self.lines.iter().map(|line| format!("{line}\n")).collect()
    }

    pub fn has_changed(&self) -> bool {
        !self.added.is_empty() || !self.removed.is_empty()
    }

    /// Makes this the setting's only value.
    pub fn set(&mut self, name: &str, value: impl Display) {
        let value = value.to_string();
        let values = self.lines.iter().filter_map(|line| split(line));
        let values: Vec<_> = values.filter(|(found, _)| found == name).collect();
        if !matches!(values[..], [(_, only)] if only == value) {
            self.remove(name);
            self.add(name, value);
        }
    }

    /// Adds a line, and leaves the setting's other lines.
    pub fn add(&mut self, name: &str, value: impl Display) {
        let line = format!("{name} = {value}");
        if self.added.is_empty() && self.lines.last().is_some_and(|last| last.starts_with('#')) {
            self.lines.push(String::new());
        }
        self.lines.push(line.clone());
        self.added.push(line);
    }

    /// Makes a comment of each of the setting's lines.
    pub fn remove(&mut self, name: &str) {
        for line in &mut self.lines {
            if split(line).is_some_and(|(found, _)| found == name) {
                self.removed.push(line.trim().into());
                line.insert(0, '#');
            }
        }
    }
}
