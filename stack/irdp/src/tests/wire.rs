use super::{super::wire::with_checksum, *};

/// A packet around `icmp`, whose checksum is set.
fn packet(icmp: &[u8]) -> Vec<u8> {
    let mut header = solicitation(ip(1), ALL_SYSTEMS).emit()[..20].to_vec();
    header[3] = 20 + icmp.len() as u8;
    [header, with_checksum(icmp.to_vec(), 2)].concat()
}

#[test]
fn messages_have_the_format_of_the_rfc() {
    let sent = advertisement(1800, &[entry(1, -2)]);
    let header = [0x45, 0, 0, 36, 0, 0, 0, 0, 1, 1, 0x17, 0xd7, 192, 0, 2, 1, 224, 0, 0, 1];
    let icmp = [9, 0, 0x2c, 0xf5, 1, 2, 7, 8, 192, 0, 2, 1, 0xff, 0xff, 0xff, 0xfe];
    assert_eq!(sent.emit(), [&header[..], &icmp].concat());
    assert_eq!(Datagram::parse(&sent.emit()), Ok(sent));
    assert_eq!(solicitation(ip(9), ALL_ROUTERS).emit()[20..], [10, 0, 0xf5, 0xff, 0, 0, 0, 0]);
}

#[test]
fn each_invalid_message_is_discarded_under_its_rule() {
    let mut damaged = advertisement(30, &[entry(1, 0)]).emit();
    damaged[30] ^= 1;
    for (packet, rule) in [
        (damaged, Discard::BadChecksum),
        (packet(&[10, 1, 0, 0, 0, 0, 0, 0]), Discard::BadCode),
        (packet(&[10, 0, 0, 0, 0, 0, 0]), Discard::TooShort),
        (packet(&[9, 16, 0, 0, 1, 2, 0, 9, 192, 0, 2, 1, 0, 0, 0, 0]), Discard::BadCode),
        (packet(&[9, 0, 0, 0, 0, 2, 0, 9, 192, 0, 2, 1, 0, 0, 0, 0]), Discard::NoAddresses),
        (packet(&[9, 0, 0, 0, 1, 1, 0, 9, 192, 0, 2, 1, 0, 0, 0, 0]), Discard::EntrySize),
        (packet(&[9, 0, 0, 0, 2, 2, 0, 9, 192, 0, 2, 1, 0, 0, 0, 0]), Discard::TooShort),
        (packet(&[9, 0, 0, 0, 1, 3, 0, 9, 192, 0, 2, 1, 0, 0, 0, 0]), Discard::TooShort),
        (packet(&[8, 0, 0, 0, 0, 0, 0, 0]), Discard::NotRouterDiscovery),
    ] {
        let mut host = Host::new(host_config(), [0; 32]);
        let mut router = Router::new(router_config(), [0; 32]);
        host.set_link(START, link(&[9]));
        router.set_link(START, link(&[2]));
        router.poll(START);
        let before = format!("{host:?} {router:?}");
        assert_eq!(host.receive(START, &packet), Err(rule));
        assert_eq!(router.receive(START, &packet), Err(rule));
        assert_eq!(format!("{host:?} {router:?}"), before);
    }
}

#[test]
fn what_a_later_version_may_add_is_ignored() {
    let entries = [[192, 0, 2, 1, 0, 0, 0, 5, 7, 7, 7, 7], [192, 0, 2, 2, 0, 0, 0, 6, 7, 7, 7, 7]];
    let longer = packet(&[&[9, 0, 0, 0, 2, 3, 0, 30], entries.as_flattened(), &[7; 5]].concat());
    assert_eq!(Datagram::parse(&longer), Ok(advertisement(30, &[entry(1, 5), entry(2, 6)])));

    let mut with_options = packet(&[10, 0, 0, 0, 7, 7, 7, 7, 7]);
    with_options.splice(20..20, [1; 4]);
    (with_options[0], with_options[3]) = (0x46, 33);
    assert_eq!(Datagram::parse(&with_options), Ok(solicitation(ip(1), ALL_SYSTEMS)));
}

#[test]
fn no_count_size_or_cut_is_read_past_the_end() {
    for (count, words) in (0..=255).flat_map(|count| (0..=255).map(move |words| (count, words))) {
        let whole = packet(&[&[9, 0, 0, 0, count, words, 0, 30][..], &[1; 48]].concat());
        let fits = count >= 1 && words >= 2 && u32::from(count) * u32::from(words) <= 12;
        assert_eq!(Datagram::parse(&whole).is_ok(), fits);
        assert!(Datagram::parse(&whole[..usize::from(count) % whole.len()]).is_err());
    }
}
