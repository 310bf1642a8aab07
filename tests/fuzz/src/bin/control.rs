//! Fuzzes the control socket with a request, followed by a route file or a tool's frames. A real
//! node answers. Its two interfaces are the two ends of one memif link.

#![cfg_attr(fuzzing, no_main)]

use std::{
    io::{self, BufRead, BufReader, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    sync::{Arc, LazyLock},
    time::Duration,
};

use serde_json::{Value, json};
use sixhop::{Config, Node};
use sixhop_fuzz::{DIRECTORY, words};

sixhop_fuzz::target!(check, seeds, dictionary);

/// How long a tool may run before its client disconnects.
const TOOL_TIME: Duration = Duration::from_millis(2);

/// One node serves every input, so reproducing a failure may need the earlier inputs.
static NODE: LazyLock<Arc<Node>> = LazyLock::new(|| {
    let end = |name, side, number| {
        format!(
            "interface.{name} = {{ driver = 'memif', socket = {:?}, side = '{side}', \
            addresses = ['fd00:{number}::1/64'], nd.dad_transmits = 0 }}\n",
            DIRECTORY.join("memif")
        )
    };
    let text = end("a", "server", 1) + &end("b", "client", 2) + "services.echo = 7";
    let node = Arc::new(Node::start(Config::from_toml(&text).unwrap()).unwrap());
    sixhop_cli::fuzzing::serve(node.clone(), DIRECTORY.join("control")).unwrap();
    node
});

fn seeds() -> Vec<Vec<u8>> {
    let request = |request: Value, rest: &[u8]| [format!("{request}\n").as_bytes(), rest].concat();
    let frame = |kind, body: &[u8]| [&[kind, 0, 0, 0, body.len() as u8], body].concat();
    let order = |order: Value| frame(1, order.to_string().as_bytes());
    let place = |address, port| json!({"host": {"address": address}, "port": port});
    let tool = |tool, frames: &[Vec<u8>]| {
        request(json!({"tool": tool}), &[&[0], &frames.concat()[..]].concat())
    };
    let connect = |udp| {
        let (from, to, limit) = (place("::", 0), place("::1", 7), json!({"secs": 1, "nanos": 0}));
        let frames = [frame(0, b"data"), order(json!("shutdown")), order(json!("close"))];
        tool(json!({"connect": {"udp": udp, "from": from, "to": to, "limit": limit}}), &frames)
    };
    let own = json!({"interface": "a", "address": "fd00:1::7"});
    let plain = [
        json!("status"),
        json!("neighbors"),
        json!({"routes": {"after": "fd00::/8"}}),
        json!({"route-to": {"address": "fd00:1::7"}}),
        json!({"add-route": {"line": "fd09::/16 via fe80::7 dev a"}}),
        json!({"flush-routes": {"within": "fd09::/16", "via": "fe80::8", "interface": "a", "metric": 1}}),
        json!({"remove-route": {"prefix": "fd09::/16"}}),
        json!({"add-neighbor": {"interface": "a", "address": "fd00:1::7", "mac": "06:00:00:00:00:07"}}),
        json!({"remove-neighbor": own}),
        json!({"flush-neighbors": {"interface": "b"}}),
        json!({"add-address": {"interface": "a", "address": "fd00:1::7/64"}}),
        json!({"remove-address": own}),
        json!({"set-link-local": {"interface": "b", "address": "fe80::2"}}),
        json!({"explain": {
            "destination": {"address": "fd00:2::7"},
            "content": {"icmp_type": 2, "ct_state": "related", "is_unfiltered": false},
            "incoming": {},
        }}),
        json!({"explain": {
            "destination": {"address": "fd00:2::7"},
            "from": {"address": "fd00:1::9"},
            "content": {"protocol": 17, "port": 53, "is_unfiltered": true},
            "incoming": {"ingress": "a", "flow_label": 1, "size": 64, "hop_limit": 2},
        }}),
        json!("filter"),
        json!({"conntrack": {"filter": {"address": "fd00::/8", "states": []}, "most": 10}}),
        json!({"flush-conntrack": {"protocol": 6, "port": 7, "states": []}}),
        json!("dhcp-clients"),
        json!({"set-role": {"role": "router"}}),
    ];
    let probe = order(json!({"probe": {"sequence": 1, "hop_limit": 3}}));
    let observe = |subject| {
        tool(json!({"observe": {"subject": subject, "count": 1}}), &[order(json!("more"))])
    };
    let filter = json!({"interface": "a", "to": "::/0", "own": false, "dropped": false});
    let others = [
        observe(json!({"Neighbors": {"prefix": "::/0", "json": true}})),
        observe(json!({"Trace": {"filter": filter, "json": false}})),
        observe(json!({"Capture": {"filter": filter, "snap_length": 64}})),
        request(json!({"load-routes": {"name": "file", "bytes": 15}}), b"fd08::/16 dev b"),
        tool(json!({"resolve": {"name": "fe80::1%a"}}), &[]),
        tool(json!({"echo": {"to": {"address": "::1"}, "from": "::1", "size": 8}}), &[probe]),
        tool(json!({"listen": {"udp": false, "on": place("::", 9), "keep": true}}), &[]),
        connect(false),
        connect(true),
    ];
    plain.into_iter().map(|it| request(it, b"")).chain(others).collect()
}

fn dictionary() -> Vec<Vec<u8>> {
    words(
        r#""interfaces" "addresses" "counters" "learned" "destinations" "reverse-lookup" "host" "reload"
        ,"zone":"a" null true 65535 18446744073709551615 ff02::1 fe80:: ::ffff:192.0.2.1 /0 /128 \u0000"#,
    )
}

fn check(input: &[u8]) -> bool {
    LazyLock::force(&NODE);
    let mut socket = UnixStream::connect(DIRECTORY.join("control")).unwrap();
    // A node that rejects a request does not read the rest.
    _ = socket.write_all(input);
    if !input.starts_with(br#"{"tool""#) {
        _ = socket.shutdown(Shutdown::Write);
    } else if !input.contains(&b'\n') {
        _ = socket.write_all(b"\n");
    }
    let (mut replies, mut line) = (BufReader::new(&socket), String::new());
    // A long route load reports its progress before the reply.
    while line.is_empty() || line.trim().parse::<u8>().is_ok() {
        line.clear();
        assert!(replies.read_line(&mut line).is_ok_and(|it| it > 0), "every request gets a reply");
    }
    let reply: Result<Value, Value> = serde_json::from_str(&line).unwrap();
    socket.set_read_timeout(Some(TOOL_TIME)).unwrap();
    _ = io::copy(&mut replies, &mut io::sink());
    reply.is_ok()
}
