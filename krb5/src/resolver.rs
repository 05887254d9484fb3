//! The look-ups that MIT's programs make with the C library, and that Rust's own lacks.

use std::ffi::{CStr, CString};
use std::ptr::{null, null_mut};

/// The answer of `getaddrinfo`, which has at least one entry.
struct Addresses(*mut libc::addrinfo);

impl Addresses {
    fn find(host: Option<&CStr>, service: Option<&CStr>, flags: i32) -> Option<Self> {
        let mut list = null_mut();
        // SAFETY: zeros are valid hints, the names are C strings or null, and the list is ours
        // on success.
        let code = unsafe {
            let hints = libc::addrinfo {
                ai_flags: flags,
                ai_socktype: libc::SOCK_STREAM,
                ..std::mem::zeroed()
            };
            let pointer = |name: Option<&CStr>| name.map_or(null(), CStr::as_ptr);
            libc::getaddrinfo(pointer(host), pointer(service), &hints, &mut list)
        };
        (code == 0 && !list.is_null()).then(|| Self(list))
    }

    fn first(&self) -> &libc::addrinfo {
        // SAFETY: it is not null, and lives until it is dropped.
        unsafe { &*self.0 }
    }
}

impl Drop for Addresses {
    fn drop(&mut self) {
        // SAFETY: it is ours.
        unsafe { libc::freeaddrinfo(self.0) };
    }
}

/// The TCP port that `/etc/services` has for a name.
pub fn service_port(name: &str) -> Option<u16> {
    if !name.contains(|c: char| c.is_ascii_alphabetic()) {
        return None;
    }
    let found = Addresses::find(None, Some(&CString::new(name).ok()?), libc::AI_PASSIVE)?;
    // SAFETY: the address is IPv4 or IPv6, and both keep the port in the same place.
    let address = unsafe { found.first().ai_addr.cast::<libc::sockaddr_in>().read_unaligned() };
    Some(u16::from_be(address.sin_port))
}

/// The name that `host` is an alias of, or its own.
pub(crate) fn forward_name(host: &str) -> Option<String> {
    let found = Addresses::find(Some(&CString::new(host).ok()?), None, libc::AI_CANONNAME)?;
    let name = found.first().ai_canonname;
    // SAFETY: it is a C string that lives as long as the list.
    (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_string_lossy().into())
}

/// The name of the first address of `host`.
pub(crate) fn reverse_name(host: &str) -> Option<String> {
    let found = Addresses::find(Some(&CString::new(host).ok()?), None, 0)?;
    let mut name = [0u8; libc::NI_MAXHOST as usize];
    // SAFETY: the address has the given length, and the library writes within the buffer's.
    let code = unsafe {
        libc::getnameinfo(
            found.first().ai_addr,
            found.first().ai_addrlen,
            name.as_mut_ptr().cast(),
            libc::NI_MAXHOST,
            null_mut(),
            0,
            libc::NI_NAMEREQD,
        )
    };
    let name = CStr::from_bytes_until_nul(&name).ok().filter(|_| code == 0)?;
    Some(name.to_string_lossy().into())
}
