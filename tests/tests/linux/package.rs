//! The Debian package, made from the program under test: installed, used and purged.

use std::path::{Path, PathBuf};

use anyhow::Result;
use sixhop_netns::{Namespace, Need, Output, PATIENCE, Process, command, output, require};
use sixhop_tests::linux::{assert_has, program};
use tempfile::TempDir;

use crate::skip_unless;

const TOOLS: [&str; 6] = ["dpkg-shlibdeps", "nsenter", "ping", "strip", "systemd-analyze", "man"];

/// An overlay of this system in which /etc, /usr, /var and /run can be changed. The changes vanish
/// when it is dropped.
struct Overlay {
    holder: Process,
    _layers: TempDir,
}

impl Overlay {
    fn new() -> Result<Self> {
        let script = r#"mount -t tmpfs none "$1"; mount -t tmpfs none /run; cd "$1"
            for it in etc usr var; do
                mkdir $it $it.work
                mount -t overlay -o "lowerdir=/$it,upperdir=$it,workdir=$it.work" none /$it
            done
            rm -f /etc/dpkg/dpkg.cfg.d/* # A container's image may leave man pages out.
            echo mounted; exec sleep 600"#;
        let (layers, mut unshare) = (TempDir::new()?, Namespace::new()?.command("unshare"));
        unshare.args(["--mount", "sh", "-ec", script, "sh"]);
        let mut holder = Process::spawn(unshare.arg(layers.path()))?;
        holder.wait_for_line("mounted", PATIENCE)?;
        Ok(Self { holder, _layers: layers })
    }

    /// Runs a shell command in the root directory.
    fn try_run(&self, line: &str) -> Result<Output> {
        let mut nsenter = command("nsenter");
        nsenter.args(["--mount", "--net", "--target", &self.holder.id().to_string()]);
        nsenter.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        output(nsenter.args(["bash", "-ec", line]), 3 * PATIENCE)
    }

    fn run(&self, line: &str) -> Result<String> {
        self.try_run(line)?.success()
    }
}

fn build_package(directory: &Path) -> Result<PathBuf> {
    let mut build = command(concat!(env!("CARGO_MANIFEST_DIR"), "/../apps/packaging/build-deb"));
    build.env("CARGO", env!("CARGO")).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    Ok(output(build.arg(program()).arg(directory), 3 * PATIENCE)?.success()?.trim().into())
}

#[test]
fn the_package_works_from_installation_to_purge() -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Tap]) && require(&TOOLS.map(Need::Program)));
    let (directory, system) = (TempDir::new()?, Overlay::new()?);
    let package = build_package(directory.path())?;
    // The host may already have sixhop installed.
    system.run("dpkg --no-triggers --purge sixhop")?;
    system.run(&format!("dpkg --no-triggers --install '{}'", package.display()))?;

    assert_eq!(system.try_run("systemctl is-enabled sixhop")?.stdout, "disabled\n");
    assert_eq!(system.run("ip -brief link")?.lines().count(), 1);
    assert_has(&system.run("getent passwd sixhop")?, &["nologin"]);
    let about = system.run("dpkg --verify sixhop; dpkg --status sixhop")?;
    assert_has(&about, &["Conffiles: /etc/sixhop/sixhop.toml", "Depends: libc6", "iproute2"]);

    let verified = system.try_run("systemd-analyze verify sixhop.service")?;
    assert!(verified.status.success() && !verified.stderr.contains("sixhop"), "{verified}");
    system.run("systemd-analyze security --offline=true --threshold=30 sixhop.service")?;

    assert_has(&system.run("man sixhop")?, &["sixhop-route(1)", "EXIT STATUS"]);
    assert_has(&system.run("man sixhop-route-get")?, &["longest prefix match", "--json"]);
    let complete = ". /usr/share/bash-completion/completions/sixhop
        COMP_WORDS=(sixhop route lo) COMP_CWORD=2; _sixhop sixhop lo route; echo ${COMPREPLY[*]}";
    assert_eq!(system.run(complete)?, "load\n");

    let check = "sixhop check --json /etc/sixhop/sixhop.toml";
    assert_has(&system.run(check)?, &[r#""interfaces": [ "sixhop0" ]"#]);
    system.run("cd /etc/sixhop; touch routes; sed -i -E 's/^#([^ ])/\\1/' sixhop.toml")?;
    assert_has(&system.run(check)?, &[r#""sixhop0", "lan", "wan""#]);

    assert_has(&system.run("sixhop demo")?, &["veth, AF_XDP", "nothing is left behind"]);

    system.run("systemctl enable sixhop; dpkg --no-triggers --remove sixhop")?;
    system.run("test ! -e /usr/bin/sixhop; grep ^role /etc/sixhop/sixhop.toml")?;
    system.run("mkdir -p /var/lib/sixhop; touch /var/lib/sixhop/sixhop-state.json")?;
    system.run("rm /etc/sixhop/routes; dpkg --no-triggers --purge sixhop")?;
    assert_eq!(system.run("find /etc /usr/share/doc -name '*sixhop*'")?, "");
    system.run("test ! -e /var/lib/sixhop")?;
    Ok(())
}
