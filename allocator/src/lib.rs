//! The allocator: mimalloc, which unlike the C library's keeps chunk-sized buffers for reuse.
//!
//! A buffer is usually freed by another thread than the one that allocated it. mimalloc reclaims
//! such memory only when the allocating thread *collects*, which it does every 10,000 slow
//! allocations. Under a light load that is so seldom that a node grows to several times its size.
//! So here a thread also collects when it allocates a buffer and has not done so for a second.
#![allow(unsafe_code, reason = "an allocator cannot be written without")]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::time::{Duration, Instant};

use libmimalloc_sys::{mi_malloc, mi_realloc};
use mimalloc::MiMalloc;

/// Smaller blocks share small pages, and are too many to look at the clock for.
const BUFFER_BYTES: usize = 8 << 10;

/// As long as mimalloc keeps a free page before it gives it back.
const COLLECT_EVERY: Duration = Duration::from_secs(1);

thread_local! {
    static COLLECTED: Cell<Option<Instant>> = const { Cell::new(None) };
}

#[inline]
fn collect_if_due(bytes: usize) {
    if bytes >= BUFFER_BYTES && COLLECTED.get().is_none_or(|at| at.elapsed() >= COLLECT_EVERY) {
        COLLECTED.set(Some(Instant::now()));
        // SAFETY: any thread may call it at any time, and it touches no block that is in use.
        unsafe { libmimalloc_sys::mi_collect(false) };
    }
}

/// Whether every block of mimalloc's is aligned well enough. Asking for an alignment takes longer.
#[inline]
fn is_ordinary(layout: Layout) -> bool {
    layout.align() <= align_of::<usize>()
}

struct Collecting;

#[global_allocator]
static ALLOCATOR: Collecting = Collecting;

// SAFETY: every call is passed on unchanged, and `collect_if_due` neither allocates nor unwinds.
unsafe impl GlobalAlloc for Collecting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        collect_if_due(layout.size());
        // SAFETY: the caller has promised what mimalloc needs.
        unsafe {
            if is_ordinary(layout) {
                mi_malloc(layout.size()).cast()
            } else {
                MiMalloc.alloc(layout)
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        collect_if_due(layout.size());
        // SAFETY: as for `alloc`.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        collect_if_due(bytes);
        // SAFETY: as for `alloc`.
        unsafe {
            if is_ordinary(layout) {
                mi_realloc(block.cast(), bytes).cast()
            } else {
                MiMalloc.realloc(block, layout, bytes)
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as for `alloc`.
        unsafe { MiMalloc.dealloc(block, layout) }
    }
}
