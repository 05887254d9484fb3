use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

/// Write the man pages and shell completions
#[derive(clap::Args)]
#[command(after_help = "Examples:
  # Install them for every user
  kreplica manuals /usr/local/share")]
pub struct Manuals {
    /// The folder to write them under, such as /usr/local/share
    share: PathBuf,
}

impl Manuals {
    pub fn run(self) -> Result<()> {
        let mut program = crate::command_line().disable_help_subcommand(true);
        program.build();
        write_man_pages(&program, &self.share.join("man/man1"))?;
        for (shell, place, file) in [
            (Shell::Bash, "bash-completion/completions", "kreplica"),
            (Shell::Zsh, "zsh/vendor-completions", "_kreplica"),
            (Shell::Fish, "fish/vendor_completions.d", "kreplica.fish"),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut crate::command_line(), "kreplica", &mut script);
            write(&self.share.join(place), file, &script)?;
        }
        Ok(())
    }
}

/// Every page's name starts with `kreplica`, so none takes the place of one of MIT's.
fn write_man_pages(command: &Command, folder: &Path) -> Result<()> {
    // clap_mangen would run the lines of the examples together.
    let man = Man::new(command.clone().after_help(None));
    let mut page = Vec::new();
    man.render(&mut page)?;
    let after_help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    verbatim_sections(&after_help).to_writer(&mut page)?;
    write(folder, &man.get_filename(), &page)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_man_pages(command, folder))
}

/// Makes a section of each paragraph, whose first line is its heading.
fn verbatim_sections(text: &str) -> Roff {
    let mut roff = Roff::new();
    for (heading, body) in text.split("\n\n").filter_map(|paragraph| paragraph.split_once(":\n")) {
        roff.control("SH", [heading.to_uppercase().as_str()]).control("nf", []);
        for line in body.lines() {
            roff.text([roman(line.trim_start())]);
        }
        roff.control("fi", []);
    }
    roff
}

fn write(folder: &Path, name: &str, contents: &[u8]) -> Result<()> {
    let path = folder.join(name);
    let written = fs::create_dir_all(folder).and_then(|()| fs::write(&path, contents));
    written.with_context(|| format!("cannot write {}", path.display()))
}
