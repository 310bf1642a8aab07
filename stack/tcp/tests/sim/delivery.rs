//! Whatever the link does, every byte arrives once and in order, and the connection closes.
//! The hosts verify each byte as they read it.

use proptest::{prelude::*, test_runner::RngSeed};
use sixhop_bottleneck::Profile;
use sixhop_tcp::Budget;

use crate::{
    host::{Host, Tcp},
    millis,
    network::{CLIENT, Network, SERVER, editing_syns},
    secs,
    smoltcp_host::Smoltcp,
};

fn profiles(most_loss: f64) -> impl Strategy<Value = Profile> {
    let share = |most: f64| prop_oneof![Just(0.0), 0.0..most / 10.0, 0.0..most];
    let shape = (1..200u32, 0..150u64, 1..200u64, 1..100u64);
    (shape, share(most_loss), share(0.5), share(0.3)).prop_map(
        |((megabits, round_trip, queue, lateness), loss, late, duplication)| Profile {
            queue: millis(queue),
            lateness: millis(lateness),
            loss,
            late,
            duplication,
            ..Profile::new(megabits, millis(round_trip))
        },
    )
}

fn lengths() -> impl Strategy<Value = [usize; 2]> {
    prop::array::uniform2(prop_oneof![Just(0), 1..5000usize, 1..600_000usize])
}

fn network(profiles: [Profile; 2], seed: u64) -> Network {
    let mut network = Network::new(profiles[SERVER], seed);
    network.links[CLIENT].profile = profiles[CLIENT];
    network
}

fn transfer_and_close(network: &mut Network, lengths: [usize; 2]) {
    for side in [CLIENT, SERVER] {
        (network.host(side).to_write, network.host(side).closes) = (lengths[side], true);
    }
    network.finish();
    assert!(
        network.run_until(secs(3600), |it| it.flows[0].iter().all(Host::has_closed)),
        "not closed"
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 50,
        ..Default::default()
    })]

    #[test]
    fn streams_arrive_intact_with_any_options(
        profiles in prop::array::uniform2(profiles(0.2)),
        lengths in lengths(),
        (seed, ecn, sack, timestamps, scaling) in any::<(u64, bool, bool, bool, bool)>(),
        mss in prop_oneof![Just(1440), 200..1440u16],
    ) {
        let mut network = network(profiles, seed);
        network.marks_above = millis(5);
        network.middlebox = editing_syns(move |syn| {
            syn.mss = Some(mss);
            syn.sack_permitted &= sack;
            syn.timestamp.take_if(|_| !timestamps);
            syn.window_scale.take_if(|_| !scaling);
        });
        network.add_flow(ecn);
        transfer_and_close(&mut network, lengths);
    }

    #[test]
    fn streams_arrive_intact_with_stalled_readers_and_little_memory(
        profiles in prop::array::uniform2(profiles(0.1)),
        lengths in lengths(),
        seed in any::<u64>(),
        stalls in prop::array::uniform2(0..20_000u64),
        budgets in prop::array::uniform2(0..300_000usize),
    ) {
        let mut network = network(profiles, seed);
        network.budgets = budgets.map(Budget::new);
        for (host, stall) in network.add_flow(false).iter_mut().zip(stalls) {
            host.reads_from = millis(stall);
        }
        transfer_and_close(&mut network, lengths);
        network.flows.clear();
        prop_assert_eq!(network.budgets.map(|budget| budget.used()), [0, 0]);
    }

    #[test]
    fn streams_arrive_intact_while_the_path_mtu_changes(
        profiles in prop::array::uniform2(profiles(0.1)),
        lengths in lengths(),
        seed in any::<u64>(),
        changes in prop::collection::vec((0..500u64, 1280..9000u16, any::<bool>()), 1..6),
    ) {
        let mut network = network(profiles, seed);
        for (host, length) in network.add_flow(false).iter_mut().zip(lengths) {
            (host.to_write, host.mtu) = (length, 9000);
        }
        for (pause, mtu, is_reported) in changes {
            network.run(millis(pause));
            crate::path_mtu::drop_above(&mut network, mtu);
            network.flows[0].iter_mut().filter(|_| is_reported).for_each(|host| host.mtu = mtu);
        }
        transfer_and_close(&mut network, lengths);
    }

    #[test]
    fn streams_arrive_intact_to_and_from_smoltcp(
        profiles in prop::array::uniform2(profiles(0.05)),
        length in 1..300_000usize,
        seed in any::<u64>(),
        (peer, sender) in (0..2usize, 0..2usize),
    ) {
        let mut network = network(profiles, seed);
        let hosts = network.add_flow(false);
        hosts[peer].tcp = Tcp::Smoltcp(Smoltcp::new(peer == CLIENT).into());
        hosts[sender].to_write = length;
        network.finish();
        transfer_and_close(&mut network, [CLIENT, SERVER].map(|side| if side == sender { length } else { 0 }));
    }
}
