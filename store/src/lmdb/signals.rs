//! The last defence against damage, for what no check beforehand can catch: a file that is cut
//! short, or a disk that fails, while LMDB has it mapped.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::OnceLock;

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction};

use crate::Error;

const FAULTS: [Signal; 3] = [Signal::SIGBUS, Signal::SIGSEGV, Signal::SIGABRT];

/// The message and the exit status, made in advance because a handler cannot allocate.
static EXIT: OnceLock<(String, c_int)> = OnceLock::new();

thread_local! {
    /// How many write transactions this thread has open.
    static WRITERS: Cell<u32> = const { Cell::new(0) };
}

/// Marks this thread as one on which LMDB follows pages, until it is dropped.
pub(super) struct Writing(());

/// Makes a fault in LMDB end this program with a message and `status`, not with a signal.
///
/// It is for programs, not for the database module, whose host's signals are not ours to handle.
pub fn exit_on_fault(program: &str, status: u8) {
    let damage = Error::damaged("one of its files was cut short or changed while it was in use");
    EXIT.get_or_init(|| (format!("{program}: {damage}\n"), status.into()));
    let action =
        SigAction::new(SigHandler::Handler(on_fault), SaFlags::SA_ONSTACK, SigSet::empty());
    for signal in FAULTS {
        // SAFETY: the handler only reads memory and makes system calls that are safe in one.
        let _ = unsafe { sigaction(signal, &action) };
    }
}

extern "C" fn on_fault(number: c_int) {
    // LMDB's are the only data files that are mapped, so a bus error is always theirs.
    let is_lmdb = number == libc::SIGBUS || WRITERS.get() > 0;
    if let Some((message, status)) = EXIT.get().filter(|_| is_lmdb) {
        let _ = rustix::io::write(rustix::stdio::stderr(), message.as_bytes());
        // SAFETY: `_exit` runs no destructors and takes no locks.
        unsafe { libc::_exit(*status) };
    }
    if let Ok(signal) = Signal::try_from(number) {
        let usual = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
        // SAFETY: the default action runs none of our code.
        let _ = unsafe { sigaction(signal, &usual) };
        let _ = raise(signal);
    }
}

impl Writing {
    pub fn begin() -> Self {
        WRITERS.set(WRITERS.get() + 1);
        Self(())
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        WRITERS.set(WRITERS.get() - 1);
    }
}
