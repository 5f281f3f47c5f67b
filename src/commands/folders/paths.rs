//! Turns keys into paths that stay inside a folder. Anyone who can store an object chooses its key.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use restripe_client::Error;

/// The path of `name`, which is a key without its prefix. It is never cleaned up, since two keys would then share it.
pub fn relative(name: &str) -> Result<&Path, Error> {
    for part in name.split('/') {
        let fault = match part {
            _ if name.is_empty() => "nothing follows the prefix in its key. Read it without --recursive",
            ".." => "its key has a part \"..\", which could lead out of the folder",
            "." | "" => "its key has a part that is empty or \".\", which no file's name can be",
            _ if part.contains('\0') => "its key has a zero byte, which no file's name can",
            _ => continue,
        };
        return Err(Error::invalid(fault));
    }
    Ok(Path::new(name))
}

/// What lies at `name`. Fails if the way there goes through anything but folders, since a link could lead anywhere.
pub fn inspect(folder: &Path, name: &Path) -> Result<Option<fs::Metadata>, Error> {
    let (mut way, mut last) = (PathBuf::new(), None::<fs::Metadata>);
    for part in name {
        if last.is_some_and(|last| !last.is_dir()) {
            return Err(Error::other(format!("{} is in the way, and is not a folder", way.display())));
        }
        way.push(part);
        last = match fs::symlink_metadata(folder.join(&way)) {
            Ok(found) if found.is_symlink() => {
                return Err(Error::other(format!("{} is a symbolic link, which is not followed", way.display())));
            }
            Ok(found) => Some(found),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(Error::other(format!("cannot write it: {error}"))),
        };
    }
    Ok(last)
}

#[cfg(test)]
mod tests {
    use std::path::Component;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_name_is_taken_exactly_if_it_spells_a_path_that_only_goes_down(name in "[./a\\x00]{0,6}") {
            let down = Path::new(&name).components().filter_map(|part| match part {
                Component::Normal(part) => part.to_str(),
                _ => None,
            });
            let is_plain = down.collect::<Vec<&str>>().join("/") == name && !name.is_empty() && !name.contains('\0');
            prop_assert_eq!(relative(&name).is_ok(), is_plain);
        }
    }
}
