//! Storage classes are codes.

use restripe_codes::Scheme;
use restripe_common::{Error, Result};
use restripe_model::{ObjectSpec, check_plan, plan_for};

use crate::errors::{S3Result, s3_error, to_s3};

pub const STANDARD: &str = "STANDARD";
const NAMES: [&str; 3] = [STANDARD, "STANDARD_IA", "GLACIER_IR"];

/// The code that is written by default, then the planned ones.
#[derive(Clone, Debug)]
pub struct Classes {
    codes: Vec<Scheme>,
    cheap_repair: bool,
}

impl Classes {
    /// A plan of just `code` itself leaves no colder class.
    pub fn new(code: Scheme, plan: &[Scheme], cheap_repair: bool) -> Result<Self> {
        let colder = match plan {
            [] => plan_for(code, &[], cheap_repair)?.targets().to_vec(),
            [only] if *only == code => Vec::new(),
            _ => plan.to_vec(),
        };
        let codes = [vec![code], colder].concat();
        for (index, &code) in codes.iter().enumerate() {
            if codes[..index].contains(&code) {
                return Err(Error::invalid(format!(
                    "{code} is given twice, and each storage class needs its own code"
                )));
            }
            check_plan(&plan_for(code, &codes, cheap_repair)?)?;
        }
        Ok(Self { codes, cheap_repair })
    }

    pub fn named(&self) -> impl Iterator<Item = (&'static str, Scheme)> {
        NAMES.into_iter().zip(self.codes.iter().copied())
    }

    pub(crate) fn code(&self, class: Option<&str>) -> S3Result<Scheme> {
        let class = class.unwrap_or(STANDARD);
        self.named().find(|(name, _)| *name == class).map(|(_, code)| code).ok_or_else(|| {
            let known: Vec<&str> = self.named().map(|(name, _)| name).collect();
            s3_error!(InvalidStorageClass, "the storage classes here are {}", known.join(", "))
        })
    }

    pub(crate) fn name(&self, code: Scheme) -> Option<&'static str> {
        self.named().find(|&(_, own)| own == code).map(|(name, _)| name)
    }

    /// For a rule, in which a code that has no class goes by its own name.
    pub(crate) fn class_or_code(&self, text: &str) -> S3Result<Scheme> {
        self.code(Some(text)).or_else(|unknown| text.parse().map_err(|_| unknown))
    }

    /// A code that has no class counts as STANDARD.
    pub(crate) fn of(&self, code: Scheme) -> &'static str {
        self.name(code).unwrap_or(STANDARD)
    }

    /// An object at this class's code, planned for every other class.
    pub(crate) fn spec(&self, key: String, class: Option<&str>) -> S3Result<ObjectSpec> {
        let code = self.code(class)?;
        let place = self.codes.iter().position(|&own| own == code).unwrap_or(0);
        let others = [&self.codes[place + 1..], &self.codes[..place]].concat();
        // An empty plan would stand for the default one.
        let plan =
            plan_for(code, if others.is_empty() { &self.codes } else { &others }, self.cheap_repair).map_err(to_s3)?;
        Ok(ObjectSpec::new(&key, plan))
    }
}
