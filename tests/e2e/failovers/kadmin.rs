//! A session of the real `kadmin`, which lasts across failovers for as long as its kadmind does.

use std::io::{PipeReader, Read, Write};
use std::process::{Child, Stdio};

use super::member::Member;

pub const ADMIN: &str = "root/admin";
const PROMPT: &[u8] = b"kadmin:  ";

pub struct Kadmin {
    child: Child,
    output: PipeReader,
}

impl Kadmin {
    /// `None` if the member's kadmind cannot be reached.
    pub fn connect(member: &Member) -> Option<Self> {
        let (output, writer) = std::io::pipe().unwrap();
        // Without readline, kadmin neither echoes a command nor decorates its prompt.
        let mut run = member.client("kadmin -k -p").arg(ADMIN).env("SS_READLINE_PATH", "none");
        run.command.stdin(Stdio::piped()).stdout(writer.try_clone().unwrap()).stderr(writer);
        let mut session = Self { child: run.spawn(), output };
        // The command holds the pipe open, which would hide the end of kadmin.
        drop(run);
        session.answer().map(|_| session)
    }

    /// What kadmin says to a command. `None` if it has ended.
    pub fn ask(&mut self, command: &str) -> Option<String> {
        self.child.stdin.as_ref()?.write_all(format!("{command}\n").as_bytes()).ok()?;
        self.answer()
    }

    fn answer(&mut self) -> Option<String> {
        let mut said = Vec::new();
        let mut buffer = [0; 4096];
        while !said.ends_with(PROMPT) {
            let count = self.output.read(&mut buffer).ok().filter(|count| *count > 0)?;
            said.extend(&buffer[..count]);
        }
        Some(String::from_utf8_lossy(&said).into())
    }
}

impl Drop for Kadmin {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
