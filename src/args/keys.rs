use clap::{ArgGroup, Subcommand};

#[derive(Subcommand, Debug)]
pub enum Action {
    /// Make a key, and show its secret this once
    #[command(group = ArgGroup::new("buckets").args(["read", "append", "write"]).required(true).multiple(true))]
    Create {
        /// What to call it, such as the program or the person that will use it
        name: String,
        /// A bucket that it may list and read. Repeat it for more
        #[arg(long, value_name = "BUCKET", value_parser = bucket, value_delimiter = ',')]
        read: Vec<String>,
        /// A bucket that it may also write to, in ways that lose nothing
        #[arg(long, value_name = "BUCKET", value_parser = bucket, value_delimiter = ',')]
        append: Vec<String>,
        /// A bucket that it may also configure, overwrite in and delete from
        #[arg(long, value_name = "BUCKET", value_parser = bucket, value_delimiter = ',')]
        write: Vec<String>,
    },
    /// Show the keys, without their secrets
    Ls,
    /// Remove a key. Every gateway refuses it within seconds
    Rm {
        /// Its name, or its access key
        name: String,
    },
}

/// Takes `s3://films/` for `films`.
fn bucket(text: &str) -> Result<String, String> {
    let name = text.trim().trim_start_matches("s3://").trim_end_matches('/');
    match restripe_model::limits::is_s3_bucket(name) {
        true => Ok(name.to_owned()),
        false => {
            Err("a key is for whole buckets, whose names have 3 to 63 small letters, digits, dots and dashes".into())
        }
    }
}
