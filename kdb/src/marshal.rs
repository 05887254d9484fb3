//! Copies records to and from the host's structures.
//!
//! The host frees what it is given with `free`, so all of it comes from `calloc`. A structure
//! under construction is always in a state that can be freed.

use std::ffi::{CStr, c_char};
use std::mem::ManuallyDrop;
use std::ptr::null_mut;

use kreplica_dump::{
    Attributes, Counters, Key, Octets, Policy, PolicyName, Principal, Salt, Timestamp, TlData,
};
use kreplica_krb5::Context;

use crate::abi::{DbEntry, PolicyEntry, TlNode};
use crate::failure::{Failure, Result};

/// A `krb5_db_entry` that is freed when dropped.
pub struct OwnedEntry<'c>(pub *mut DbEntry, &'c Context);

/// An `osa_policy_ent_rec` that is freed when dropped.
pub struct OwnedPolicy(pub *mut PolicyEntry);

impl<'c> OwnedEntry<'c> {
    pub fn new(context: &'c Context, principal: &Principal) -> Result<Self> {
        let owned = Self(allocate(1)?, context);
        // SAFETY: it is a fresh allocation, and zeros are a valid `DbEntry`.
        let entry = unsafe { &mut *owned.0 };
        entry.len = principal.base_length;
        entry.attributes = principal.attributes.0;
        entry.max_life = principal.max_life;
        entry.max_renewable_life = principal.max_renewable_life;
        entry.expiration = principal.expiration.0;
        entry.pw_expiration = principal.password_expiration.0;
        entry.last_success = principal.counters.last_success.0;
        entry.last_failed = principal.counters.last_failed.0;
        entry.fail_auth_count = principal.counters.fail_auth_count;
        (entry.e_data, entry.e_length) = copy_out(&principal.extra_data)?;
        entry.princ = context.principal(principal.name.as_bytes())?.into_raw();
        entry.n_tl_data = write_tl_data(&principal.tl_data, &mut entry.tl_data)?;
        let key_count = narrow(principal.keys.len())?;
        entry.key_data = allocate(principal.keys.len())?;
        entry.n_key_data = key_count;
        for (index, key) in principal.keys.iter().enumerate() {
            // SAFETY: the array has one zeroed element for each key.
            let data = unsafe { &mut *entry.key_data.add(index) };
            data.key_data_ver = 1;
            data.key_data_kvno = key.kvno;
            data.key_data_type[0] = key.enctype;
            (data.key_data_contents[0], data.key_data_length[0]) = copy_out(&key.contents)?;
            if let Some(salt) = &key.salt {
                data.key_data_ver = 2;
                data.key_data_type[1] = salt.kind;
                (data.key_data_contents[1], data.key_data_length[1]) = copy_out(&salt.contents)?;
            }
        }
        Ok(owned)
    }

    pub fn into_raw(self) -> *mut DbEntry {
        ManuallyDrop::new(self).0
    }
}

impl Drop for OwnedEntry<'_> {
    fn drop(&mut self) {
        // SAFETY: each part is null or from the C allocator, and owned by the entry alone. A
        // visitor that replaces a part keeps to that rule, as it must for MIT's own modules.
        unsafe {
            let entry = &*self.0;
            for key in items(entry.key_data, entry.n_key_data.max(0) as usize) {
                let parts = key.key_data_contents.iter().take(key.key_data_ver.max(0) as usize);
                parts.for_each(|contents| libc::free(contents.cast()));
            }
            drop(self.1.adopt_principal(entry.princ));
            free_tl_data(entry.tl_data);
            libc::free(entry.key_data.cast());
            libc::free(entry.e_data.cast());
            libc::free(self.0.cast());
        }
    }
}

impl OwnedPolicy {
    pub fn new(policy: &Policy) -> Result<Self> {
        let owned = Self(allocate(1)?);
        // SAFETY: it is a fresh allocation, and zeros are a valid `PolicyEntry`.
        let entry = unsafe { &mut *owned.0 };
        entry.name = text_out(policy.name.as_bytes())?;
        entry.pw_min_life = policy.password_min_life;
        entry.pw_max_life = policy.password_max_life;
        entry.pw_min_length = policy.password_min_length;
        entry.pw_min_classes = policy.password_min_classes;
        entry.pw_history_num = policy.password_history;
        entry.policy_refcnt = policy.reference_count;
        entry.pw_max_fail = policy.max_failures;
        entry.pw_failcnt_interval = policy.failure_interval;
        entry.pw_lockout_duration = policy.lockout_duration;
        entry.attributes = policy.attributes.0;
        entry.max_life = policy.max_life;
        entry.max_renewable_life = policy.max_renewable_life;
        entry.allowed_keysalts =
            policy.allowed_keysalts.as_deref().map_or(Ok(null_mut()), text_out)?;
        entry.n_tl_data = write_tl_data(&policy.tl_data, &mut entry.tl_data)?;
        Ok(owned)
    }

    pub fn into_raw(self) -> *mut PolicyEntry {
        ManuallyDrop::new(self).0
    }
}

impl Drop for OwnedPolicy {
    fn drop(&mut self) {
        // SAFETY: each part is null or from the C allocator, and owned by the entry alone.
        unsafe {
            free_tl_data((*self.0).tl_data);
            libc::free((*self.0).allowed_keysalts.cast());
            libc::free((*self.0).name.cast());
            libc::free(self.0.cast());
        }
    }
}

