//! Reads XML strictly, in memory that does not grow with the number of its elements.
//!
//! The root's children are handed over one at a time, so the first that is wrong or one too many ends the work. Each
//! notes which of its parts have been looked at, and a part that nobody has looked at is an error. So a caller cannot
//! forget one, as in `<Filter>logs/</Filter>`, where that would make a rule for the whole bucket.

use std::{cell::Cell, fmt::Display, str::FromStr};

use quick_xml::{
    Reader,
    escape::resolve_xml_entity,
    events::{BytesRef, BytesStart, Event},
};

use super::write::Xml;
use crate::errors::{S3Error, S3Result, s3_error};

/// In one child of the root. The largest that is in use, a set of 50 tags, has 151.
const MAX_ELEMENTS: usize = 512;
const MAX_DEPTH: usize = 8;
const MAX_NAME_BYTES: usize = 64;
/// Twice the longest key. An answer may repeat a text, at six bytes for each of its own.
const MAX_TEXT_BYTES: usize = 2048;

pub fn malformed(problem: impl Display) -> S3Error {
    s3_error!(MalformedXML, "{problem}")
}

fn ill_formed() -> S3Error {
    malformed("the XML is not well formed")
}

/// The name of a document's root, and of each child with how often it may come.
pub struct Schema(pub &'static str, pub &'static [(&'static str, usize)]);

#[derive(Default)]
pub struct Element {
    pub name: String,
    text: String,
    children: Vec<Self>,
    is_read: Cell<bool>,
    is_text_read: Cell<bool>,
}

impl Element {
    pub fn value(&self) -> &str {
        self.is_text_read.set(true);
        &self.text
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name).inspect(|child| child.is_read.set(true))
    }

    pub fn child(&self, name: &str) -> S3Result<Option<&Self>> {
        let mut all = self.all(name);
        match (all.next(), all.next()) {
            (only, None) => Ok(only),
            _ => Err(malformed(format!("<{}> may have only one <{name}>", self.name))),
        }
    }

    pub fn text(&self, name: &str) -> S3Result<Option<&str>> {
        Ok(self.child(name)?.map(Self::value))
    }

    pub fn parse<T: FromStr>(&self, name: &str) -> S3Result<Option<T>> {
        let parse =
            |text: &str| text.trim().parse().map_err(|_| malformed(format!("cannot read the value of <{name}>")));
        self.text(name)?.map(parse).transpose()
    }

    pub fn require(&self, name: &str) -> S3Result<&str> {
        self.text(name)?.ok_or_else(|| self.lacks(name))
    }

    pub fn lacks(&self, name: &str) -> S3Error {
        malformed(format!("<{}> needs <{name}>", self.name))
    }

    /// Its children as they were given, once they have been read.
    pub fn content_without(&self, name: &str) -> Xml {
        self.children.iter().filter(|child| child.name != name).fold(Xml::new(), |xml, child| {
            match child.is_text_read.get() {
                true => xml.text(&child.name, &child.text),
                false => xml.child(&child.name, child.content_without("")),
            }
        })
    }

    fn check_all_is_read(&self) -> S3Result<()> {
        if !self.is_text_read.get() && !self.text.trim().is_empty() {
            return Err(malformed(format!("<{}> cannot hold text", self.name)));
        }
        self.children.iter().try_for_each(|child| match child.is_read.get() {
            true => child.check_all_is_read(),
            false => Err(unknown(&self.name, &child.name)),
        })
    }
}

fn unknown(parent: &str, child: &str) -> S3Error {
    malformed(format!("<{child}> is not known inside <{parent}>"))
}

enum Token {
    Open(String),
    Text(String),
    Close,
    End,
}

struct Tokens<'a>(Reader<&'a [u8]>);

fn utf8(bytes: &[u8]) -> S3Result<String> {
    String::from_utf8(bytes.to_vec()).map_err(|_| malformed("the XML is not UTF-8"))
}

/// Takes `&#0;` too, which XML forbids and a key may hold.
fn resolve(reference: &BytesRef) -> Option<String> {
    let name = str::from_utf8(reference).ok()?;
    let Some(digits) = name.strip_prefix('#') else { return resolve_xml_entity(name).map(str::to_owned) };
    let number = digits.strip_prefix('x').map_or(digits.parse(), |hex| u32::from_str_radix(hex, 16));
    Some(char::from_u32(number.ok()?)?.to_string())
}

fn name_of(start: &BytesStart) -> S3Result<String> {
    if start.name().0.len() > MAX_NAME_BYTES {
        return Err(malformed("an element's name is too long"));
    }
    let name = utf8(start.local_name().as_ref())?;
    for attribute in start.attributes().with_checks(false) {
        let key = attribute.map_err(|_| ill_formed())?.key;
        if key.as_namespace_binding().is_none() && (&*name, key.local_name().as_ref()) != ("Grantee", b"type") {
            return Err(malformed(format!("<{name}> cannot have attributes")));
        }
    }
    Ok(name)
}

impl Tokens<'_> {
    fn next(&mut self) -> S3Result<Token> {
        loop {
            return Ok(match self.0.read_event().map_err(|_| ill_formed())? {
                Event::Start(start) => Token::Open(name_of(&start)?),
                Event::End(_) => Token::Close,
                Event::Text(text) => Token::Text(utf8(&text)?),
                Event::CData(section) => Token::Text(utf8(&section)?),
                Event::GeneralRef(reference) => Token::Text(resolve(&reference).ok_or_else(ill_formed)?),
                Event::Eof => Token::End,
                Event::Decl(_) | Event::Comment(_) | Event::PI(_) => continue,
                Event::DocType(_) | Event::Empty(_) => return Err(ill_formed()),
            });
        }
    }

    /// Where only elements may come.
    fn next_tag(&mut self) -> S3Result<Token> {
        loop {
            match self.next()? {
                Token::Text(text) if text.trim().is_empty() => {}
                Token::Text(_) => return Err(malformed("the XML has text where an element should be")),
                token => return Ok(token),
            }
        }
    }

    /// The rest of an element that has been opened. `count` is of those in this child of the root so far.
    fn element(&mut self, name: String, depth: usize, count: &mut usize) -> S3Result<Element> {
        *count += 1;
        if *count > MAX_ELEMENTS || depth > MAX_DEPTH {
            return Err(malformed(format!("there are too many elements around <{name}>")));
        }
        let mut element = Element { name, ..Default::default() };
        loop {
            match self.next()? {
                Token::Open(name) => element.children.push(self.element(name, depth + 1, count)?),
                Token::Text(text) => element.text += &text,
                Token::Close => {
                    // Space between elements is only layout.
                    if !element.children.is_empty() && element.text.trim().is_empty() {
                        element.text = String::new();
                    }
                    return match element.text.len() <= MAX_TEXT_BYTES {
                        true => Ok(element),
                        false => Err(malformed(format!("<{}> has more than {MAX_TEXT_BYTES} bytes", element.name))),
                    };
                }
                Token::End => return Err(ill_formed()),
            }
        }
    }
}

