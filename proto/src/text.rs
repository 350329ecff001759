//! Text as people save it, and text from others made safe to show.

use std::fmt::{self, Write};

use zeroize::Zeroizing;

/// Something typed or pasted is not what it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a valid {what}: {reason}")]
pub struct ParseError {
    what: &'static str,
    reason: String,
}

impl ParseError {
    #[doc(hidden)]
    pub fn new(what: &'static str, reason: impl Into<String>) -> Self {
        Self { what, reason: reason.into() }
    }
}

/// Decodes a saved file: UTF-8 or UTF-16, with or without a byte-order mark, any line ending.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>, ParseError> {
    use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
    // Our files start with ASCII, so a zero in the first two bytes can only mean UTF-16.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .map(|text| Zeroizing::new(text.into_owned()))
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| ParseError::new("text file", "save it as UTF-8 or UTF-16"))?;
    let unix = Zeroizing::new(text.replace("\r\n", "\n"));
    Ok(Zeroizing::new(unix.replace('\r', "\n")))
}

/// Like [`decode`], for TOML. It forgives what cannot change a value: a comment in a legacy code
/// page, and a no-break space outside quotes, as a copy from a web page has.
pub fn decode_settings(bytes: &[u8]) -> Result<String, ParseError> {
    let (text, failure) = match decode(bytes) {
        Ok(text) => (text.to_string(), None),
        Err(error) => (decode(String::from_utf8_lossy(bytes).as_bytes())?.to_string(), Some(error)),
    };
    let (mut tidied, mut quote, mut is_comment, mut is_escaped) =
        (String::new(), None, false, false);
    for c in text.chars() {
        let was_escaped = std::mem::take(&mut is_escaped);
        match (c, &failure) {
            ('\n', _) => (quote, is_comment) = (None, false),
            _ if is_comment => {}
            (char::REPLACEMENT_CHARACTER, Some(failure)) => return Err(failure.clone()),
            _ if was_escaped => {}
            ('\\', _) => is_escaped = quote == Some('"'),
            ('#', _) => is_comment = quote.is_none(),
            ('"' | '\'', _) if quote.is_none_or(|open| open == c) => quote = quote.xor(Some(c)),
            _ => {}
        }
        tidied.push(if c == '\u{a0}' && quote.is_none() { ' ' } else { c });
    }
    Ok(tidied)
}

/// Whether `c` is a blank or one of the invisible marks that editors and chat programs add.
pub(crate) fn is_filler(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{1a}')
}

/// Shows text with control and direction-changing characters escaped, so that it cannot drive a
/// terminal or forge a line of output.
#[derive(Clone, Copy, Debug)]
pub struct Inert<'a>(pub &'a str);

impl Inert<'_> {
    pub fn must_escape(c: char) -> bool {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}')
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    }
}

impl fmt::Display for Inert<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match Self::must_escape(c) {
            true => write!(f, "{}", c.escape_default()),
            false => f.write_char(c),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn saved_text_decodes_to_the_same_string() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            "a ä\n".as_bytes().to_vec(),
            "\u{feff}a ä\r\n".as_bytes().to_vec(),
            utf16("\u{feff}a ä\r\n", u16::to_le_bytes),
            utf16("\u{feff}a ä\r", u16::to_be_bytes),
            utf16("a ä\n", u16::to_le_bytes),
            utf16("a ä\n", u16::to_be_bytes),
        ] {
            assert_eq!(*decode(&bytes).unwrap(), "a ä\n");
        }
        assert!(decode(b"caf\xe9").is_err());
    }

    #[test]
    fn escapes_are_shown_not_run() {
        let shown = Inert("é\x1b[2J\n\u{202e}\u{9b}").to_string();
        assert_eq!(shown, r"é\u{1b}[2J\n\u{202e}\u{9b}");
    }

    #[test]
    fn settings_are_forgiven_only_what_changes_no_value() {
        assert_eq!(decode_settings(b"a = 'x' # caf\xe9\r\n").unwrap(), "a = 'x' # caf\u{fffd}\n");
        assert_eq!(decode_settings("a\u{a0}= '\u{a0}'".as_bytes()).unwrap(), "a = '\u{a0}'");
        for in_a_value in
            [&b"a = 'caf\xe9'"[..], b"a = '#\xe9'", b"a = \"\\\"#\xe9\"", b"#\na\xe9 = 1"]
        {
            assert!(decode_settings(in_a_value).is_err());
        }
    }
}
