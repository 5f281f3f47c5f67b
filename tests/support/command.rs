//! Runs the `restripe` command as a user would.

use std::{
    io::{Read, Write},
    net::TcpStream,
    process::{Command, Output},
};

use serde_json::Value;

/// The command with these words, untouched by the caller's own settings.
pub fn restripe(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_restripe"));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("RESTRIPE_") || name == "RUST_LOG") {
        command.env_remove(name);
    }
    command.args(words.split_whitespace());
    command
}

pub trait Run {
    fn finish(&mut self) -> Output;

    #[track_caller]
    fn text(&mut self) -> String {
        let output = self.finish();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&mut self) -> Value;

    /// Expects this exit code, no output, and one line of error that holds `cause`.
    #[track_caller]
    fn fails(&mut self, code: i32, cause: &str) {
        let output = self.finish();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(error.contains(cause) && error.lines().count() == 1, "expected {cause:?} in one line: {error}");
        assert_eq!((output.status.code(), output.stdout.len()), (Some(code), 0), "{error}");
    }
}

impl Run for Command {
    fn finish(&mut self) -> Output {
        self.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", self.get_program()))
    }

    fn json(&mut self) -> Value {
        serde_json::from_str(&self.arg("--json").text()).unwrap()
    }
}

/// The status and the whole response. `headers` are lines that end in CRLF.
pub fn http_get(address: &str, path: &str, headers: &str) -> (u16, String) {
    let (mut socket, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(socket, "GET {path} HTTP/1.0\r\nHost: {address}\r\n{headers}\r\n").unwrap();
    socket.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response)
}
