//! The overview as `status --all` prints it.

use anyhow::Result;
use kreplica_dump::Timestamp;
use kreplica_kpropd::overview::{Host, Overview};

use crate::report::say;

const HEADINGS: [&str; 6] = ["HOST", "ROLE", "VERSION", "LAG", "VERIFIED", "STATE"];
/// A longer cell pushes its own row aside, and no other.
const MAX_COLUMN: usize = 60;

pub fn show(overview: &Overview) -> Result<()> {
    let now = Timestamp::now();
    let mut rows = vec![HEADINGS.map(String::from)];
    for (index, branches) in overview.branches().iter().enumerate() {
        let host = &overview.hosts[index];
        rows.push([
            lines(branches) + &host.name,
            overview.role_in_words(index).into(),
            host.version_in_words().into(),
            host.lag_in_words(),
            host.verification_in_words(now),
            state(host),
        ]);
    }
    let widths: [usize; HEADINGS.len()] = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.filter(|&width| width <= MAX_COLUMN).max().unwrap_or(0)
    });
    for row in &rows {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        say!("{}", cells.collect::<String>().trim_end())?;
    }
    say!("\n{}", overview.summary())?;
    for host in &overview.hosts {
        host.warnings.iter().try_for_each(|note| say!("warning  {}: {}", host.name, note.text))?;
    }
    for host in &overview.hosts {
        host.problems.iter().try_for_each(|note| say!("PROBLEM  {}: {}", host.name, note.text))?;
    }
    Ok(())
}

fn lines(branches: &[bool]) -> String {
    let Some((&goes_on, above)) = branches.split_last() else { return String::new() };
    let passing = above.iter().map(|&passes| if passes { "|  " } else { "   " });
    passing.chain([if goes_on { "|- " } else { "`- " }]).collect()
}

fn state(host: &Host) -> String {
    let name = host.state.name();
    let name = if host.state.is_good() { name.into() } else { name.to_uppercase() };
    match host.proof_in_words() {
        Some(proof) => format!("{name} ({proof})"),
        None => name,
    }
}
