//! Reads YAML documents, and finds the line of a field in them.

use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::Spanned;

#[derive(Clone, Debug, PartialEq)]
pub struct Document {
    /// Without the members that are `null`, as the API server stores it.
    pub value: Value,
    text: String,
    first_line: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SyntaxError {
    pub line: u64,
    pub message: String,
}

/// Each document is parsed alone, so that a mistake in one does not hide the others. Empty ones are left out.
pub fn documents(text: &str) -> Vec<Result<Document, SyntaxError>> {
    let mut pieces = vec![(1, String::new())];
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').split_inclusive('\n')) {
        // YAML forbids this marker inside a document, even in a block of text.
        if line.strip_prefix("---").is_some_and(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace)) {
            pieces.push((number, String::new()));
        }
        if let Some((_, piece)) = pieces.last_mut() {
            piece.push_str(line);
        }
    }
    let parsed = pieces.into_iter().map(|(first_line, text)| parse(first_line, text));
    parsed.filter(|result| !result.as_ref().is_ok_and(|document| document.value.is_null())).collect()
}

fn parse(first_line: u64, text: String) -> Result<Document, SyntaxError> {
    match serde_saphyr::from_str::<Value>(&text) {
        Ok(mut value) => {
            drop_nulls(&mut value);
            Ok(Document { value, text, first_line })
        }
        Err(error) => {
            let message = error.without_snippet().to_string();
            // The position in the message counts from the document's start, not the file's.
            let message = message.split(" at line ").next().unwrap_or_default().to_owned();
            Err(SyntaxError {
                line: first_line + error.location().map_or(0, |at| at.line().saturating_sub(1)),
                message,
            })
        }
    }
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(members) => {
            members.retain(|_, member| !member.is_null());
            members.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

impl Document {
    /// The line of a field such as `spec.ports[0].name`, or of the nearest one around it that is there.
    pub fn line(&self, field: &str) -> u64 {
        let Ok(root) = serde_saphyr::from_str::<Outline>(&self.text) else { return self.first_line };
        let (mut node, mut line) = (&root, root.0.first().map_or(1, |(_, line, _)| *line));
        for step in field.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let Some((_, found, child)) = node.0.iter().find(|(name, ..)| name == step) else { break };
            (node, line) = (child, *found);
        }
        self.first_line + line.saturating_sub(1)
    }
}

/// The members or items of a node, each with its name or index and its line.
#[derive(Default)]
struct Outline(Vec<(String, u64, Outline)>);

impl<'de> Deserialize<'de> for Outline {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! scalars {
    ($($method:ident($($type:ty)?))*) => {$(
        fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for Outline {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any YAML")
    }

    scalars! { visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str) visit_unit() visit_none() }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element::<Spanned<Self>>()? {
            self.0.push((self.0.len().to_string(), item.referenced.line(), item.value));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = members.next_entry::<Spanned<String>, Self>()? {
            self.0.push((name.value, name.referenced.line(), value));
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_line_of_a_field_in_a_later_document() {
        let text =
            "a: 1\n---\n# only a comment\n---\nspec:\n  x: null\n  ports:\n  - name: a\n  - name: b\n    port: 1\n";
        let documents: Vec<_> = documents(text).into_iter().map(Result::unwrap).collect();
        assert_eq!(documents.len(), 2);
        assert_eq!(documents[1].value["spec"].get("x"), None);
        let lines = ["spec.ports[1].port", "spec.ports[0].absent", "absent"].map(|field| documents[1].line(field));
        assert_eq!(lines, [10, 8, 5]);
    }

    #[test]
    fn a_syntax_error_spoils_only_its_document() {
        let documents = documents("a: 1\n---\nb: 1\nb: 2\n---\nc: 3\n");
        assert!(documents[0].is_ok() && documents[2].is_ok());
        assert_eq!(documents[1].as_ref().unwrap_err().line, 4);
    }
}
