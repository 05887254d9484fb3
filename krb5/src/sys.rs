//! The parts of `krb5.h` and `profile.h` that are used.

use std::ffi::{c_char, c_int, c_long, c_uint, c_void};

use crate::library::library;

pub type Code = i32;
/// Any of the library's opaque handles.
pub type Handle = *mut c_void;
type Text = *const c_char;

pub const INIT_CONTEXT_KDC: i32 = 2;

#[repr(C)]
pub struct Data {
    pub magic: i32,
    pub length: c_uint,
    pub data: *mut c_char,
}

#[repr(C)]
pub struct Keyblock {
    pub magic: i32,
    pub enctype: i32,
    pub length: c_uint,
    pub contents: *mut u8,
}

#[repr(C)]
pub struct Creds {
    pub magic: i32,
    pub client: Handle,
    pub server: Handle,
    pub keyblock: Keyblock,
    pub times: [i32; 4],
    pub is_skey: c_uint,
    pub ticket_flags: i32,
    pub addresses: Handle,
    pub ticket: Data,
    pub second_ticket: Data,
    pub authdata: Handle,
}

library!(Krb5 from "libkrb5.so.3" {
    com_err: unsafe extern "C" fn(Text, c_long, Text, ...),
    krb5_cc_destroy: unsafe extern "C" fn(Handle, Handle) -> Code,
    krb5_cc_initialize: unsafe extern "C" fn(Handle, Handle, Handle) -> Code,
    krb5_cc_new_unique: unsafe extern "C" fn(Handle, Text, Text, *mut Handle) -> Code,
    krb5_cc_store_cred: unsafe extern "C" fn(Handle, Handle, *mut Creds) -> Code,
    krb5_free_context: unsafe extern "C" fn(Handle),
    krb5_free_cred_contents: unsafe extern "C" fn(Handle, *mut Creds),
    krb5_free_default_realm: unsafe extern "C" fn(Handle, *mut c_char),
    krb5_free_error_message: unsafe extern "C" fn(Handle, Text),
    krb5_free_principal: unsafe extern "C" fn(Handle, Handle),
    krb5_free_unparsed_name: unsafe extern "C" fn(Handle, *mut c_char),
    krb5_get_default_realm: unsafe extern "C" fn(Handle, *mut *mut c_char) -> Code,
    krb5_get_error_message: unsafe extern "C" fn(Handle, Code) -> Text,
    krb5_get_init_creds_keytab: unsafe extern "C" fn(Handle, *mut Creds, Handle, Handle, i32, Text, Handle) -> Code,
    krb5_get_profile: unsafe extern "C" fn(Handle, *mut Handle) -> Code,
    krb5_init_context_profile: unsafe extern "C" fn(Handle, i32, *mut Handle) -> Code,
    krb5_kt_close: unsafe extern "C" fn(Handle, Handle) -> Code,
    krb5_kt_default: unsafe extern "C" fn(Handle, *mut Handle) -> Code,
    krb5_kt_get_name: unsafe extern "C" fn(Handle, Handle, *mut c_char, c_uint) -> Code,
    krb5_kt_resolve: unsafe extern "C" fn(Handle, Text, *mut Handle) -> Code,
    krb5_parse_name: unsafe extern "C" fn(Handle, Text, *mut Handle) -> Code,
    krb5_set_default_realm: unsafe extern "C" fn(Handle, Text) -> Code,
    krb5_set_error_message: unsafe extern "C" fn(Handle, Code, Text, ...),
    krb5_unparse_name: unsafe extern "C" fn(Handle, Handle, *mut *mut c_char) -> Code,
    profile_free_list: unsafe extern "C" fn(*mut *mut c_char),
    profile_get_values: unsafe extern "C" fn(Handle, *const Text, *mut *mut *mut c_char) -> c_long,
    profile_release: unsafe extern "C" fn(Handle),
});

library!(Kdb5 from "libkdb5.so.10" {
    krb5_db_set_context: unsafe extern "C" fn(Handle, Handle) -> Code,
});

const _: () = assert!(size_of::<c_int>() == 4, "krb5_int32 and int are used alike");
