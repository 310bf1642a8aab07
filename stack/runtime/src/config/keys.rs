//! Reads the files that hold secrets. No error message quotes their content.

use sixhop_proto::config::{AuthenticationConfig, Key, Secret};

use super::value::{Result, Section, Value};
use sixhop_text::{self as text, InputError, Lines};

pub const AUTHENTICATION: Section =
    Section { title: "[interface.NAME.authentication]", keys: &["key_file", "required"] };

const MAX_FILE: u64 = 64 << 10;
const MAX_KEYS: usize = 16;
/// Lower SPI values are reserved (RFC 4302 §2.4).
const FIRST_SPI: u32 = 256;
/// RFC 4868 §2.1.1.
const KEY_BYTES: usize = 32;
/// RFC 7217 §5.
const MIN_SECRET_BYTES: usize = 16;

/// Reads the content of `secret_file`.
pub fn secret(value: Value) -> Result<Secret> {
    let (file, name) = value.file()?;
    let bytes = text::read_bytes(file, &name, MAX_FILE).map_err(|error| value.error(error))?;
    value.check(
        bytes.len() >= MIN_SECRET_BYTES,
        format_args!(
            "{name} holds fewer than {MIN_SECRET_BYTES} bytes: fill it from `head -c 32 /dev/urandom`"
        ),
    )?;
    Ok(Secret(bytes))
}

pub fn authentication(value: Value) -> Result<AuthenticationConfig> {
    let table = value.table(&AUTHENTICATION)?;
    Ok(AuthenticationConfig {
        required: table.optional("required", Value::boolean).unwrap_or(false),
        keys: keys(table.required("key_file", "\"PATH\"")?)?,
    })
}

fn keys(value: Value) -> Result<Vec<Key>> {
    let (file, name) = value.file()?;
    let mut lines = Lines::new(file, &name, MAX_FILE)?;
    let mut keys = Vec::new();
    while let Some((number, line)) = lines.next()? {
        let words: Vec<_> = text::without_comment(&line).split_whitespace().collect();
        if !words.is_empty() {
            let key = key(&words, &keys).map_err(|why| InputError::at(&name, number, &why))?;
            keys.push(key);
        }
    }
    value.check(!keys.is_empty(), format_args!("{name} holds no key: add a line SPI KEY"))?;
    Ok(keys)
}

fn key(words: &[&str], earlier: &[Key]) -> std::result::Result<Key, String> {
    let [spi, secret] = words else {
        return Err("a line holds two words: write SPI KEY".into());
    };
    let spi = after_0x(spi).map_or_else(|| spi.parse(), |hex| u32::from_str_radix(hex, 16));
    let spi = spi.ok().filter(|&spi| spi >= FIRST_SPI).ok_or_else(|| {
        format!("the SPI is not valid: write a number from {FIRST_SPI} to {}", u32::MAX)
    })?;
    let digits = after_0x(secret).unwrap_or(secret).chars().map(|digit| digit.to_digit(16));
    let digits = digits.collect::<Option<Vec<_>>>().filter(|digits| digits.len() == 2 * KEY_BYTES);
    let digits =
        digits.ok_or("the key is not 64 hex digits: make one with `openssl rand -hex 32`")?;
    if earlier.iter().any(|key| key.spi == spi) {
        return Err("an earlier key has this SPI: give each its own".into());
    }
    if earlier.len() == MAX_KEYS {
        return Err(format!("there are more than {MAX_KEYS} keys: remove some"));
    }
    let bytes = digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8);
    Ok(Key { spi, secret: Secret(bytes.collect()) })
}

fn after_0x(word: &str) -> Option<&str> {
    word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"))
}
