//! Opens a shared library once, and looks up all the functions that are declared for it.

use std::ffi::CString;

use crate::{Error, Result};

/// Declares a struct of function pointers, with `get()` to load it.
macro_rules! library {
    ($name:ident from $file:literal { $($function:ident: $type:ty,)* }) => {
        pub(crate) struct $name {
            $(pub $function: $type,)*
        }

        impl $name {
            pub fn get() -> crate::Result<&'static Self> {
                static LOADED: std::sync::OnceLock<crate::Result<$name>> = std::sync::OnceLock::new();
                // SAFETY: MIT's libraries are safe to initialise at any time. Each type is that of
                // the function in MIT's public headers, whose ABI the file's version number fixes.
                // The library is never closed, so the pointers stay valid.
                let load = || unsafe {
                    let library = std::mem::ManuallyDrop::new(libloading::Library::new($file)?);
                    Ok(Self { $($function: *library.get(stringify!($function))?,)* })
                };
                let missing = |error: libloading::Error| crate::Error::Missing(error.into());
                LOADED.get_or_init(|| load().map_err(missing)).as_ref().map_err(Clone::clone)
            }
        }
    };
}
pub(crate) use library;

/// Declares constants, each with the C expression that a test compares it with.
macro_rules! constants {
    ($($(#[$note:meta])* $name:ident: $type:ty = $value:expr, $c_value:literal;)*) => {
        $($(#[$note])* pub const $name: $type = $value;)*
        #[cfg(test)]
        pub const CONSTANTS: &[(&str, i64)] = &[$(($c_value, $name as i64),)*];
    };
}
pub(crate) use constants;

pub(crate) fn c_string(bytes: impl Into<Vec<u8>>) -> Result<CString> {
    CString::new(bytes).map_err(|_| Error::Unusable("a name holds a NUL byte".into()))
}
