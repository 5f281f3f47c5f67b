//! Reads a `multipart/form-data` body as it arrives: first its fields, and then the bytes of its file.
//!
//! The fields come before anything has been authorised. The multer crate would buffer a part's headers without limit.

use std::collections::BTreeMap;

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem::find;

use crate::errors::{S3Error, S3Result, s3_error};

/// All that comes before the file, as in S3, and all that comes after it.
const MAX_FIELDS_BYTES: usize = 20 << 10;
const MAX_PART_HEADERS: usize = 16;

fn malformed(problem: &str) -> S3Error {
    s3_error!(MalformedPOSTRequest, "the body is not well-formed multipart/form-data: {problem}")
}

fn not_one_file() -> S3Error {
    s3_error!(InvalidArgument, "a form needs exactly one field called file, after all the others")
}

fn check_length(length: usize) -> S3Result<()> {
    let too_long =
        || s3_error!(MaxPostPreDataLengthExceededError, "a form's fields may take up {MAX_FIELDS_BYTES} bytes");
    (length <= MAX_FIELDS_BYTES).then_some(()).ok_or_else(too_long)
}

/// The value of `name` in a header such as `form-data; name="file"; filename="a;b.txt"`.
fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (own, after) = rest.split_once('=')?;
        let (value, after) = match after.trim().strip_prefix('"') {
            // Browsers escape no backslash, so a quote ends the value only where the parameter ends.
            Some(quoted) => quoted.split_once("\";").or_else(|| Some((quoted.strip_suffix('"')?, "")))?,
            None => after.split_once(';').map_or((after.trim(), ""), |(value, after)| (value.trim(), after)),
        };
        if own.trim().eq_ignore_ascii_case(name) {
            return Some(value);
        }
        rest = after;
    }
}

