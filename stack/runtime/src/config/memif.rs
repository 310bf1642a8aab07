//! The keys of an interface whose driver is memif.

use sixhop_drivers::memif::{MAX_QUEUES, Secret, Settings, Side, SocketAddress};

use super::value::{Result, Table, Value};
use sixhop_text as text;

pub const KEYS: [&str; 5] = ["socket", "id", "side", "queues", "secret_file"];

pub fn read(table: Table) -> Result<Settings> {
    let fix = "a memif interface has no device: remove this, and give a socket";
    table.optional("device", |value| value.check(false, fix));
    let socket = socket(table.required("socket", "\"PATH\"")?)?;
    let mut settings = Settings::new(socket, 0, Side::Server);
    let sides = [("server", Side::Server), ("client", Side::Client)];
    table.set("side", &mut settings.side, |value| value.choice(&sides));
    table.set("id", &mut settings.id, |value| value.integer(0..=u32::MAX));
    table.set("secret_file", &mut settings.secret, secret);
    table.set("queues", &mut settings.queues, |value| {
        value.check(
            settings.side == Side::Client || !table.is_sound("side"),
            "the client chooses this: remove it",
        )?;
        value.integer(1..=MAX_QUEUES as u16)
    });
    Ok(settings)
}

/// Reads a path, or an abstract name with `@` before it.
fn socket(value: Value) -> Result<SocketAddress> {
    let text = value.text()?;
    let is_plain = !["", "@"].contains(&text) && !text.contains(char::is_control);
    let example = "write the path of a socket, such as \"/run/sixhop/fast.sock\", or \"@NAME\" for an abstract one";
    value.check(is_plain, example)?;
    let (length, kind, socket) = match text.strip_prefix('@') {
        Some(name) => (name.len(), "name", SocketAddress::Abstract(name.into())),
        None => {
            let path = std::path::absolute(value.path()?).map_err(|error| value.error(error))?;
            (path.as_os_str().len(), "path", SocketAddress::Path(path))
        }
    };
    let limit = SocketAddress::MAX_LENGTH;
    value.check(
        length <= limit,
        format_args!("{socket} is over {limit} bytes long: choose a shorter {kind}"),
    )?;
    Ok(socket)
}

/// Reads the secret, which is the file's only non-blank line. No error message quotes it.
fn secret(value: Value) -> Result<Secret> {
    let (file, name) = value.file()?;
    let text = text::read(file, &name, 64 << 10).map_err(|error| value.error(error))?;
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let line = lines.next().filter(|_| lines.next().is_none());
    line.and_then(Secret::new).ok_or_else(|| {
        value.error(format_args!("{name} must hold one line of 1 to {} bytes", Secret::MAX_LENGTH))
    })
}
