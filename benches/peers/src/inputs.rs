//! Real input: the files of this package's dependencies, and what `cargo metadata` says of them.
//!
//! The driver writes a list of paths for each kind of input to `inputs/` in the target folder.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde_json::Value;

/// The contents of one input file.
pub type Text = String;

/// A kind of input.
#[derive(Clone, Copy, Debug)]
pub enum Input {
    /// The Rust sources of syn and rayon.
    Sources,
    /// The output of `cargo metadata`.
    Metadata,
    /// Each dependency's `Cargo.toml`.
    Manifests,
    /// The Markdown files at the top of each dependency.
    Markdown,
    /// The test suite of the regex crate.
    RegexTests,
}

impl Input {
    fn list(self, folder: &Path) -> PathBuf {
        folder.join(format!("{self:?}.list"))
    }

    pub(crate) fn load(self) -> Result<Vec<Text>, String> {
        let read = || -> io::Result<_> {
            let list = fs::read_to_string(self.list(&folder()?))?;
            list.lines().map(fs::read_to_string).collect()
        };
        read().map_err(|error| format!("cannot read the input ({error}): run `cargo run --release` first"))
    }
}

/// The target folder that holds the running binary.
pub fn target_folder() -> io::Result<PathBuf> {
    let binary = std::env::current_exe()?;
    let target = binary.ancestors().nth(2).ok_or(io::ErrorKind::NotFound)?;
    Ok(target.to_owned())
}

/// The environment variable that names the folder of lists, for a binary that is kept outside the target folder.
pub const FOLDER_VARIABLE: &str = "PEERS_INPUTS";

/// Where the lists are kept.
pub fn folder() -> io::Result<PathBuf> {
    match std::env::var_os(FOLDER_VARIABLE) {
        Some(folder) => Ok(folder.into()),
        None => Ok(target_folder()?.join("inputs")),
    }
}

/// Writes the lists, given the output of `cargo metadata`.
pub fn prepare(metadata: &[u8]) -> io::Result<()> {
    let mut parsed: Value = serde_json::from_slice(metadata)?;
    let packages = parsed["packages"].as_array_mut();
    let packages = packages.ok_or(io::ErrorKind::InvalidData)?;
    // Local packages change from one commit to the next, and the input must not.
    packages.retain(|package| !package["source"].is_null());

    let (mut sources, mut manifests) = (Vec::new(), Vec::new());
    let (mut markdown, mut regex_tests) = (Vec::new(), Vec::new());
    for package in packages {
        let manifest = PathBuf::from(package["manifest_path"].as_str().unwrap_or_default());
        let root = manifest.parent().ok_or(io::ErrorKind::InvalidData)?;
        let version = package["version"].as_str().unwrap_or_default();
        match (package["name"].as_str(), version.starts_with("2.")) {
            (Some("syn"), true) | (Some("rayon"), _) => {
                find(&root.join("src"), "rs", 8, &mut sources)?;
            }
            (Some("regex"), _) => find(&root.join("testdata"), "toml", 8, &mut regex_tests)?,
            _ => {}
        }
        find(root, "md", 0, &mut markdown)?;
        manifests.push(manifest);
    }

    let folder = folder()?;
    fs::create_dir_all(&folder)?;
    let json = folder.join("metadata.json");
    fs::write(&json, parsed.to_string())?;
    for (input, mut paths) in [
        (Input::Sources, sources),
        (Input::Metadata, vec![json]),
        (Input::Manifests, manifests),
        (Input::Markdown, markdown),
        (Input::RegexTests, regex_tests),
    ] {
        if paths.is_empty() {
            return Err(io::Error::other(format!("found no input for {input:?}")));
        }
        paths.sort();
        let lines: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
        fs::write(input.list(&folder), lines.join("\n"))?;
    }
    Ok(())
}

fn find(folder: &Path, extension: &str, depth: u32, found: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() && depth > 0 {
            find(&path, extension, depth - 1, found)?;
        } else if path.extension().is_some_and(|it| it == extension) {
            found.push(path);
        }
    }
    Ok(())
}
