//! Models of the guarantees of other crates, in terms that loom understands.

#![allow(non_camel_case_types)]

use std::{
    os::fd::BorrowedFd,
    sync::{Arc, atomic::Ordering::*},
};

use rustix::event::{PollFd, PollFlags, poll};

use crate::atomic::AtomicUsize;

/// A substitute for `parking_lot::Mutex`. No model has two threads that take the same lock.
#[derive(Default)]
pub struct Mutex<T>(std::sync::Mutex<T>);

pub use std::sync::MutexGuard;

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(value.into())
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.try_lock().unwrap()
    }
}

/// A substitute for `arc_swap::ArcSwap`, with only acquire and release ordering.
pub struct ArcSwap<T> {
    values: Mutex<Vec<Arc<T>>>,
    current: AtomicUsize,
}

pub type Guard<T> = T;

impl<T> ArcSwap<T> {
    pub fn new(value: Arc<T>) -> Self {
        Self { values: Mutex::new(vec![value]), current: AtomicUsize::new(0) }
    }

    pub fn from_pointee(value: T) -> Self {
        Self::new(value.into())
    }

    pub fn load(&self) -> Arc<T> {
        let current = self.current.load(Acquire);
        self.values.lock()[current].clone()
    }

    pub fn swap(&self, value: Arc<T>) -> Arc<T> {
        let next = self.values.lock().len();
        self.values.lock().push(value);
        let old = self.current.swap(next, AcqRel);
        self.values.lock()[old].clone()
    }
}

/// A substitute for `arc_swap::Cache`, which detects a change with a relaxed load.
pub struct Cache<S, V> {
    source: S,
    value: V,
}

impl<T> Cache<Arc<ArcSwap<T>>, Arc<T>> {
    pub fn new(source: Arc<ArcSwap<T>>) -> Self {
        Self { value: source.load(), source }
    }

    pub fn load(&mut self) -> &Arc<T> {
        let current = self.source.current.load(Relaxed);
        if !Arc::ptr_eq(&self.value, &{ self.source.values.lock()[current].clone() }) {
            self.value = self.source.load();
        }
        &self.value
    }
}

pub const POLLIN: i16 = 1;

#[derive(Debug)]
pub struct pollfd {
    pub fd: i32,
    pub events: i16,
    pub revents: i16,
}

pub struct timespec {
    pub tv_sec: i64,
    pub tv_nsec: i64,
}

/// A substitute for `libc::ppoll`, for one descriptor and no timeout. loom reports a wait that
/// cannot end.
///
/// # Safety
///
/// `watched` must be valid, and its descriptor must be open.
pub unsafe fn ppoll(watched: *mut pollfd, _: usize, _: *const timespec, _: *const ()) -> i32 {
    // SAFETY: the caller guarantees this.
    let (watched, file) = unsafe { (&mut *watched, BorrowedFd::borrow_raw((*watched).fd)) };
    while poll(&mut [PollFd::new(&file, PollFlags::IN)], Some(&Default::default())) == Ok(0) {
        loom::thread::yield_now();
    }
    watched.revents = POLLIN;
    1
}
