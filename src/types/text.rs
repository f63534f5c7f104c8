//! Turns the bytes of a file that a person has saved into text.

use std::borrow::Cow;

#[derive(Debug, thiserror::Error)]
#[error("is not text in UTF-8, or UTF-16 with a BOM. Save it as UTF-8.")]
pub struct NotText;

/// Decodes UTF-8, or the encoding that a byte order mark names, such as the UTF-16 that PowerShell
/// writes. A NUL character is an error.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    match is_malformed || text.contains('\0') {
        true => Err(NotText),
        false => Ok(text),
    }
}
