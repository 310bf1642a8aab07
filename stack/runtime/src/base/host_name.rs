//! The syntax of host names, for the configuration reader and the resolver.

/// Returns whether `name`, without a final dot, is a valid host name. Such a name is safe to print.
pub fn is_host_name(name: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    name.len() <= 253 && name.split('.').all(is_label)
}
