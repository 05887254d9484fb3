use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

/// Write the man pages and shell completions under a folder such as /usr/local/share
#[derive(clap::Args)]
pub struct Manuals {
    share: PathBuf,
}

impl Manuals {
    pub fn run(self) -> Result<()> {
        let folder = |name: &str| {
            let folder = self.share.join(name);
            fs::create_dir_all(&folder)
                .with_context(|| folder.display().to_string())
                .map(|()| folder)
        };
        clap_mangen::generate_to(crate::Arguments::command(), folder("man/man1")?)?;
        for (shell, place, file) in [
            (Shell::Bash, "bash-completion/completions", "kreplica"),
            (Shell::Zsh, "zsh/vendor-completions", "_kreplica"),
            (Shell::Fish, "fish/vendor_completions.d", "kreplica.fish"),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut crate::Arguments::command(),
                "kreplica",
                &mut script,
            );
            fs::write(folder(place)?.join(file), script)?;
        }
        Ok(())
    }
}
