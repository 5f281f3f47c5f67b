//! Storage classes are codes.

use restripe_codes::{Plan, Scheme};
use restripe_common::{Error, Result};
use restripe_model::{check_plan, code_error};
use restripe_proto::v1;
use s3s::{S3Result, dto::StorageClass, s3_error};

pub const STANDARD: &str = "STANDARD";
const NAMES: [&str; 3] = [STANDARD, "STANDARD_IA", "GLACIER_IR"];

/// The code that is written by default, then the planned ones.
#[derive(Clone, Debug)]
pub struct Classes(Vec<Scheme>);

impl Classes {
    pub fn new(code: Scheme, plan: &[Scheme]) -> Result<Self> {
        let codes =
            [&[code], if plan.is_empty() { Plan::pairs(code).targets().to_vec() } else { plan.to_vec() }.as_slice()]
                .concat();
        for (index, &code) in codes.iter().enumerate() {
            if codes[..index].contains(&code) {
                return Err(Error::invalid(format!(
                    "{code} is given twice, and each storage class needs its own code"
                )));
            }
            check_plan(&Plan::new(code, &codes).map_err(code_error)?)?;
        }
        Ok(Self(codes))
    }

    pub fn named(&self) -> impl Iterator<Item = (&'static str, Scheme)> {
        NAMES.into_iter().zip(self.0.iter().copied())
    }

    pub(crate) fn code(&self, class: Option<&str>) -> S3Result<Scheme> {
        let class = class.unwrap_or(STANDARD);
        self.named().find(|(name, _)| *name == class).map(|(_, code)| code).ok_or_else(|| {
            let known: Vec<&str> = self.named().map(|(name, _)| name).collect();
            s3_error!(InvalidStorageClass, "the storage classes here are {}", known.join(", "))
        })
    }

    pub(crate) fn name(&self, code: &str) -> Option<&'static str> {
        self.named().find(|(_, own)| own.to_string() == code).map(|(name, _)| name)
    }

    /// An object at a code that has no class counts as STANDARD.
    pub(crate) fn of(&self, object: &v1::Object) -> &'static str {
        self.name(&object.code).unwrap_or(STANDARD)
    }

    /// A put at this class's code, planned for every other class.
    pub(crate) fn put(&self, key: String, class: Option<&StorageClass>) -> S3Result<v1::BeginPutRequest> {
        let code = self.code(class.map(StorageClass::as_str))?;
        let place = self.0.iter().position(|&own| own == code).unwrap_or(0);
        let plan = self.0[place + 1..].iter().chain(&self.0[..place]).map(Scheme::to_string).collect();
        Ok(v1::BeginPutRequest { key, code: code.to_string(), plan, ..Default::default() })
    }
}