/// Gives `take` each child of the root.
pub fn read(
    body: &[u8],
    Schema(root, allowed): &Schema,
    mut take: impl FnMut(&Element) -> S3Result<()>,
) -> S3Result<()> {
    let (mut tokens, mut counts) = (Tokens(Reader::from_reader(body)), vec![0; allowed.len()]);
    tokens.0.config_mut().expand_empty_elements = true;
    if !matches!(tokens.next_tag()?, Token::Open(name) if name == *root) {
        return Err(malformed(format!("the body must be a <{root}>")));
    }
    loop {
        let name = match tokens.next_tag()? {
            Token::Open(name) => name,
            Token::Close if matches!(tokens.next_tag()?, Token::End) => return Ok(()),
            _ => return Err(ill_formed()),
        };
        let index = allowed.iter().position(|(own, _)| *own == name).ok_or_else(|| unknown(root, &name))?;
        counts[index] += 1;
        if counts[index] > allowed[index].1 {
            return Err(malformed(format!("<{root}> may have at most {} of <{name}>", allowed[index].1)));
        }
        let element = tokens.element(name, 1, &mut 0)?;
        take(&element).and_then(|()| element.check_all_is_read())?;
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn keys(body: &str) -> Result<Vec<String>, String> {
        let mut keys = Vec::new();
        let take = |object: &Element| object.require("Key").map(|key| keys.push(key.to_owned()));
        read(body.as_bytes(), &Schema("Delete", &[("Object", 2)]), take).map(|()| keys).map_err(|error| error.message)
    }

    #[test]
    fn every_way_to_write_a_character_becomes_the_character() {
        let body = "\u{feff}<?xml version='1.0'?>\n<s:Delete xmlns:s='x'> <!-- a --> <Object>\n\
            <Key> a/<![CDATA[<b>]]>&#1;&#x1F600;&#38;&amp; </Key></Object></s:Delete>\n";
        assert_eq!(keys(body), Ok(vec![" a/<b>\u{1}\u{1F600}&& ".to_owned()]));
    }

    #[test]
    fn no_part_of_a_document_is_dropped() {
        let (deep, wide) = ("<a>".repeat(100_000), "<a/>".repeat(100_000));
        for (inside, problem) in [
            ("<Object><Key>a</Key><Keep/></Object>", "<Keep> is not known inside <Object>"),
            ("<Object><Key>a<b/></Key></Object>", "<b> is not known inside <Key>"),
            ("<Object>b<Key>a</Key></Object>", "<Object> cannot hold text"),
            ("<Object><Key>a</Key><Key>b</Key></Object>", "only one <Key>"),
            ("<Object if='1'><Key>a</Key></Object>", "cannot have attributes"),
            ("<Object/>", "needs <Key>"),
            ("<Quiet/>", "<Quiet> is not known inside <Delete>"),
            ("a", "has text"),
            ("</Delete><Delete>", "not well formed"),
            ("<Object><Key>&#xD800;</Key></Object>", "not well formed"),
            ("<Object><Key>&own;</Key></Object>", "not well formed"),
            ("<Object><Key>a</Object></Key>", "not well formed"),
            // What follows the first that is one too many is never looked at.
            (&("<Object><Key/></Object>".repeat(3) + "<<"), "at most 2 of <Object>"),
            (&format!("<Object>{deep}"), "too many elements"),
            (&format!("<Object><Key>{}</Key></Object>", "\t".repeat(2049)), "more than 2048 bytes"),
            (&format!("<Object>{wide}"), "too many elements"),
        ] {
            let error = keys(&format!("<Delete>{inside}</Delete>")).unwrap_err();
            assert!(error.contains(problem), "{problem}: {error}");
        }
        assert!(["", "<Delete>", "<Other/>", "<!DOCTYPE a><Delete/>"].iter().all(|body| keys(body).is_err()));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_text_that_is_written_is_read_back(key in "[<>&;#\"' \\x00\\r\\n\\]a\u{2028}é]{0,12}") {
            let body = String::from(Xml::new().child("Delete", Xml::new().child("Object", Xml::new().text("Key", &key))));
            prop_assert!(!body.contains(char::is_control));
            prop_assert_eq!(keys(&body), Ok(vec![key]));
        }
    }
}
