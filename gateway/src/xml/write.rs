//! Writes XML.

use std::fmt::{Display, Write};

pub const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// Elements, one after another.
#[derive(Default)]
#[must_use]
pub struct Xml(String);

impl Xml {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn text(mut self, name: &str, value: impl Display) -> Self {
        self.0.extend(["<", name, ">"]);
        for character in value.to_string().chars() {
            match character {
                '<' => self.0 += "&lt;",
                '>' => self.0 += "&gt;",
                '&' => self.0 += "&amp;",
                // As in S3. A parser would turn a bare carriage return into a newline.
                _ if character.is_control() || character == '\u{2028}' => {
                    _ = write!(self.0, "&#x{:X};", u32::from(character))
                }
                _ => self.0.push(character),
            }
        }
        self.0.extend(["</", name, ">"]);
        self
    }

    pub fn maybe(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |xml, value| xml.text(name, value))
    }

    /// `tag` is a name, and perhaps a space and attributes.
    pub fn child(mut self, tag: &str, content: Self) -> Self {
        self.0.extend(["<", tag, ">", &content.0, "</", tag.split(' ').next().unwrap_or(tag), ">"]);
        self
    }

    pub fn children(self, tag: &str, contents: impl IntoIterator<Item = Self>) -> Self {
        contents.into_iter().fold(self, |xml, content| xml.child(tag, content))
    }

    pub fn and(self, more: Self) -> Self {
        Self(self.0 + &more.0)
    }
}

impl From<Xml> for String {
    fn from(xml: Xml) -> Self {
        xml.0
    }
}
