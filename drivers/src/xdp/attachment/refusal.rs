//! Why a mode is not available.

use crate::Warning;

/// Why a faster mode than the current one is not in use.
#[derive(Clone, Debug)]
pub(in crate::xdp) struct Refusal {
    pub warning: Warning,
    /// The driver simply lacks the mode, so nothing is misconfigured.
    pub is_routine: bool,
}

impl Refusal {
    pub fn new(mode: &str, reason: impl AsRef<str>, fix: impl Into<String>) -> Self {
        let problem =
            format!("{mode} is not available ({})", reason.as_ref().trim_end_matches('.'));
        Self { warning: Warning { problem, fix: fix.into() }, is_routine: false }
    }

    /// A refusal by a driver that simply lacks the mode.
    pub(super) fn unsupported(mode: &str, reason: impl AsRef<str>) -> Self {
        let fix = "for more speed, use a NIC and a kernel that support it";
        Self { is_routine: true, ..Self::new(mode, reason, fix) }
    }
}

pub(in crate::xdp) const NATIVE: &str = "native XDP";
pub(in crate::xdp) const ZERO_COPY: &str = "zero-copy";
pub(in crate::xdp) const SEE_KERNEL_LOG: &str = "see `sudo dmesg` for the driver's reason";

/// Why a driver refuses native XDP.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Unsupported,
    Mtu,
    Queues,
    Offloads,
    Unknown,
}

impl Cause {
    /// Classifies the kernel's explanation. mlx5 and older versions of gve explain themselves only
    /// in the kernel's log.
    pub fn of(reason: &str, driver: &str, mtu: u32) -> Self {
        let reason = reason.to_lowercase();
        let mentions = |words: &[&str]| words.iter().any(|word| reason.contains(word));
        if mentions(&["mtu", "frame size"]) {
            Self::Mtu
        } else if mentions(&["does not support", "queue format"]) {
            Self::Unsupported
        } else if mentions(&["queues", "rings", "tx resources"]) {
            Self::Queues
        } else if mentions(&["lro", "gro"]) {
            Self::Offloads
        } else if mtu > 1500 {
            Self::Mtu
        } else if driver == "gve" {
            Self::Queues
        } else {
            Self::Unknown
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_drivers_refusal_is_classified() {
        for (driver, mtu, reason, cause) in [
            (
                "e1000e",
                9000,
                "Underlying driver does not support XDP in native mode",
                Cause::Unsupported,
            ),
            ("ena", 1500, "there is no enough space for allocating XDP queues", Cause::Queues),
            ("ena", 9001, "the current MTU is larger than the maximum allowed MTU", Cause::Mtu),
            ("gve", 1460, "Invalid argument (os error 22)", Cause::Queues),
            ("gve", 1460, "XDP is not supported when HW-GRO is on.", Cause::Offloads),
            (
                "ice",
                9000,
                "MTU is too large for linear frames and XDP prog does not support frags",
                Cause::Mtu,
            ),
            ("igb", 3826, "The RX buffer size is too small for the frame size", Cause::Mtu),
            ("mlx5_core", 9000, "Invalid argument (os error 22)", Cause::Mtu),
            (
                "virtio_net",
                1500,
                "Can't set XDP while host is implementing GRO_HW/CSUM",
                Cause::Offloads,
            ),
        ] {
            assert_eq!(Cause::of(reason, driver, mtu), cause, "{driver}: {reason}");
        }
    }
}
