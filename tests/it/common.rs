//! Running the binary in a scratch folder.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

/// A scratch folder that is the working directory of each command.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// `line` is split at spaces. `PROXFOLD_BIN` tests another build, such as an installed one.
    pub fn command(&self, line: &str) -> Command {
        let binary = std::env::var_os("PROXFOLD_BIN").unwrap_or(env!("CARGO_BIN_EXE_proxfold").into());
        let mut command = Command::new(binary);
        command.args(line.split_whitespace()).current_dir(self.0.path());
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Runs a command that must succeed, and returns its JSON result.
    pub fn json(&self, line: &str) -> Value {
        let output = self.run(&format!("{line} --json"));
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Runs a command that must exit with status 2 and an error that holds every one of `words`.
    pub fn refuses(&self, line: &str, words: &[&str]) {
        let output = self.run(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{line}: {message}");
        for word in words {
            assert!(message.contains(word), "{line}: no `{word}` in: {message}");
        }
    }
}

/// A method's figure at one point of a results tree.
pub fn metric(results: &Value, point: usize, method: &str, key: &str) -> f64 {
    let outcomes = results["points"][point]["outcomes"].as_array().unwrap();
    let outcome = outcomes.iter().find(|outcome| outcome["name"] == method).unwrap();
    let score = outcome["scores"].as_array().unwrap().iter().find(|score| score["key"] == key);
    score.unwrap()["measured"]["value"].as_f64().unwrap()
}

/// A file of the repository.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A public data file from `../shared/data`. Where it is absent, says that the test is skipped.
pub fn shared(path: &str) -> Option<PathBuf> {
    let path = project("../shared/data").join(path);
    if !path.exists() {
        // Written past the test harness, which would hide the output of a passing test.
        let note = format!("SKIPPED: {} is absent\n", path.display());
        std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes()).unwrap();
    }
    path.exists().then_some(path)
}
