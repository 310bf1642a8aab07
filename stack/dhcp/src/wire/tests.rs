use proptest::prelude::*;

use super::*;

fn prefix(text: &str) -> Prefix {
    text.to_owned().try_into().unwrap()
}

fn bytes(hex: &str) -> Vec<u8> {
    let digits: Vec<_> = hex.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn with_every_option() -> Message {
    let delegated = IaLease {
        excluded: Some(prefix("2001:db8:0:1ff::/64")),
        status: Some(Status::new(StatusCode::SUCCESS, "yours")),
        ..IaLease::new(prefix("2001:db8:0:100::/56"), 3, INFINITY)
    };
    let address = IaLease::new(prefix("2001:db8::5/128"), 5, 6);
    let status = Some(Status::new(StatusCode::NO_BINDING, ""));
    Message {
        kind: MessageType::Reply,
        transaction: 0xabcdef,
        client_id: Some(Duid::from_mac([2; 6])),
        server_id: Duid::new(&[7; 130]),
        addresses: vec![Ia { iaid: 1, t1: 2, t2: 3, leases: vec![address], status }],
        prefixes: vec![Ia { leases: vec![delegated], ..Ia::default() }, Ia::default()],
        temporary_addresses: vec![9],
        requested: vec![code::DNS_SERVERS, 999],
        preference: Some(255),
        elapsed: Some(100),
        status: Some(Status::new(StatusCode(77), "é")),
        rapid_commit: true,
        reconfigure_accept: true,
        reconfigure: Some(MessageType::Renew),
        authentication: Some(Authentication::Key { replay: 4, key: ReconfigureKey([1; 16]) }),
        dns_servers: vec![Ipv6Addr::LOCALHOST, ALL_SERVERS],
        search_list: vec!["example.com".into(), "lan".into()],
        information_refresh_time: Some(600),
        sol_max_rt: Some(60),
        inf_max_rt: Some(61),
    }
}

#[test]
fn every_option_survives_a_round_trip() {
    let message = with_every_option();
    assert_eq!(Message::parse(&message.emit()), Ok(message));
}

#[test]
fn an_excluded_prefix_is_encoded_as_the_bits_after_the_delegated_one() {
    let lease = IaLease {
        excluded: Some(prefix("2001:db8:dead:beef::/64")),
        ..IaLease::new(prefix("2001:db8:dead:bee0::/59"), 1, 2)
    };
    let mut message = Message::new(MessageType::Reply, 0x010203);
    message.prefixes.push(Ia { iaid: 7, t1: 8, t2: 9, leases: vec![lease], status: None });
    let expected = "07010203 0019 002f 00000007 00000008 00000009 \
        001a 001f 00000001 00000002 3b 20010db8deadbee00000000000000000 0043 0002 40 78";
    assert_eq!(message.emit(), bytes(expected));
}

#[test]
fn unknown_options_and_options_of_the_wrong_length_are_skipped() {
    let message = Message::parse(&bytes("07000001 ffff0001aa 00170003010203 00070000 0007000105"));
    let expected = Message { preference: Some(5), ..Message::new(MessageType::Reply, 1) };
    assert_eq!(message, Ok(expected));
}

#[test]
fn a_malformed_message_is_refused_with_its_cause() {
    for (hex, cause) in [
        ("070000", Malformed::Truncated),
        ("07000001 000700", Malformed::Truncated),
        ("07000001 0007000205", Malformed::Truncated),
        ("07000001 00190010 000000000000000000000000 001a0019", Malformed::Truncated),
        ("00000001", Malformed::Type(0)),
        ("0c000001", Malformed::Type(12)),
        ("07000001 000200020001", Malformed::Duid),
        ("0a000000 000b0000 000b0000", Malformed::RepeatedAuthentication),
    ] {
        assert_eq!(Message::parse(&bytes(hex)), Err(cause), "{hex}");
    }
}

#[test]
fn a_search_list_keeps_only_plain_names() {
    assert_eq!(
        names::parse(b"\x01a\x01b\0\x03c.d\0\x01\x1b\0\0\x01e\0\xc0\x00\x01f\0"),
        ["a.b", "e"]
    );
}

#[test]
fn a_status_displays_as_one_short_printable_line() {
    let display = |text: &str| Status::new(StatusCode::NO_PREFIX_AVAIL, text).to_string();
    assert_eq!(display("\0"), "NoPrefixAvail");
    assert_eq!(display("it's\n\x1b[2J\"\u{202e}"), r#"NoPrefixAvail "it's\n\u{1b}[2J\"\u{202e}""#);
    assert_eq!(display(&"x".repeat(999)), format!("NoPrefixAvail \"{}...\"", "x".repeat(200)));
}

#[test]
fn a_duid_is_read_in_the_forms_that_other_clients_write() {
    let duid = Duid::from_mac([2, 0, 0x5e, 0x10, 0, 1]);
    for text in [&duid.to_string(), "0:3:0:1:2:0:5E:10:0:1", "0003000102005e100001"] {
        assert_eq!(text.parse(), Ok(duid.clone()));
    }
    for text in ["", "00:03", "0003000", "00:03:100", "00::03:01", "+1:+2:+3", "éé00"] {
        assert!(text.parse::<Duid>().is_err(), "{text}");
    }
}

#[test]
fn a_signature_covers_every_byte_of_a_reconfigure() {
    let key = ReconfigureKey([0x0b; 16]);
    let mut message = Message::new(MessageType::Reconfigure, 0);
    message.reconfigure = Some(MessageType::Renew);
    message.authentication = Some(Authentication::Digest { replay: 1, digest: [0xff; 16] });
    let mut signed = message.emit();
    key.sign(&mut signed);
    // Computed with Python's hmac module.
    assert!(signed.ends_with(&bytes("36e9fd19a9c5a7d81846149bc82813f5")));
    assert!(key.verifies(&signed));
    assert!(!ReconfigureKey([0; 16]).verifies(&signed));
    for index in 0..signed.len() {
        let mut altered = signed.clone();
        altered[index] ^= 1;
        assert!(!key.verifies(&altered), "byte {index}");
    }
}

proptest! {
    #[test]
    fn a_damaged_message_that_parses_survives_a_round_trip(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut bytes = with_every_option().emit();
        damage.into_iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = byte);
        if let Ok(message) = Message::parse(&bytes) {
            prop_assert_eq!(Message::parse(&message.emit()), Ok(message));
        }
    }
}
