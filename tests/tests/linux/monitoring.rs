//! Watching a node from outside: metrics, `sixhop top` and the log.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result};
use sixhop_netns::{Namespace, Need, PATIENCE, Process, Signal, require, wait_for, wait_until};
use sixhop_tests::linux::{Node, Site, assert_fails, assert_has, ping, program, wait_for_ping};

use crate::skip_unless;

const ADDRESS: &str = "fd00:1::2";
const METRICS: &str = "[::1]:9464";

/// Starts a host whose neighbor is the kernel, which has pinged it. The device's name needs
/// escaping.
fn start() -> Result<(Site, Node)> {
    let site = Site::new()?;
    site.namespace.set_sysctl("net.ipv6.conf.default.accept_dad", 0)?;
    let node = site.start_with(&format!(
        "metrics.listen = '{METRICS}'\n[interface.lan]\ndriver = 'tap'\ndevice = 't\"\\p'\n\
         addresses = ['{ADDRESS}/64']\nnd.dad_transmits = 0\n"
    ))?;
    site.namespace.run("ip address add fd00:1::1/64 dev t\"\\p")?;
    wait_for_ping(&site.namespace, ADDRESS)?;
    Ok((site, node))
}

fn connect(namespace: &Namespace) -> Result<TcpStream> {
    let stream = namespace.enter(|| TcpStream::connect(METRICS))??;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

fn ask(namespace: &Namespace, request: &[u8]) -> Result<String> {
    let (mut stream, mut response) = (connect(namespace)?, String::new());
    stream.write_all(request)?;
    stream.read_to_string(&mut response)?;
    Ok(response)
}

#[test]
fn metrics_reflect_the_node_in_a_format_that_promtool_accepts() -> Result<()> {
    skip_unless!(
        require(&["promtool", "curl", "ping"].map(Need::Program)) && require(&[Need::Tap])
    );
    let (site, node) = start()?;
    let curl = format!("curl -sSfg --noproxy [::1],::1 http://{METRICS}/metrics");
    let value = |series: &str| -> Result<u64> {
        let page = site.namespace.run(&curl)?;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("no {series} in\n{page}"))?.parse()?)
    };
    let received = "sixhop_interface_received_frames_total{interface=\"lan\"}";
    let before = value(received)?;
    ping(&site.namespace, ADDRESS)?;
    assert!(value(received)? > before);
    assert_eq!(value("sixhop_dropped_packets_total{reason=\"hop_limit\"}")?, 0);

    let fixed = "sixhop_neighbors{interface=\"lan\",state=\"static\"}";
    assert_eq!(value(fixed)?, 0);
    site.sixhop("neighbor add fd00:1::1 lladdr 02:00:00:00:00:01 dev lan")?;
    assert_eq!(value(fixed)?, 1);
    site.sixhop("neighbor del fd00:1::1 dev lan")?;
    assert_eq!(value(fixed)?, 0);

    site.write("page", site.namespace.run(&curl)?)?;
    site.script(r#"grep -F 'device="t\"\\p"' page && promtool check metrics < page"#)?.success()?;
    node.stop()
}

#[test]
fn clients_of_the_metrics_are_bounded() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let (site, mut node) = start()?;
    let endless = format!("GET /metrics HTTP/1.1\r\nCookie: {}", "x".repeat(9000));
    for (request, status) in [
        ("GET /metrics?x=1 HTTP/1.0\n\n", "200"),
        ("GET /other HTTP/1.1\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("hello\r\n\r\n", "400"),
        (&endless, "431"),
    ] {
        let response = ask(&site.namespace, request.as_bytes())?;
        assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{response}");
    }
    assert!(ask(&site.namespace, b"HEAD /metrics HTTP/1.1\r\n\r\n")?.ends_with("\r\n\r\n"));

    let mut silent = Vec::new();
    wait_until("a client to be refused", PATIENCE, || {
        // The refusal may overtake the end of the handshake.
        silent.extend(connect(&site.namespace).ok());
        Ok(node.process().stderr().contains("metrics: 16 connections are open"))
    })?;
    drop(silent);
    wait_until("room for a client", PATIENCE, || {
        let response = ask(&site.namespace, b"GET /metrics HTTP/1.1\r\n\r\n");
        Ok(response.is_ok_and(|it| it.contains("sixhop_ready 1")))
    })?;

    site.write("second.toml", format!("metrics.listen = '{METRICS}'\ninterface.b.driver = 'tap'"))?;
    let second = site.try_sixhop("run second.toml --socket second.sock")?;
    assert_fails(&second, 1, &["change listen in [metrics]"]);
    node.stop()
}

/// A shell in a real terminal.
struct Terminal<'a> {
    site: &'a Site,
    _server: Process,
}

impl<'a> Terminal<'a> {
    fn open(site: &'a Site) -> Result<Self> {
        let socket = site.path("tmux").display().to_string();
        let server = site.namespace.spawn(&format!("tmux -u -f /dev/null -S {socket} -D"))?;
        wait_until("tmux to listen", PATIENCE, || {
            Ok(site.script("tmux -N -S tmux list-buffers")?.status.success())
        })?;
        let terminal = Self { site, _server: server };
        terminal.tmux("new-session -d -x 100 -y 30 sh")?;
        Ok(terminal)
    }

