//! Puts the rules and presets of a configuration into force.

use std::sync::Arc;

use sixhop_filter::Filter;
use sixhop_proto::{FilterInterface, Stack, config::InterfaceId};

use crate::{
    base::Error,
    config::{Config, filter},
};

/// Takes the rules out of `config` and compiles them. If they equal those that are `in_force`, it
/// returns those, so that their counters and limits continue.
pub(super) fn compile(
    config: &mut Config,
    in_force: Option<&Arc<Filter>>,
    workers: usize,
) -> Result<Option<Arc<Filter>>, Error> {
    let Some(rules) = config.filter.take() else { return Ok(None) };
    if let Some(same) = in_force.filter(|it| *it.rule_set() == *rules) {
        return Ok(Some(same.clone()));
    }
    let compiled = Filter::compile(Arc::unwrap_or_clone(rules), workers);
    Ok(Some(Arc::new(compiled.map_err(filter::input_error)?)))
}

/// Sets `rules` and the presets of `config`, whose interfaces have or will get `ids`.
pub(super) fn apply(
    stack: &Stack,
    rules: Option<Arc<Filter>>,
    config: &Config,
    ids: &[InterfaceId],
) {
    let interfaces = config.stack.interfaces.iter().zip(&config.devices).zip(ids);
    let interfaces = interfaces.map(|((config, device), &id)| FilterInterface {
        id,
        config,
        device: filter::device_name(config, device),
    });
    stack.set_filter(rules, &interfaces.collect::<Vec<_>>());
}

/// Describes the change from the rules `old` to `new`, if there is one.
pub(super) fn change(old: Option<&Arc<Filter>>, new: Option<&Arc<Filter>>) -> Option<&'static str> {
    match (old, new) {
        (None, Some(_)) => Some("filter: rules added"),
        (Some(_), None) => Some("filter: rules removed"),
        (Some(old), Some(new)) if !Arc::ptr_eq(old, new) => Some("filter: rules replaced"),
        _ => None,
    }
}
