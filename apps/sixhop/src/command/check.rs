//! `sixhop check`: validates a configuration without starting a node.

use std::path::Path;

use anyhow::Result;
use serde_json::json;
use sixhop::Config;

use crate::output::{Format, count_of, print_stderr, printable};

pub fn check(file: &Path, format: Format) -> Result<()> {
    let config = Config::from_file(file)?;
    let interfaces: Vec<_> = config.interface_names().collect();
    let routes = config.route_count();
    let warnings: Vec<_> = config.warnings().collect();
    warnings.iter().for_each(|warning| print_stderr(&format!("sixhop: warning: {warning}")));
    let mut report = json!({ "interfaces": interfaces, "routes": routes });
    if let Some(rules) = config.rule_count() {
        report["rules"] = json!(rules);
    }
    if !warnings.is_empty() {
        report["warnings"] = json!(warnings);
    }
    format.print(&report, || {
        let file = printable(&file.to_string_lossy());
        let interfaces = count_of(interfaces.len(), "interface");
        let rules = config.rule_count().map(|it| format!(", {}", count_of(it, "filter rule")));
        let rules = rules.unwrap_or_default();
        format!("{file} is valid: {interfaces}, {}{rules}\n", count_of(routes, "route"))
    })
}
