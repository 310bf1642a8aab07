//! The keys of an interface whose driver is memif.

use sixhop_drivers::memif::{MOST_QUEUES, Secret, Settings, Side};

use super::value::{Result, Table, Value};
use sixhop_text as text;

pub const KEYS: [&str; 5] = ["socket", "id", "side", "queues", "secret_file"];

/// `sun_path`, less the final NUL.
const LONGEST_PATH: usize = 107;

/// `earlier` are the memif interfaces before this one.
pub fn read(table: Table, earlier: &[Settings]) -> Result<Settings> {
    let fix = "a memif interface has no device: remove this, and give a socket";
    table.optional("device", |value| value.check(false, fix))?;
    let value = table.required("socket", "\"PATH\"")?;
    let is_plain = !value.text()?.is_empty() && !value.text()?.contains(char::is_control);
    value.check(is_plain, "write the path of a socket, such as \"/run/sixhop/fast.sock\"")?;
    let socket = std::path::absolute(value.path()?).map_err(|error| value.error(error))?;
    value.check(
        socket.as_os_str().len() <= LONGEST_PATH,
        format_args!(
            "{} is over {LONGEST_PATH} bytes long: choose a shorter path",
            socket.display()
        ),
    )?;
    let mut settings = Settings::new(socket, 0, Side::Server);
    let sides = [("server", Side::Server), ("client", Side::Client)];
    table.set("side", &mut settings.side, |value| value.choice(&sides))?;
    table.set("id", &mut settings.id, |value| value.integer(0..=u32::MAX))?;
    table.set("secret_file", &mut settings.secret, secret)?;
    table.set("queues", &mut settings.queues, |value| {
        value.check(settings.side == Side::Client, "the client chooses this: remove it")?;
        value.integer(1..=MOST_QUEUES as u16)
    })?;
    let Settings { socket, id, side, .. } = &settings;
    table.place_of("id").check(
        !earlier.iter().any(|it| (&it.socket, &it.id, &it.side) == (socket, id, side)),
        format_args!("another interface has the id {id} on this socket: give each its own"),
    )?;
    Ok(settings)
}

/// The only line that is not blank. No message repeats it.
fn secret(value: Value) -> Result<Secret> {
    let (file, name) = value.file()?;
    let text = text::read(file, &name, 64 << 10).map_err(|error| value.error(error))?;
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let line = lines.next().filter(|_| lines.next().is_none());
    line.and_then(Secret::new).ok_or_else(|| {
        value.error(format_args!("{name} must hold one line of 1 to {} bytes", Secret::LONGEST))
    })
}