/// # Safety
/// Each pointer in `entry` is null or valid for the length that goes with it.
pub unsafe fn read_principal(context: &Context, entry: &DbEntry) -> Result<Principal> {
    let mut principal = Principal::default();
    principal.base_length = entry.len;
    principal.attributes = Attributes(entry.attributes);
    principal.max_life = entry.max_life;
    principal.max_renewable_life = entry.max_renewable_life;
    principal.expiration = Timestamp(entry.expiration);
    principal.password_expiration = Timestamp(entry.pw_expiration);
    principal.counters = Counters {
        last_success: Timestamp(entry.last_success),
        last_failed: Timestamp(entry.last_failed),
        fail_auth_count: entry.fail_auth_count,
    };
    // SAFETY: the caller vouches for the pointers.
    unsafe {
        principal.name = context.name_of(entry.princ)?;
        principal.extra_data = copy_in(entry.e_data, entry.e_length);
        principal.tl_data = read_tl_data(entry.tl_data);
        for data in items(entry.key_data, entry.n_key_data.max(0) as usize) {
            let part =
                |index: usize| copy_in(data.key_data_contents[index], data.key_data_length[index]);
            let salt = match data.key_data_ver {
                1 => None,
                2 => Some(Salt { kind: data.key_data_type[1], contents: part(1) }),
                other => {
                    return Err(Failure::invalid(format_args!(
                        "{} has a key of {other} parts",
                        principal.name
                    )));
                }
            };
            principal.keys.push(Key {
                kvno: data.key_data_kvno,
                enctype: data.key_data_type[0],
                contents: part(0),
                salt,
            });
        }
    }
    Ok(principal)
}

/// # Safety
/// Each pointer in `entry` is null or valid.
pub unsafe fn read_policy(entry: &PolicyEntry) -> Result<Policy> {
    // SAFETY: the caller vouches for the pointers.
    let (name, keysalts, tl_data) = unsafe {
        (text_in(entry.name), text_in(entry.allowed_keysalts), read_tl_data(entry.tl_data))
    };
    let mut policy = Policy::new(PolicyName::parse(name.unwrap_or_default())?);
    policy.password_min_life = entry.pw_min_life;
    policy.password_max_life = entry.pw_max_life;
    policy.password_min_length = entry.pw_min_length;
    policy.password_min_classes = entry.pw_min_classes;
    policy.password_history = entry.pw_history_num;
    policy.reference_count = entry.policy_refcnt;
    policy.max_failures = entry.pw_max_fail;
    policy.failure_interval = entry.pw_failcnt_interval;
    policy.lockout_duration = entry.pw_lockout_duration;
    policy.attributes = Attributes(entry.attributes);
    policy.max_life = entry.max_life;
    policy.max_renewable_life = entry.max_renewable_life;
    policy.allowed_keysalts = keysalts.map(<[u8]>::to_vec);
    policy.tl_data = tl_data;
    Ok(policy)
}

/// # Safety
/// `text` is null or a C string that outlives `'a`.
pub unsafe fn text_in<'a>(text: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: the caller vouches for it.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes())
}

unsafe fn items<'a, T>(start: *const T, count: usize) -> &'a [T] {
    // SAFETY: the caller vouches that a pointer that is not null has `count` items.
    if start.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(start, count) } }
}

unsafe fn copy_in(start: *const u8, length: u16) -> Octets {
    // SAFETY: as for `items`.
    unsafe { items(start, length.into()) }.into()
}

unsafe fn read_tl_data(mut next: *const TlNode) -> Vec<TlData> {
    let mut values = Vec::new();
    // SAFETY: the caller vouches for the list.
    unsafe {
        while let Some(node) = next.as_ref() {
            values.push(TlData {
                kind: node.tl_data_type,
                contents: copy_in(node.tl_data_contents, node.tl_data_length),
            });
            next = node.tl_data_next;
        }
    }
    values
}

unsafe fn free_tl_data(mut node: *mut TlNode) {
    while !node.is_null() {
        // SAFETY: the caller owns the list, and each node is read before it is freed.
        unsafe {
            let TlNode { tl_data_next, tl_data_contents, .. } = node.read();
            libc::free(tl_data_contents.cast());
            libc::free(node.cast());
            node = tl_data_next;
        }
    }
}

fn write_tl_data(values: &[TlData], mut link: &mut *mut TlNode) -> Result<i16> {
    for value in values {
        *link = allocate(1)?;
        // SAFETY: it is a fresh allocation, and zeros are a valid `TlNode`.
        let node = unsafe { &mut **link };
        node.tl_data_type = value.kind;
        (node.tl_data_contents, node.tl_data_length) = copy_out(&value.contents)?;
        link = &mut node.tl_data_next;
    }
    narrow(values.len())
}

fn copy_out(bytes: &[u8]) -> Result<(*mut u8, u16)> {
    let length = narrow(bytes.len())?;
    Ok((duplicate(bytes, bytes.len())?, length))
}

fn text_out(text: &[u8]) -> Result<*mut c_char> {
    Ok(duplicate(text, text.len() + 1)?.cast())
}

fn duplicate(bytes: &[u8], size: usize) -> Result<*mut u8> {
    let copy = allocate::<u8>(size.max(bytes.len()))?;
    if !bytes.is_empty() {
        // SAFETY: it is a fresh allocation of at least that length.
        unsafe { copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }
    Ok(copy)
}

/// Zeroed room for `count` items, or null for none.
fn allocate<T>(count: usize) -> Result<*mut T> {
    if count == 0 {
        return Ok(null_mut());
    }
    // SAFETY: `calloc` takes any sizes, and aligns for any C type.
    let start = unsafe { libc::calloc(count, size_of::<T>()) };
    if start.is_null() { Err(Failure::Code(libc::ENOMEM)) } else { Ok(start.cast()) }
}

fn narrow<T: TryFrom<usize>>(count: usize) -> Result<T> {
    count.try_into().map_err(|_| Failure::invalid("a record is too large for MIT's structures"))
}
