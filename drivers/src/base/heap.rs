//! Returns free heap memory to the kernel.

/// Releases the free pages of the process's heap. Call it after work that has allocated and freed a
/// lot of memory, and never on a worker.
///
/// By itself, glibc releases only the end of each heap. The free pages below that stay resident, and
/// as later work is laid out differently, ever more of them do.
pub fn release_free_memory() {
    // SAFETY: `malloc_trim` is thread-safe, and touches no allocated memory.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