/// A part's name, in lower case, and its file's.
fn names_in(headers: &[u8]) -> S3Result<(String, String)> {
    let mut room = [httparse::EMPTY_HEADER; MAX_PART_HEADERS];
    let Ok(httparse::Status::Complete((_, headers))) = httparse::parse_headers(headers, &mut room) else {
        return Err(malformed("a part's headers cannot be read"));
    };
    let disposition = headers.iter().find(|own| own.name.eq_ignore_ascii_case("content-disposition"));
    let disposition = disposition.and_then(|own| str::from_utf8(own.value).ok()).unwrap_or_default();
    let name = parameter(disposition, "name").ok_or_else(|| malformed("a part has no name in UTF-8"))?;
    Ok((name.to_ascii_lowercase(), parameter(disposition, "filename").unwrap_or_default().to_owned()))
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Fields {
    /// By their names in lower case.
    pub values: BTreeMap<String, String>,
    pub filename: String,
}

pub struct Multipart {
    /// A newline, two dashes and the boundary.
    delimiter: Vec<u8>,
    buffer: BytesMut,
    /// What has been taken from the buffer before the file.
    taken_bytes: usize,
    fields: Fields,
    /// The name of the field whose value the buffer begins with. None before the first.
    name: Option<String>,
    is_past_file: bool,
}

impl Multipart {
    pub fn new(content_type: &str) -> S3Result<Self> {
        let boundary = parameter(content_type, "boundary").filter(|own| (1..=200).contains(&own.len()));
        let delimiter = format!("\r\n--{}", boundary.ok_or_else(|| malformed("Content-Type has no boundary"))?).into();
        // With this, the first delimiter is like the others.
        let buffer = BytesMut::from("\r\n");
        Ok(Self { delimiter, buffer, taken_bytes: 0, fields: Fields::default(), name: None, is_past_file: false })
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The fields before the file. None until all of them have been fed.
    pub fn fields(&mut self) -> S3Result<Option<Fields>> {
        while let Some(end) = find(&self.buffer, &self.delimiter) {
            let after = &self.buffer[end + self.delimiter.len()..];
            if after.starts_with(b"--") {
                return Err(not_one_file());
            }
            let Some(length) = find(after, b"\r\n\r\n").map(|own| own + 4) else { break };
            let headers =
                after[..length].strip_prefix(b"\r\n").ok_or_else(|| malformed("a value holds the boundary"))?;
            let ((next, filename), part) = (names_in(headers)?, self.buffer.split_to(end));
            self.buffer.advance(self.delimiter.len() + length);
            self.taken_bytes += end + self.delimiter.len() + length;
            check_length(self.taken_bytes)?;
            let is_file = next == "file";
            if let Some(name) = self.name.replace(next) {
                let value = String::from_utf8(part.into()).map_err(|_| malformed("a field is not UTF-8"))?;
                if self.fields.values.insert(name.clone(), value).is_some() {
                    return Err(s3_error!(InvalidArgument, "the field {name:?} is given twice"));
                }
            }
            if is_file {
                return Ok(Some(Fields { filename, ..std::mem::take(&mut self.fields) }));
            }
        }
        check_length(self.taken_bytes + self.buffer.len()).map(|()| None)
    }

    /// After the fields: the bytes of the file that have been fed, and cannot be the start of its end.
    pub fn file(&mut self) -> S3Result<Bytes> {
        if self.is_past_file {
            return check_length(self.buffer.len()).map(|()| Bytes::new());
        }
        let end = find(&self.buffer, &self.delimiter);
        self.is_past_file = end.is_some();
        Ok(self.buffer.split_to(end.unwrap_or(self.buffer.len().saturating_sub(self.delimiter.len()))).freeze())
    }

    /// At the end of the body. Fails unless the file was whole, and the only one.
    pub fn finish(&self) -> S3Result<()> {
        check_length(self.buffer.len())?;
        let after = self.buffer.strip_prefix(&self.delimiter[..]).filter(|_| self.is_past_file);
        let after = after.ok_or_else(|| malformed("it was cut off"))?;
        // The last delimiter has to be the body's end, or it may have been a part of the file.
        let closing = [&self.delimiter[..], b"--"].concat();
        let is_closed =
            find(&self.buffer, &closing).is_some_and(|at| self.buffer[at + closing.len()..].trim_ascii().is_empty());
        if !is_closed || !(after.starts_with(b"--") || after.starts_with(b"\r\n")) {
            return Err(malformed("the file holds the boundary, or the body was cut off"));
        }
        if find(&after.to_ascii_lowercase(), b"; name=\"file\"").is_some() { Err(not_one_file()) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::errors::Code;

    fn part(name: &str, value: &str) -> String {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"; filename=\"x;y=\\.txt\"\r\n\r\n{value}\r\n")
    }

    fn read(body: &str, step: usize) -> Result<(Fields, Vec<u8>), Code> {
        let (mut form, mut fields, mut file) =
            (Multipart::new("multipart/form-data; boundary=b").unwrap(), None, Vec::new());
        for piece in body.as_bytes().chunks(step) {
            form.feed(piece);
            if fields.is_none() {
                fields = form.fields().map_err(|error| error.code)?;
            }
            if fields.is_some() {
                file.extend(form.file().map_err(|error| error.code)?);
            }
        }
        form.finish().map_err(|error| error.code)?;
        Ok((fields.unwrap(), file))
    }

    #[test]
    fn a_form_reads_the_same_wherever_it_is_cut() {
        for file in ["", "one", "\r\n--\r\n-b--b\r\n"] {
            let body = [part("Key", "a\r\nb"), part("file", file), part("submit", "Go"), "--b--\r\n".into()].concat();
            for step in 1..=body.len() {
                let fields = Fields { values: [("key".into(), "a\r\nb".into())].into(), filename: "x;y=\\.txt".into() };
                assert_eq!(read(&body, step), Ok((fields, file.into())), "{step}");
            }
            for end in 0..body.len() - 2 {
                assert!(read(&body[..end], 7).is_err(), "{end}");
            }
        }
    }

    #[test]
    fn a_form_that_could_give_other_bytes_than_were_meant_is_refused() {
        let long = "x".repeat(MAX_FIELDS_BYTES);
        for (parts, code) in [
            (vec![part("key", "a")], Code::InvalidArgument),
            (vec![part("key", "a"), part("KEY", "b"), part("file", "")], Code::InvalidArgument),
            (vec![part("file", "a"), part("file", "b")], Code::InvalidArgument),
            (vec![part("file", "a\r\n--bc")], Code::MalformedPOSTRequest),
            (vec![part("file", "a\r\n--b--c")], Code::MalformedPOSTRequest),
            (vec![part("key", &long), part("file", "")], Code::MaxPostPreDataLengthExceededError),
            (vec![part("file", ""), part("more", &long)], Code::MaxPostPreDataLengthExceededError),
        ] {
            for step in [1, usize::MAX] {
                assert_eq!(read(&(parts.concat() + "--b--"), step).err(), Some(code), "{:.99}", parts.concat());
            }
        }
    }
}
