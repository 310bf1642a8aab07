//! `[filter]`, and the filter presets of an interface.

use sixhop_proto::config::{Inbound, InterfaceConfig, ReversePath};

use super::value::Table;

/// Reads `inbound` and `reverse_path`. A key that is absent keeps the value in `config`.
pub fn presets(table: Table, config: &mut InterfaceConfig) {
    let inbound = [("all", Inbound::All), ("established", Inbound::Established)];
    table.set("inbound", &mut config.inbound, |value| value.choice(&inbound));
    let checks =
        [("off", ReversePath::Off), ("loose", ReversePath::Loose), ("strict", ReversePath::Strict)];
    table.set("reverse_path", &mut config.reverse_path, |value| value.choice(&checks));
}
