//! Converts one `interface` block: its device, and the header fields of its advertisements.

use sixhop_text::quoted;

use crate::{
    ImportError, error_at,
    options::Options,
    output::{Output, list},
    parse::{Setting, Value},
    timing::Timing,
    warnings::Warnings,
};

/// `IFNAMSIZ`, less the final NUL.
const MAX_DEVICE_NAME: usize = 15;

pub fn convert(
    interface: &Setting,
    output: &mut Output,
    warnings: &mut Warnings,
) -> Result<(), ImportError> {
    let path = format!("interface.{}", key_of(interface, warnings)?);
    let advertises = interface.is_on("AdvSendAdvert");
    let timing = Timing::of(interface);
    match timing.check(interface) {
        Err(error_at) if advertises => return Err(error_at),
        Err(error_at) => warnings.warn(error_at.line, error_at.problem),
        Ok(()) => {}
    }
    warnings.warn_of_lacking(interface);
    let options = Options::of(interface, warnings)?;

    output.table(&path);
    output.text("driver", "xdp");
    output.comment("radvd's file does not hold the router's own addresses. Add them here:");
    output.comment(format_args!("addresses = {}", list(&options.likely_addresses())));

    if !advertises {
        let line = interface.line_of("AdvSendAdvert");
        warnings.warn(line, "AdvSendAdvert is not on: this interface's settings are only comments");
    }
    output.is_disabled = !advertises;
    let hop_limit = hop_limit(interface, warnings);
    own_variables(interface, hop_limit, output);
    let path = format!("{path}.advertise");
    output.table(&path);
    timing.write(interface, output, warnings);
    output.preference(interface.word("AdvDefaultPreference"));
    if interface.number("AdvDefaultLifetime") == Some(0)
        && interface.word("AdvDefaultPreference").is_some_and(|level| level != "medium")
    {
        let what = "AdvDefaultPreference is sent as medium while the router's lifetime is 0";
        warnings.warn(interface.line_of("AdvDefaultPreference"), what);
    }
    output.value("mtu", interface.number("AdvLinkMTU").unwrap_or(0));
    output.unless(64, "hop_limit", hop_limit);
    for (key, name) in
        [("reachable_time", "AdvReachableTime"), ("retrans_timer", "AdvRetransTimer")]
    {
        if let Some(millis) = interface.number(name).filter(|millis| *millis != 0) {
            output.millis(key, millis.into());
        }
    }
    for (ours, key, name) in [
        (false, "managed", "AdvManagedFlag"),
        (false, "other_config", "AdvOtherConfigFlag"),
        (true, "link_layer_address", "AdvSourceLLAddress"),
        (true, "unicast_answers", "AdvRASolicitedUnicast"),
        (false, "unicast_only", "UnicastOnly"),
    ] {
        output.unless(ours, key, interface.switch(name));
    }
    options.write(&path, output);
    output.is_disabled = false;
    Ok(())
}

/// Returns the interface's name as a TOML key.
fn key_of(interface: &Setting, warnings: &mut Warnings) -> Result<String, ImportError> {
    let name = if let Value::Name(name) = interface.value { name } else { "" };
    let is_bare = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    if name.len() > MAX_DEVICE_NAME
        || [".", ".."].contains(&name)
        || !name.chars().all(|c| is_bare(c) || ".@+".contains(c))
    {
        let wanted = format!("1 to {MAX_DEVICE_NAME} letters, digits or any of -_.@+");
        return error_at(
            interface.line,
            format!("name a device with {wanted}, not {}", quoted(name)),
        );
    }
    if name == "lo" {
        warnings.warn(interface.line, "lo is no Ethernet device, so sixhop cannot run on it");
    }
    Ok(if name.chars().all(is_bare) { name.into() } else { format!("\"{name}\"") })
}

fn hop_limit(interface: &Setting, warnings: &mut Warnings) -> Option<u8> {
    let given = interface.number("AdvCurHopLimit")?;
    let sent = given as u8;
    if given > 255 {
        let what = format!("AdvCurHopLimit {given} is over 255, and radvd sends it as {sent}");
        warnings.warn(interface.line_of("AdvCurHopLimit"), what);
    }
    Some(sent)
}

/// Writes the three settings that radvd also applies to the router's own kernel, if they are within
/// the valid range.
fn own_variables(interface: &Setting, hop_limit: Option<u8>, output: &mut Output) {
    output.unless(64, "nd.hop_limit", hop_limit.filter(|limit| *limit >= 2));
    for (key, name, least) in [
        ("nd.base_reachable_time", "AdvReachableTime", 100),
        ("nd.retrans_timer", "AdvRetransTimer", 10),
    ] {
        if let Some(millis) = interface.number(name).filter(|it| (least..=3_600_000).contains(it)) {
            output.millis(key, millis.into());
        }
    }
}
