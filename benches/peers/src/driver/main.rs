//! Builds one binary for each allocator, runs the workloads on them and compares the results.

mod chart;
mod contender;
mod goals;
mod options;
mod report;
mod results;
mod samples;
mod table;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use peers::latency::MIXES;
use peers::{WORKLOADS, inputs, scaling};

use contender::Contender;
use options::{Options, USAGE};
use results::Results;
use samples::Samples;
use table::Table;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Runs a command to its end and returns what it printed.
fn output(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output();
    let output = output.map_err(|error| format!("cannot run {command:?}: {error}"))?;
    if !output.status.success() {
        return Err(format!("{command:?} failed: {}", output.status).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

fn build(options: &Options, profile: &str) -> Result<()> {
    let targets: BTreeSet<_> = options.contenders.iter().filter_map(Contender::target).collect();
    if targets.is_empty() {
        return Ok(());
    }
    let mut command = cargo();
    command.args(["build", "--workspace", "--profile", profile]);
    command.arg("--target-dir").arg(inputs::target_folder()?);
    command.args(targets.iter().map(|target| format!("--bin={target}")));
    output(&mut command).map(drop)
}

fn prepare_inputs() -> Result<()> {
    let host = output(Command::new("rustc").args(["--print", "host-tuple"]))?;
    let arguments = ["metadata", "--format-version=1", "--filter-platform"];
    let metadata = output(cargo().args(arguments).arg(host.trim()))?;
    Ok(inputs::prepare(metadata.as_bytes())?)
}

/// Runs each workload on all the contenders back to back, so that they meet the same machine.
/// The order differs from round to round, because a run is slower after one that has used much memory.
fn measure(options: &Options, profile: &str, samples: &mut Samples) -> Result<()> {
    for round in 1..=options.rounds {
        eprintln!("{profile}: round {round} of {}", options.rounds);
        for (index, job) in options.jobs.iter().enumerate() {
            let mut order: Vec<_> = options.contenders.iter().collect();
            let done = samples.of(profile, job.name, &order[0].name).len();
            order.sort_by_key(|it| BuildHasherDefault::<DefaultHasher>::new().hash_one((done, index, &it.name)));
            for contender in order {
                let line = output(contender.command(profile, &[])?.arg(job.name))?;
                samples.add(&format!("{profile} {} {} {line}", job.name, contender.name))?;
            }
        }
    }
    Ok(())
}

/// The instructions of a whole run of a scaling loop.
fn instructions(contender: &Contender, profile: &str, shape: &str, live: usize, operations: usize) -> Result<f64> {
    let file = inputs::target_folder()?.join(format!("callgrind.{}", std::process::id()));
    let mut file_option = OsString::from("--callgrind-out-file=");
    file_option.push(&file);
    let valgrind = ["valgrind".into(), "--quiet".into(), "--tool=callgrind".into(), file_option];
    output(contender.command(profile, &valgrind)?.arg(shape).args([live.to_string(), operations.to_string()]))?;
    let counts = fs::read_to_string(&file)?;
    fs::remove_file(file)?;
    let total = counts.lines().find_map(|it| it.strip_prefix("summary:"));
    Ok(total.ok_or("callgrind wrote no summary")?.trim().parse()?)
}

/// Takes the difference of two runs, which leaves out start-up and the first turn of the heap.
fn scaling_table(options: &Options, profile: &str) -> Result<Table> {
    const LIVE: usize = 50_000;
    const OPERATIONS: usize = 500_000;

    let mut table = Table::new(
        format!("Instructions per free and allocation, loop included, {profile} (goal: 1.2x)"),
        ["allocator, shape".into()]
            .into_iter()
            .chain([LIVE, 10 * LIVE].map(|live| format!("{live} live")))
            .chain(["ratio".into()]),
    );
    // snmalloc reserves more address space at start-up than Valgrind gives a process.
    for contender in options.contenders.iter().filter(|it| it.name != "snmalloc") {
        for shape in scaling::SHAPES {
            let per_operation = |live| -> Result<f64> {
                let before = instructions(contender, profile, shape, live, live)?;
                let after = instructions(contender, profile, shape, live, live + OPERATIONS)?;
                Ok((after - before) / OPERATIONS as f64)
            };
            let (small, large) = (per_operation(LIVE)?, per_operation(10 * LIVE)?);
            table.row([
                format!("{}, {shape}", contender.name),
                format!("{small:.1}"),
                format!("{large:.1}"),
                format!("{:.2}", large / small),
            ]);
        }
    }
    Ok(table)
}

fn run() -> Result<()> {
    let options = Options::parse(env::args().skip(1))?;
    if options.help {
        let names: Vec<_> = WORKLOADS.iter().map(|workload| workload.name).collect();
        let mixes: Vec<_> = MIXES.iter().map(|mix| mix.name).collect();
        println!("{USAGE}\n\nWorkloads: {}\nMixes: {}", names.join(", "), mixes.join(", "));
        return Ok(());
    }
    if options.build {
        for profile in &options.profiles {
            build(&options, profile)?;
        }
    }
    if options.build || !inputs::folder()?.exists() {
        prepare_inputs()?;
    }
    let mut samples = Samples::open(options.samples.as_deref())?;
    let mut chart_file = options.chart.as_ref();
    for profile in &options.profiles {
        if options.scaling {
            scaling_table(&options, profile)?.print(options.markdown);
            continue;
        }
        measure(&options, profile, &mut samples)?;
        let results = Results::new(&options, profile, &samples)?;
        for table in report::tables(&results) {
            table.print(options.markdown);
        }
        if let Some(file) = chart_file.take() {
            fs::write(file, chart::draw(&results)?)?;
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
