//! The frequency of the time stamp counter, which an emulated guest shares with the machine.
//!
//! A guest that is preempted while it calibrates the counter gets a clock that runs many times too
//! fast or too slow, so its kernel is given the frequency.

/// Returns the kernel option that sets the frequency.
#[cfg(target_arch = "x86_64")]
pub fn kernel_option() -> String {
    use std::time::{Duration, Instant};

    /// Reads the counter and the time together, and again if the thread was preempted in between.
    fn sample() -> (Instant, u64) {
        loop {
            let time = Instant::now();
            #[allow(unsafe_code)]
            // SAFETY: every x86-64 processor has the instruction.
            let ticks = unsafe { std::arch::x86_64::_rdtsc() };
            if time.elapsed() < Duration::from_micros(50) {
                return (time, ticks);
            }
        }
    }

    let (start, first) = sample();
    std::thread::sleep(Duration::from_millis(100));
    let (end, last) = sample();
    format!("tsc_early_khz={:.0}", (last - first) as f64 / (end - start).as_secs_f64() / 1e3)
}

/// Returns no option: on other machines, QEMU derives the guest's counter from another clock.
#[cfg(not(target_arch = "x86_64"))]
pub fn kernel_option() -> String {
    String::new()
}
