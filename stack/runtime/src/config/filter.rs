//! `[filter]`, and the filter presets of an interface.

use std::sync::Arc;

use sixhop_filter::model::RuleSet;
use sixhop_proto::config::{Inbound, InterfaceConfig, ReversePath};
use sixhop_text::InputError;

use super::{
    DeviceConfig, Driver,
    value::{Result, Section, Table, Value},
};

pub const FILTER: Section = Section { title: "[filter]", keys: &["file"] };

/// Reads `inbound` and `reverse_path`. A key that is absent keeps the value in `config`.
pub fn presets(table: Table, config: &mut InterfaceConfig) {
    table.set("inbound", &mut config.inbound, |value| value.choice(&Inbound::NAMES));
    table.set("reverse_path", &mut config.reverse_path, |it| it.choice(&ReversePath::NAMES));
}

/// Reads `[filter]` and the rule file that it names.
pub fn read(value: Value) -> Result<Arc<RuleSet>> {
    let table = value.table(&FILTER)?;
    table.read_required("file", "\"nftables.conf\"", |file| {
        // A file that cannot be opened is reported with this key's line.
        file.file()?;
        checked(sixhop_nft::read_file(&file.path()?)?.rules)
    })
}

/// Returns `rules`, unless they cannot be compiled.
pub fn checked(rules: RuleSet) -> Result<Arc<RuleSet>> {
    sixhop_filter::validate(&rules).map_err(input_error)?;
    Ok(Arc::new(rules))
}

/// Converts an error of the rule compiler, which has a file and a line.
pub fn input_error(error: sixhop_filter::CompileError) -> InputError {
    InputError::at(&error.location.file, error.location.line as usize, &error.problem.to_string())
}

/// Returns the name by which rules match an interface besides its own. That is the name which the
/// kernel has for its link: the device's, or `DEVICE.VLAN`.
pub fn device_name(interface: &InterfaceConfig, device: &DeviceConfig) -> Option<String> {
    (device.driver != Driver::Memif).then(|| match interface.vlan {
        Some(vlan) => format!("{}.{vlan}", device.device),
        None => device.device.clone(),
    })
}
