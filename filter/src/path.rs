//! Path prefixes that no spelling escapes.
//!
//! Envoy has already merged slashes and resolved dot segments, but applications disagree about what is left: some
//! take `%2F` or `\` for a slash, and some drop `;parameters`. So a path has two readings. A rule that grants
//! something must hold under both, and a rule that restricts applies under either.

use std::borrow::Cow;

pub struct Path<'a> {
    /// Escapes are decoded, but an escaped slash is still not a separator.
    literal: Cow<'a, [u8]>,
    /// Everything that some server takes for structure is taken so.
    liberal: Cow<'a, [u8]>,
}

impl<'a> Path<'a> {
    /// Reads a request target; its query is ignored.
    pub fn new(target: &'a [u8]) -> Self {
        let (path, _) = split_query(target);
        if !path.iter().any(|byte| matches!(byte, b'%' | b';' | b'\\')) {
            return Self { literal: path.into(), liberal: path.into() };
        }
        Self { literal: decode(path, |byte| byte != b'/').into(), liberal: resolve(&decode(path, |_| true)).into() }
    }

    pub fn surely_under(&self, prefix: &str) -> bool {
        strip_prefix(&self.literal, prefix).is_some() && strip_prefix(&self.liberal, prefix).is_some()
    }

    pub fn possibly_under(&self, prefix: &str) -> bool {
        strip_prefix(&self.literal, prefix).is_some() || strip_prefix(&self.liberal, prefix).is_some()
    }
}

/// The path, and the rest from the `?` on.
pub fn split_query(target: &[u8]) -> (&[u8], &[u8]) {
    target.split_at(target.iter().position(|&byte| byte == b'?').unwrap_or(target.len()))
}

/// What follows `prefix`, if it covers whole segments. The root covers every target, even `*`.
fn strip_prefix<'a>(path: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let prefix = prefix.trim_end_matches('/');
    path.strip_prefix(prefix.as_bytes()).filter(|rest| prefix.is_empty() || matches!(rest.first(), None | Some(b'/')))
}

/// Decodes the percent-escapes of the bytes that `wanted` accepts.
pub fn decode(text: &[u8], wanted: impl Fn(u8) -> bool) -> Vec<u8> {
    let digit = |byte: u8| char::from(byte).to_digit(16).and_then(|value| u8::try_from(value).ok());
    let mut decoded = Vec::with_capacity(text.len());
    let mut rest = text;
    while let [first, tail @ ..] = rest {
        if let (b'%', [high, low, after @ ..]) = (first, tail)
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
            && wanted(high * 16 + low)
        {
            decoded.push(high * 16 + low);
            rest = after;
        } else {
            decoded.push(*first);
            rest = tail;
        }
    }
    decoded
}

fn resolve(path: &[u8]) -> Vec<u8> {
    let mut segments: Vec<&[u8]> = vec![b""];
    for segment in path.split(|byte| matches!(byte, b'/' | b'\\')) {
        match segment.split(|&byte| byte == b';').next().unwrap_or_default() {
            b"" | b"." => {}
            b".." => segments.truncate((segments.len() - 1).max(1)),
            name => segments.push(name),
        }
    }
    segments.join(&b'/')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_prefix_covers_whole_segments() {
        for (target, expected) in [("/v1", true), ("/v1/x", true), ("/v1?x", true), ("/v10", false), ("/", false)] {
            assert_eq!(Path::new(target.as_bytes()).surely_under("/v1"), expected, "{target}");
            assert_eq!(Path::new(target.as_bytes()).possibly_under("/v1/"), expected, "{target}");
        }
    }

    #[test]
    fn an_ambiguous_path_gets_no_grant_and_every_restriction() {
        for target in ["/public/..%2Fadmin", "/public/..;/admin", "/public/%2e%2e%5cadmin", "/admin%2Fx", "/admin;x"] {
            let path = Path::new(target.as_bytes());
            assert!(!path.surely_under("/public") && !path.surely_under("/admin"), "{target}");
            assert!(path.possibly_under("/admin"), "{target}");
        }
    }

    #[test]
    fn an_escaped_slash_below_the_prefix_is_harmless() {
        assert!(Path::new(b"/files/a%2Fb").surely_under("/files"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn escaping_letters_changes_nothing(escaped in any::<[bool; 5]>()) {
            let spell = |(byte, escaped): (u8, bool)| if escaped { format!("%{byte:02x}") } else { char::from(byte).into() };
            let target = format!("/{}/x", "admin".bytes().zip(escaped).map(spell).collect::<String>());
            prop_assert!(Path::new(target.as_bytes()).surely_under("/admin"));
        }

        #[test]
        fn the_root_covers_any_target(target in any::<Vec<u8>>()) {
            prop_assert!(Path::new(&target).surely_under("/"));
        }
    }
}
