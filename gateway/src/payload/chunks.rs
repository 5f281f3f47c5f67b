//! Takes the `aws-chunked` framing off a body, and checks the signatures in it:
//!
//! ```text
//! 5;chunk-signature=1f…      a size in hex, and perhaps a signature, which covers the one before it too
//! hello
//! 0;chunk-signature=9c…
//! x-amz-checksum-crc32:…     trailers
//! x-amz-trailer-signature:…
//! ```
//!
//! A chunk's bytes are passed on before its signature is known to be right, so that no chunk is held in memory. That
//! is safe because nothing is committed until the whole body has been read.

use bytes::Bytes;
use hyper::{HeaderMap, header::HeaderName};
use ring::{
    digest::{Context, SHA256, digest},
    hmac,
};

/// Of a size line, and of all the trailers together.
const MAX_TEXT_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Framing,
    Signature,
}

/// What the signatures of a body's chunks are made with.
pub struct Chain {
    pub key: hmac::Key,
    /// The request's time, a newline, and its scope.
    pub scope: String,
    pub previous: String,
}

impl Chain {
    fn check(&mut self, kind: &str, hashes: &str, signature: &str) -> Result<(), Flaw> {
        let text = format!("AWS4-HMAC-SHA256-{kind}\n{}\n{}\n{hashes}", self.scope, self.previous);
        signature.clone_into(&mut self.previous);
        hmac::verify(&self.key, text.as_bytes(), &hex::decode(signature).unwrap_or_default())
            .map_err(|_| Flaw::Signature)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Size,
    /// So many bytes of a chunk are left.
    Data(u64),
    EndOfData,
    Trailers,
}

pub struct Decoder {
    chain: Option<Chain>,
    place: Place,
    /// The line so far, or the trailers.
    text: Vec<u8>,
    /// Of the chunk that is being read.
    signature: String,
    hash: Context,
}

impl Decoder {
    pub fn new(chain: Option<Chain>) -> Self {
        Self { chain, place: Place::Size, text: Vec::new(), signature: String::new(), hash: Context::new(&SHA256) }
    }

