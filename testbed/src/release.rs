//! Which release of MIT Kerberos is installed, and which build of the module fits it.

use std::path::PathBuf;
use std::sync::LazyLock;

use crate::Run;

/// The installed release as two numbers, such as `(1, 20)`, for tests of what differs by release.
pub fn mit_release() -> (u32, u32) {
    static RELEASE: LazyLock<(u32, u32)> = LazyLock::new(|| {
        // It prints "Kerberos 5 version 1.20.1".
        let said = Run::new("klist").arg("-V").ok().out;
        let version = said.split_whitespace().last().unwrap();
        let mut numbers = version.split(['.', '-']).map(|number| number.parse().unwrap());
        (numbers.next().unwrap(), numbers.next().unwrap())
    });
    *RELEASE
}

/// The version of the installed release's database interface.
pub fn mit_interface() -> u32 {
    if mit_release() < (1, 20) { 8 } else { 9 }
}

/// The module for a version of the database interface, which Cargo built beside the running test.
pub fn built_module(interface: u32) -> PathBuf {
    let name = if interface == 8 { "libkreplica_kdb8.so" } else { "libkreplica_kdb.so" };
    let built = std::env::current_exe().unwrap().with_file_name(name);
    assert!(built.exists(), "{} was not built", built.display());
    built
}
