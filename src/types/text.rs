//! Turns the bytes of a file that a person has saved into text.

use std::borrow::Cow;

#[derive(Debug, thiserror::Error)]
#[error("is not text in UTF-8, or UTF-16 with a BOM. Save it as UTF-8.")]
pub struct NotText;

/// Reads UTF-8, or the encoding that a byte order mark names, such as the UTF-16 that PowerShell
/// writes.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    match decode(bytes)? {
        (text, false) => Ok(text),
        (_, true) => Err(NotText),
    }
}

/// As [`decode_text`], but replaces malformed bytes. For PEM files, whose comments may be in any
/// encoding and whose content is checked by their own parser.
pub fn decode_text_lossy(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    decode(bytes).map(|(text, _)| text)
}

/// Also says whether any bytes were malformed. A NUL character is rejected, since it would otherwise
/// surface later as a syntax error that does not name the encoding.
fn decode(bytes: &[u8]) -> Result<(Cow<'_, str>, bool), NotText> {
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    match text.contains('\0') {
        true => Err(NotText),
        false => Ok((text, is_malformed)),
    }
}