    fn tmux(&self, command: &str) -> Result<String> {
        self.site.script(&format!("tmux -u -N -S tmux {command}"))?.success()
    }

    /// Afterwards the shell prints its status, and whether the terminal's modes are as before.
    fn start_top(&self) -> Result<()> {
        let (sixhop, socket) = (program().display(), self.site.socket());
        let script = format!(
            "trap : INT; printf '\\033[H\\033[2J'; modes=$(stty -g)\n\
             {sixhop} --socket {} top --interval 100ms\n\
             status=$?; [ $modes = $(stty -g) ] && echo \"restored, with status $status\"",
            socket.display()
        );
        self.site.write("top.sh", script)?;
        self.tmux(&format!("send-keys 'sh {}' Enter", self.site.path("top.sh").display()))?;
        self.wait_for(&["NEIGHBORS", "worker 0"]).map(drop)
    }

    fn wait_for(&self, words: &[&str]) -> Result<String> {
        let mut screen = String::new();
        wait_until(&format!("{words:?} on the screen"), PATIENCE, || {
            screen = self.tmux("capture-pane -p")?;
            Ok(words.iter().all(|word| screen.contains(word)))
        })
        .with_context(|| screen.clone())?;
        Ok(screen)
    }

    fn wait_for_end(&self, status: u8) -> Result<String> {
        let screen = self.wait_for(&[&format!("restored, with status {status}")])?;
        assert_eq!(self.tmux("display -p '#{alternate_on} #{cursor_flag}'")?, "0 1\n");
        Ok(screen)
    }
}

#[test]
fn top_works_in_a_real_terminal() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("tmux"), Need::Program("ping")]));
    let (site, node) = start()?;
    let terminal = Terminal::open(&site)?;
    terminal.start_top()?;
    site.sixhop("neighbor add fd00:1::7 lladdr 02:00:00:00:00:07 dev lan")?;
    site.namespace.run(&format!("ip route add fd00:2::/64 via {ADDRESS}"))?;
    let _pings = site.namespace.spawn("ping -q -i 0.02 -w 60 fd00:2::1")?;
    terminal.wait_for(&["lan", "█", "not_for_us"])?;

    terminal.tmux("resize-window -x 20 -y 3")?;
    terminal.wait_for(&["too small"])?;
    terminal.tmux("resize-window -x 60 -y 8")?;
    assert!(!terminal.wait_for(&["PORT"])?.contains("static"));
    terminal.tmux("send-keys End")?;
    terminal.wait_for(&["static"])?;
    terminal.tmux("resize-window -x 100 -y 30")?;

    terminal.tmux("send-keys q")?;
    terminal.wait_for_end(0)?;
    terminal.start_top()?;
    terminal.tmux("send-keys C-c")?;
    terminal.wait_for_end(0)?;

    let plain = site.sixhop("top --interval 100ms")?;
    assert_has(&plain, &["lan", "worker 0", "not_for_us", "static 1"]);
    assert!(!plain.contains('\x1b'), "{plain}");

    terminal.start_top()?;
    node.stop()?;
    assert_has(&terminal.wait_for_end(1)?, &["the node has stopped"]);
    Ok(())
}

#[test]
fn a_flapping_link_does_not_flood_the_log() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let started = std::time::Instant::now();
    let mut node = site.start_with("[interface.lan]\ndriver = 'tap'\nnd.dad_transmits = 0")?;
    let flaps = 60;
    for (state, up) in [("down", false), ("up", true)].repeat(flaps / 2) {
        site.namespace.run(&format!("ip link set dev lan {state}"))?;
        site.wait_for_interface("lan", "up", up)?;
    }
    // A line after suppressed ones reports their number.
    let changes_in = |line: &&str| {
        let left_out = line.split_once('(').and_then(|(_, it)| it.split(' ').next()?.parse().ok());
        1 + left_out.unwrap_or(0)
    };
    let log = wait_for("every change to be accounted for", PATIENCE, || {
        let log = node.process().stderr();
        let lines: Vec<_> = log.lines().filter(|line| line.contains("the link is")).collect();
        Ok((lines.iter().map(changes_in).sum::<usize>() >= flaps).then(|| lines.join("\n")))
    })?;
    // A burst of 30 lines, and then one every five seconds.
    let allowed = 30 + 1 + started.elapsed().as_secs() as usize / 5;
    assert!(log.lines().count() <= allowed, "{log}");
    assert_has(log.lines().last().context("no log")?, &["INFO lan: the link is up"]);
    node.stop()
}

#[test]
fn the_journal_gets_priorities_in_place_of_time_stamps() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    for (stream, wanted) in
        [("$(stat -c %d:%i log)", "<6>stopping\n"), ("1:1", "Z  INFO stopping\n")]
    {
        let script = format!(": > log; JOURNAL_STREAM={stream} exec \"$0\" run --tap tap0 2> log");
        let mut shell = site.namespace.command("sh");
        shell.current_dir(site.path("")).env("SIXHOP_SOCKET", site.socket());
        Node::start(shell.args(["-c", &script]).arg(program()))?.end(Signal::TERM)?.success()?;
        let log = std::fs::read_to_string(site.path("log"))?;
        assert!(log.contains(wanted) && !log.contains('\x1b'), "{log}");
    }
    Ok(())
}
