//! The runs so far. In a file, each is a line: profile, workload, contender, the fields of a [`Sample`], checksum.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use crate::Result;

pub enum Sample {
    Workload {
        seconds: f64,
        peak_kib: f64,
    },
    /// The times of one call, in nanoseconds.
    Mix {
        median: f64,
        p999: f64,
        p9999: f64,
        empty: f64,
    },
}

#[derive(Default)]
pub struct Samples {
    runs: HashMap<[String; 3], Vec<Sample>>,
    /// For each workload, its first checksum and the contender that gave it.
    checksums: HashMap<String, (String, String)>,
    file: Option<File>,
}

impl Samples {
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let mut samples = Self::default();
        if let Some(path) = path {
            let file = File::options().read(true).append(true).create(true).open(path)?;
            for line in io::read_to_string(&file)?.lines() {
                samples.add(line)?;
            }
            samples.file = Some(file);
        }
        Ok(samples)
    }

    /// Records a run, unless its checksum differs from the workload's earlier ones.
    pub fn add(&mut self, line: &str) -> Result<()> {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [profile, workload, contender, ref figures @ .., checksum] = fields[..] else {
            return Err(format!("not a sample: {line}").into());
        };
        let figures: Vec<f64> = figures.iter().map(|it| it.parse()).collect::<std::result::Result<_, _>>()?;
        let sample = match figures[..] {
            [seconds, peak_kib] => Sample::Workload { seconds, peak_kib },
            [median, p999, p9999, empty] => Sample::Mix { median, p999, p9999, empty },
            _ => return Err(format!("not a sample: {line}").into()),
        };
        let first = self.checksums.entry(workload.into());
        let (expected, witness) = first.or_insert_with(|| (checksum.into(), contender.into()));
        if checksum != expected {
            let sums = format!("{checksum} on {contender}, {expected} on {witness}");
            return Err(format!("the checksums of {workload} differ: {sums}").into());
        }
        let key = [profile, workload, contender].map(String::from);
        self.runs.entry(key).or_default().push(sample);
        if let Some(file) = &mut self.file {
            file.write_all((fields.join(" ") + "\n").as_bytes())?;
        }
        Ok(())
    }

    pub fn of(&self, profile: &str, workload: &str, contender: &str) -> &[Sample] {
        let key = [profile, workload, contender].map(String::from);
        self.runs.get(&key).map_or(&[], Vec::as_slice)
    }
}
