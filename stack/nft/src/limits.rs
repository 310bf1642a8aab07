//! The bounds on a rule file. Each covers the main file together with the files that it includes.

/// The text, after decompression. A file counts each time that it is included.
pub const TEXT_BYTES: u64 = 64 << 20;

/// The words and punctuation marks. The value of a variable counts each time that it is used.
pub const TOKENS: usize = 5_000_000;

/// The depth of braces, and of parentheses.
pub const NESTING: usize = 32;

/// The depth of includes, which is also that of nft.
pub const INCLUDE_DEPTH: usize = 16;

/// The number of includes of files.
pub const INCLUDED_FILES: usize = 4096;

/// The length of a word or of a quoted string.
pub const WORD_BYTES: usize = 1024;

/// The fields of a concatenation, which is also the limit of Linux.
pub const CONCATENATED_FIELDS: usize = 16;
