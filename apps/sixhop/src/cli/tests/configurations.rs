//! Checks that every configuration in the manual is valid.

use std::fs;
use std::path::Path;

use anyhow::Result;
use sixhop::Config;

use super::code_in_the_manual;

/// Reads an example in its own directory, with a stub for each file that it names. An example
/// without an interface is given one.
fn check(example: &str) -> Result<()> {
    let directory = tempfile::tempdir()?;
    let mut text = example.to_owned();
    let mut table: toml::Table = example.parse()?;
    if !table.contains_key("interface") {
        text += "\n[interface.lan]\ndriver = 'tap'\n";
        table = text.parse()?;
    }
    for (key, value) in &mut table {
        stand_in_for_files(key, value, directory.path())?;
    }
    Config::from_toml(&table.to_string())?;
    Ok(())
}

fn stand_in_for_files(key: &str, value: &mut toml::Value, directory: &Path) -> Result<()> {
    let content = match (key, &mut *value) {
        (_, toml::Value::Table(table)) => {
            return table
                .iter_mut()
                .try_for_each(|(key, it)| stand_in_for_files(key, it, directory));
        }
        (_, toml::Value::Array(list)) => {
            return list.iter_mut().try_for_each(|it| stand_in_for_files(key, it, directory));
        }
        ("route_files", toml::Value::String(_)) => String::new(),
        ("file", toml::Value::String(_)) => "flush ruleset".into(),
        ("key_file", toml::Value::String(_)) => format!("256 {}", "5a".repeat(32)),
        ("secret_file", toml::Value::String(_)) => "sixteen bytes long".into(),
        _ => return Ok(()),
    };
    let path = directory.join(fs::read_dir(directory)?.count().to_string());
    fs::write(&path, content)?;
    *value = path.display().to_string().into();
    Ok(())
}

#[test]
fn every_configuration_in_the_manual_is_valid() {
    let mut examples = code_in_the_manual();
    examples.retain(|it| it.language.as_deref() == Some("toml"));
    // These are parts of a Cargo.toml.
    examples.retain(|it| !it.text.contains("[dependencies]"));
    assert!(examples.len() > 5);
    let faults =
        examples.iter().filter_map(|it| Some(format!("{}: {}", it.place, check(&it.text).err()?)));
    let faults = Vec::from_iter(faults);
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_part_of_a_file_is_checked_too() {
    check("route_files = ['/etc/sixhop/routes']\n[limits]\nneighbors = 100").unwrap();
    assert!(check("[limits]\nneighbours = 100").is_err());
}
