use clap::Subcommand;

use crate::units::parse;

#[derive(Subcommand, Debug)]
pub enum Action {
    /// Show what each bucket holds, and its quota
    Ls,
    /// Cap the sizes of a bucket's objects, old versions and unfinished uploads together, before coding
    Quota {
        #[arg(value_parser = name)]
        bucket: String,
        /// Such as 100GiB, or `none`
        #[arg(value_parser = quota)]
        size: Quota,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Quota(pub Option<u64>);

fn quota(text: &str) -> Result<Quota, String> {
    match text.trim().eq_ignore_ascii_case("none") {
        true => Ok(Quota(None)),
        false => parse::size(text)
            .map(|bytes| Quota(Some(bytes)))
            .map_err(|problem| format!("{problem}. To remove a quota, write none")),
    }
}

fn name(text: &str) -> Result<String, String> {
    let name = text.trim().trim_start_matches("s3://").trim_end_matches('/');
    let wrong = "a quota is for a whole bucket, whose name has 3 to 63 small letters, digits, dots and dashes";
    restripe_model::limits::is_s3_bucket(name).then(|| name.to_owned()).ok_or_else(|| wrong.to_owned())
}
