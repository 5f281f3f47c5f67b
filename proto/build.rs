//! Compiles the protocol with protox, so that no protoc is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let served = protox::compile(["restripe/v1/coordinator.proto", "restripe/v1/records.proto"], ["proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), served.encode_to_vec())?;
    tonic_prost_build::configure()
        .bytes(".restripe.v1.Slice")
        .bytes(".restripe.v1.Chunk")
        .bytes(".restripe.v1.AppendCopyRequest")
        .bytes(".restripe.v1.CopyBytes")
        .bytes(".restripe.v1.InlinePack")
        .bytes(".restripe.v1.PutInlineRequest")
        .bytes(".restripe.v1.Outcome.data")
        .bytes(".restripe.v1.Groups.inline")
        .btree_map(".")
        .compile_fds(served)?;
    Ok(())
}