    /// Takes bytes off `input` until it has some of the object's, or there are none left.
    pub fn feed(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, Flaw> {
        while !input.is_empty() {
            if let Place::Data(left) = self.place {
                let piece = input.split_to(left.min(input.len() as u64) as usize);
                self.place =
                    if left == piece.len() as u64 { Place::EndOfData } else { Place::Data(left - piece.len() as u64) };
                self.chain.iter().for_each(|_| self.hash.update(&piece));
                return Ok(Some(piece));
            }
            let end = input.iter().position(|&byte| byte == b'\n').filter(|_| self.place != Place::Trailers);
            self.text.extend(input.split_to(end.map_or(input.len(), |end| end + 1)));
            if self.text.len() > MAX_TEXT_BYTES {
                return Err(Flaw::Framing);
            }
            if end.is_some() {
                let line = String::from_utf8(std::mem::take(&mut self.text)).map_err(|_| Flaw::Framing)?;
                self.place = self.after_line(line.strip_suffix("\r\n").ok_or(Flaw::Framing)?)?;
            }
        }
        Ok(None)
    }

    fn after_line(&mut self, line: &str) -> Result<Place, Flaw> {
        if self.place == Place::EndOfData {
            return if line.is_empty() { self.end_chunk().map(|()| Place::Size) } else { Err(Flaw::Framing) };
        }
        let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((line, ""));
        signature.clone_into(&mut self.signature);
        match u64::from_str_radix(size, 16).map_err(|_| Flaw::Framing)? {
            0 => self.end_chunk().map(|()| Place::Trailers),
            size => Ok(Place::Data(size)),
        }
    }

    fn end_chunk(&mut self) -> Result<(), Flaw> {
        let Some(chain) = &mut self.chain else { return Ok(()) };
        let hash = std::mem::replace(&mut self.hash, Context::new(&SHA256)).finish();
        chain.check(
            "PAYLOAD",
            &format!("{}\n{}", hex::encode(digest(&SHA256, b"")), hex::encode(hash)),
            &self.signature,
        )
    }

    /// The trailers, once the input has ended.
    pub fn finish(&mut self) -> Result<HeaderMap, Flaw> {
        let text = str::from_utf8(&self.text).ok().filter(|_| self.place == Place::Trailers).ok_or(Flaw::Framing)?;
        let (mut trailers, mut signed_text, mut signature) = (HeaderMap::new(), String::new(), "");
        // Clients differ in their line ends, and in their empty lines.
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (name, value) = line.split_once(':').ok_or(Flaw::Framing)?;
            let (name, value) = (HeaderName::try_from(name).map_err(|_| Flaw::Framing)?, value.trim());
            if name == "x-amz-trailer-signature" {
                signature = value;
                continue;
            }
            signed_text += &format!("{name}:{value}\n");
            trailers.append(name, value.parse().map_err(|_| Flaw::Framing)?);
        }
        if let Some(chain) = self.chain.as_mut().filter(|_| !trailers.is_empty()) {
            chain.check("TRAILER", &hex::encode(digest(&SHA256, signed_text.as_bytes())), signature)?;
        }
        Ok(trailers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(body: &str, step: usize, chain: Option<Chain>) -> Result<(Vec<u8>, usize), Flaw> {
        let (mut decoder, mut bytes) = (Decoder::new(chain), Vec::new());
        for mut input in body.as_bytes().chunks(step).map(Bytes::copy_from_slice) {
            while let Some(piece) = decoder.feed(&mut input)? {
                bytes.extend(piece);
            }
        }
        Ok((bytes, decoder.finish()?.len()))
    }

    #[test]
    fn the_framing_comes_off_wherever_the_input_is_cut() {
        let body = "3\r\na\r\n\r\nA\r\n0123456789\r\n0\r\nname:value\r\n\r\n";
        for step in 1..body.len() {
            assert_eq!(decode(body, step, None), Ok((b"a\r\n0123456789".to_vec(), 1)));
        }
        for wrong in ["", "5\r\nabc", "1\r\nab\r\n0\r\n", "1\r\na\r\n", "x\r\n", "0\r\nname", &"0".repeat(5000)] {
            assert_eq!(decode(wrong, 7, None), Err(Flaw::Framing), "{wrong}");
        }
    }

    /// The keys and signatures are those of the example with a trailer in S3's API reference.
    #[test]
    fn every_chunk_and_the_trailers_must_have_their_signatures() {
        let sign =
            |key: hmac::Key, text: &str| hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, text.as_bytes()).as_ref());
        let secret = hmac::Key::new(hmac::HMAC_SHA256, b"AWS4wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY");
        let scope = "20130524/us-east-1/s3/aws4_request";
        let chain = || Chain {
            key: scope.split('/').fold(secret.clone(), sign),
            scope: format!("20130524T000000Z\n{scope}"),
            previous: "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e".to_owned(),
        };
        let body = format!(
            "10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2\r\n{}\r\n\
             400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7\r\n{}\r\n\
             0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992\r\n\
             x-amz-checksum-crc32c:sOO8/Q==\r\n\
             x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
            "a".repeat(65536),
            "a".repeat(1024)
        );
        assert_eq!(decode(&body, 1000, Some(chain())), Ok((vec![b'a'; 66560], 1)));
        for (right, wrong) in
            [("aaaa", "aaab"), ("=1c13", "=2c13"), ("=2ca2", "=3ca2"), ("sOO8", "sOO9"), ("x-amz-trailer-", "")]
        {
            let outcome = decode(&body.replacen(right, wrong, 1), 1000, Some(chain()));
            assert_eq!(outcome, Err(Flaw::Signature), "{wrong}");
        }
    }
}
