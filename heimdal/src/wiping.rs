//! Keeps clear keys from outliving an import in the process's memory.
//!
//! The keys themselves are in buffers that wipe themselves. But a decrypted dump has them in its text
//! too, which passes through the buffers of the line reader, gzip and the UTF-16 decoder. Only the
//! allocator sees all of those.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroize;

static IS_WIPING: AtomicBool = AtomicBool::new(false);

/// The system's allocator, which after [`guard_memory`] zeroes each block before it is freed.
pub struct WipingAllocator;

/// From now on the process writes no core file, and [`WipingAllocator`] wipes what is freed.
pub fn guard_memory() -> io::Result<()> {
    IS_WIPING.store(true, Ordering::Relaxed);
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

// SAFETY: every block comes from `System` and goes back to it with the same layout.
unsafe impl GlobalAlloc for WipingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block has the layout's size, and nothing else uses it any more.
        unsafe {
            if IS_WIPING.load(Ordering::Relaxed) {
                std::slice::from_raw_parts_mut(block.cast::<MaybeUninit<u8>>(), layout.size())
                    .zeroize();
            }
            System.dealloc(block, layout);
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller vouches that `new_size` makes a valid layout with the old alignment.
        // Both blocks hold the bytes that are copied, and they do not overlap.
        unsafe {
            if !IS_WIPING.load(Ordering::Relaxed) {
                return System.realloc(block, layout, new_size);
            }
            // The system would move the block and leave the old bytes behind.
            let moved = self.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}
