//! Indexes the words of a folder, then prints the commonest ones and where the memory went.
//!
//! ```text
//! cargo run --release --example words [FOLDER]
//! ```

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::{env, fs, io};

use granule::Granule;

#[global_allocator]
static ALLOC: Granule = Granule::new();

/// Where a word occurs.
struct Place {
    file: usize,
    line: usize,
}

#[derive(Default)]
struct Index {
    files: Vec<PathBuf>,
    words: HashMap<String, Vec<Place>>,
}

impl Index {
    /// Adds the text files under a folder. Links are not followed.
    fn add_folder(&mut self, folder: &Path) -> io::Result<()> {
        let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries {
            let (path, kind) = (entry.path(), entry.file_type()?);
            let added = if kind.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
                self.add_folder(&path)
            } else if kind.is_file() {
                self.add_file(&path)
            } else {
                Ok(())
            };
            if let Err(error) = added {
                eprintln!("skipped {}: {error}", path.display());
            }
        }
        Ok(())
    }

    fn add_file(&mut self, path: &Path) -> io::Result<()> {
        let Ok(text) = String::from_utf8(fs::read(path)?) else { return Ok(()) };
        let file = self.files.len();
        self.files.push(path.to_owned());
        for (line, text) in (1..).zip(text.lines()) {
            for word in text.split(|c: char| !c.is_alphabetic()).filter(|word| word.chars().count() > 2) {
                self.words.entry(word.to_lowercase()).or_default().push(Place { file, line });
            }
        }
        Ok(())
    }
}

fn main() -> ExitCode {
    let folder = PathBuf::from(env::args_os().nth(1).unwrap_or(".".into()));
    let mut index = Index::default();
    if let Err(error) = index.add_folder(&folder) {
        eprintln!("cannot read {}: {error}", folder.display());
        return ExitCode::FAILURE;
    }

    let mut ranked: Vec<_> = index.words.iter().collect();
    ranked.sort_by_key(|&(word, places)| (Reverse(places.len()), word));
    println!("{} different words in {} files\n", ranked.len(), index.files.len());
    for (word, places) in ranked.iter().take(10) {
        let Place { file, line } = places[0];
        println!("{:>8}  {word:<12} first at {}:{line}", places.len(), index.files[file].display());
    }
    println!("\n{}", granule::instance().report());
    ExitCode::SUCCESS
}
