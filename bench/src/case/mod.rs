//! The benchmark's cases. To add one, write a function that returns its [`CaseResults`], and add a
//! variant to [`Case`].

mod filter;
mod flood;
mod kernel;
mod lookups;
mod memif;
mod pipeline;
pub mod ports;
pub mod soak;
pub mod tcp;

use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;

use crate::measure::Schedule;
use crate::results::CaseResults;
use crate::subject::SubjectKind;
use crate::traffic::flood::Flood;
use crate::traffic::table::Table;
use crate::traffic::updates::Update;

/// The inputs and options that all cases share.
pub struct Plan {
    pub table: Table,
    pub schedule: Schedule,
    pub subjects: Vec<SubjectKind>,
    pub floods: Vec<Flood>,
    /// The path of the sixhop program.
    pub program: PathBuf,
}

/// A value of `--case`.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Case {
    /// The highest rate and the memory use on memif with the full table, compared with l3fwd
    Memif,
    /// The highest rate on memif with only a default route
    MemifOneRoute,
    /// The highest rate on memif with mixed and 1500-byte frames
    MemifSizes,
    /// The highest rate at which no frame is lost
    MemifNoLoss,
    /// The median and 99th percentile of latency
    MemifLatency,
    /// sixhop with 1 and with 65,536 on-link neighbors
    MemifNeighbors,
    /// sixhop on memif without tags, with one VLAN, and with 1,000 VLANs mixed in each batch
    MemifVlans,
    /// sixhop with ten times the table: rate, memory and loading time
    MemifLargeTable,
    /// The loss of a flow on memif during each kind of flood
    MemifFloods,
    /// sixhop on memif with 1,000 filter rules, compared with l3fwd without a filter
    MemifFilter,
    /// sixhop on memif with 100,000 tracked flows, compared with l3fwd without a filter
    MemifConntrack,
    /// The memory of 1,000,000 tracked connections
    ConntrackMemory,
    /// The time to load a set of 100,000 prefixes, and 10,000 rules
    FilterLoading,
    /// Classification with 1,000 rules, compared with DPDK's rte_acl
    FilterLookups,
    /// sixhop on memif while its routes change
    Updates,
    /// The pipeline without a device: the time in each stage, and two workers compared with one
    Pipeline,
    /// The pipeline with one route, and with 1 and 65,536 on-link neighbors
    PipelineNeighbors,
    /// The pipeline's time per frame for each kind of flood
    PipelineFloods,
    /// FIB lookups in the full table, compared with DPDK's rte_fib6
    Lookups,
    /// FIB lookups in tables with prefixes of up to 128 bits, compared with rte_fib6
    LookupsLong,
    /// AF_XDP on veth with the full table, compared with l3fwd and Linux
    Veth,
    /// AF_XDP on veth with one route
    VethOneRoute,
    /// sixhop on veth without tags, with one VLAN, and with 1,000 VLANs mixed in each batch
    VethVlans,
    /// AF_XDP on veth with the full table and 1,000 rules, compared with Linux's nftables
    VethFilter,
    /// AF_XDP on veth with the full table, with receive processing left on the generator's core
    VethUnsteered,
    /// Forwarding between two TAPs with the full table, compared with l3fwd
    Tap,
    /// The loss of a flow on veth during each kind of flood, compared with Linux
    Flood,
    /// One TCP stream and pings through a TAP, compared with smoltcp and Linux
    Tcp,
    /// One TCP stream behind a bottleneck, with loss and reordering, compared with Linux's CUBIC
    TcpGoodput,
    /// The round trips of short TCP transfers, also after a Packet Too Big or a lost SYN-ACK
    TcpAnswers,
    /// The shares of two TCP streams through one bottleneck
    TcpFairness,
}

impl Case {
    pub fn run(self, plan: &Plan, updates: &[Update], idle: usize) -> Result<CaseResults> {
        match self {
            Self::Memif => memif::full_table(plan),
            Self::MemifOneRoute => memif::one_route(plan),
            Self::MemifSizes => memif::sizes(plan),
            Self::MemifNoLoss => memif::no_loss(plan),
            Self::MemifLatency => memif::latency(plan),
            Self::MemifNeighbors => memif::neighbors(plan),
            Self::MemifVlans => memif::vlans(plan),
            Self::MemifLargeTable => memif::large_table(plan),
            Self::MemifFloods => memif::floods::run(plan),
            Self::MemifFilter => filter::memif::rules(plan),
            Self::MemifConntrack => filter::memif::established(plan),
            Self::ConntrackMemory => filter::memif::memory(plan),
            Self::FilterLoading => filter::memif::loading(plan),
            Self::FilterLookups => filter::classifier::run(&plan.table, plan.schedule),
            Self::Updates => memif::updates::run(plan, updates),
            Self::Pipeline => pipeline::full_table(&plan.table, plan.schedule),
            Self::PipelineNeighbors => pipeline::neighbors(plan.schedule),
            Self::PipelineFloods => pipeline::floods::run(&plan.floods, plan.schedule),
            Self::Lookups => lookups::full_table(&plan.table, plan.schedule),
            Self::LookupsLong => lookups::long_prefixes(&plan.table, plan.schedule),
            Self::Veth => kernel::full_table(plan),
            Self::VethOneRoute => kernel::one_route(plan),
            Self::VethVlans => kernel::vlans(plan),
            Self::VethFilter => filter::veth::run(plan),
            Self::VethUnsteered => kernel::unsteered(plan),
            Self::Tap => kernel::taps(plan),
            Self::Flood => flood::run(plan),
            Self::Tcp => tcp::run(plan.schedule, idle),
            Self::TcpGoodput => tcp::bottleneck::goodput(plan.schedule),
            Self::TcpAnswers => tcp::bottleneck::answers(plan.schedule),
            Self::TcpFairness => tcp::bottleneck::fairness(plan.schedule),
        }
    }
}
