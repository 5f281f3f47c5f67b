//! The checksums of S3.
//!
//! An object keeps its checksum as an attribute with the name of its header. As in S3, one that came with none gets a
//! CRC64NVME.

mod algorithm;
mod digests;
mod lanes;
mod method;

pub use algorithm::{Algorithm, PREFIX};
pub use digests::{Claims, Digests, md5};
pub use method::{Kind, Method};
use restripe_model::Attributes;

use crate::xml::Xml;

pub fn is_checksum(name: &str) -> bool {
    name.starts_with(PREFIX)
}

/// The checksums among attributes.
pub fn to_xml(attributes: &Attributes) -> Xml {
    Algorithm::ALL.into_iter().fold(Xml::new(), |xml, own| xml.maybe(&own.element(), attributes.get(own.header())))
}

/// The same, and the type of an object's checksum.
pub fn to_xml_with_type(attributes: &Attributes) -> Xml {
    to_xml(attributes).maybe("ChecksumType", Method::of(attributes).map(|method| method.kind.name()))
}
