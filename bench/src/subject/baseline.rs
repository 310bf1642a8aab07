//! The baseline forwarder, which shows the limit of the link.
//!
//! It rewrites the MAC addresses and decrements the hop limit, without any validation or lookup.
//! Its AF_XDP sockets are set up like sixhop's, but it uses their rings directly, without a pool or ports.

#![allow(unsafe_code)]

use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};
use sixhop_drivers::xdp::{Program, Rings};
use sixhop_drivers::{BATCH, pin_to_core};
use xsk_rs::config::{FrameSize, UmemConfig};
use xsk_rs::{FrameDesc, Umem};

use super::Subject;
use super::tap_baseline::TapForwarder;
use crate::measure::SUBJECT_CORE;
use crate::testbed::kernel::{Router, device_index};
use crate::traffic::{HOP_LIMIT_AT, ROUTER_OUT_MAC, SINK_MAC};

/// The number of frames in the UMEM. Every ring can hold all of them.
const FRAMES: u32 = Rings::SIZE as u32;

/// The body of a forwarding loop.
pub trait Forward: Send {
    fn turn(&mut self) -> Result<()>;
}

/// Addresses a frame to the sink, and decrements its hop limit.
#[inline]
pub fn rewrite(frame: &mut [u8]) {
    frame[..6].copy_from_slice(&SINK_MAC);
    frame[6..12].copy_from_slice(&ROUTER_OUT_MAC);
    frame[HOP_LIMIT_AT] -= 1;
}

/// The baseline forwarder, whose thread runs only during its measurements.
pub struct Baseline {
    idle: Option<Box<dyn Forward>>,
    running: Option<JoinHandle<Result<Box<dyn Forward>>>>,
    stop: Arc<AtomicBool>,
}

impl Baseline {
    pub fn install(router: &Router) -> Result<Self> {
        router.namespace.set_sysctl("net.ipv6.conf.all.disable_ipv6", 1)?;
        let forwarder: Box<dyn Forward> = if router.links.are_taps() {
            Box::new(TapForwarder::new(router)?)
        } else {
            Box::new(XdpForwarder::new(router)?)
        };
        router.steer_xdp()?;
        Ok(Self { idle: Some(forwarder), running: None, stop: Arc::default() })
    }
}

impl Subject for Baseline {
    fn start(&mut self) -> Result<()> {
        let Some(mut forwarder) = self.idle.take() else { return Ok(()) };
        let stop = self.stop.clone();
        stop.store(false, Ordering::Relaxed);
        self.running = Some(std::thread::spawn(move || {
            pin_to_core(SUBJECT_CORE)?;
            while !stop.load(Ordering::Relaxed) {
                forwarder.turn()?;
            }
            Ok(forwarder)
        }));
        Ok(())
    }

    fn stop(&mut self) -> Result<()> {
        self.stop.store(true, Ordering::Relaxed);
        if let Some(thread) = self.running.take() {
            self.idle = Some(thread.join().map_err(|_| anyhow!("the loop panicked"))??);
        }
        Ok(())
    }
}

struct XdpForwarder {
    descriptors: [FrameDesc; BATCH],
    input: Rings,
    output: Rings,
    umem: Umem,
    _program: Program,
}

impl XdpForwarder {
    fn new(router: &Router) -> Result<Self> {
        router.namespace.enter(|| {
            let program = Program::attach(device_index(&router.input)?, 1)?;
            let config = UmemConfig::builder().frame_size(FrameSize::new(2048)?).build()?;
            let (umem, frames) = Umem::new(config, NonZeroU32::try_from(FRAMES)?, false)?;
            let mut input = Rings::bind(&umem, &router.input, 0, false)?;
            let output = Rings::bind(&umem, "out", 0, false)?;
            // SAFETY: the frames belong to this UMEM and are unused.
            unsafe { input.fill.produce(&frames) };
            program.serve(0, &input.socket())?;
            Ok(Self {
                descriptors: [FrameDesc::default(); BATCH],
                input,
                output,
                umem,
                _program: program,
            })
        })?
    }
}

impl Forward for XdpForwarder {
    fn turn(&mut self) -> Result<()> {
        let Self { descriptors, input, output, umem, .. } = self;
        // SAFETY: all the rings share one UMEM, and a frame is touched only between coming off
        // one ring and going onto the next.
        unsafe {
            let count = input.receive.consume(descriptors);
            for descriptor in &mut descriptors[..count] {
                rewrite(&mut umem.data_mut(descriptor));
            }
            output.transmit.produce(&descriptors[..count]);
            // One iteration is enough on a kernel that sends a whole batch per call.
            for _ in 0..BATCH {
                if output.transmit.nb_free_exact() as usize == Rings::SIZE {
                    break;
                }
                output.transmit.wakeup()?;
            }
            let count = output.completion.consume(descriptors);
            input.fill.produce(&descriptors[..count]);
        }
        Ok(())
    }
}
