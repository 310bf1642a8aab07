//! The domain names of a search list (RFC 3646 §4, RFC 8415 §10).

/// The longest name as text (RFC 1035 §2.3.4).
const LONGEST_NAME: usize = 253;
const LONGEST_LABEL: usize = 63;

/// Returns the names in `data`, up to the first one that is truncated or compressed. A name is
/// skipped if it has a character other than a letter, a digit, `-` and `_`.
pub(super) fn parse(mut data: &[u8]) -> Vec<String> {
    let (mut names, mut labels) = (Vec::new(), Vec::<&[u8]>::new());
    while let Some((&length, rest)) = data.split_first()
        && usize::from(length) <= LONGEST_LABEL
        && let Some((label, rest)) = rest.split_at_checked(length.into())
    {
        data = rest;
        if !label.is_empty() {
            labels.push(label);
            continue;
        }
        let name = String::from_utf8(labels.join(&b'.')).unwrap_or_default();
        if labels.drain(..).all(is_plain_label) && is_plain_name(&name) {
            names.push(name);
        }
    }
    names
}

/// Appends `name`, whose labels must have at most 63 bytes.
pub(super) fn emit(name: &str, out: &mut Vec<u8>) {
    for label in name.split('.').filter(|label| !label.is_empty()) {
        out.push(label.len() as u8);
        out.extend(label.bytes());
    }
    out.push(0);
}

/// Returns whether `name` is a domain name of only letters, digits, hyphens and underscores.
pub fn is_plain_name(name: &str) -> bool {
    name.len() <= LONGEST_NAME && name.split('.').map(str::as_bytes).all(is_plain_label)
}

fn is_plain_label(label: &[u8]) -> bool {
    (1..=LONGEST_LABEL).contains(&label.len())
        && label.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
}
