//! Finding the best fixed splits, and racing the tuner against them.

use granule::MIB;
use measure::{median, seconds};

use tuning::{Load, Service, Split, TARGET};

/// Splits go by granules, and leave one for what is in no component, as the tuner must.
const STEP: usize = 4;
const WHOLE: usize = TARGET / MIB - STEP;
const FINALISTS: usize = 2;
const RACES: usize = 3;
/// The rounds of each phase by which a split is tried.
const TRIAL: usize = 4;

/// The processor's seconds, which other programs disturb less than the clock's.
fn processor_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a valid `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// Every split, each a granule away from the one before, so that the caches stay warm.
fn all() -> Vec<Split> {
    let with_sorts = |sorts: usize| {
        let row = (STEP..WHOLE - sorts).step_by(STEP).map(|plans| [plans, WHOLE - sorts - plans, sorts]);
        let mut row: Vec<_> = row.collect();
        if (sorts / STEP).is_multiple_of(2) {
            row.reverse();
        }
        row
    };
    (STEP..WHOLE).step_by(STEP).flat_map(with_sorts).collect()
}

/// Runs a part of each phase under every split, and returns the best.
pub fn try_all(load: &Load) -> Vec<Split> {
    let mut times: Vec<_> = all().into_iter().map(|split| (0.0, split)).collect();
    for phase in load.phases {
        let mut service = Service::fixed(times[0].1);
        (0..phase.rounds).for_each(|_| service.look_up(phase));
        for (time, split) in &mut times {
            service.resize(*split);
            (0..TRIAL).for_each(|_| service.look_up(phase));
            let start = processor_seconds();
            (0..TRIAL).for_each(|number| service.round(phase, number));
            *time += (processor_seconds() - start) * phase.rounds as f64 / TRIAL as f64;
        }
    }
    times.sort_by(|a, b| a.0.total_cmp(&b.0));
    for rank in (0..5).chain([times.len() / 2, times.len() - 1]) {
        println!("split {} of {}: {:?} MiB, about {:.2} s", rank + 1, times.len(), times[rank].1, times[rank].0);
    }
    times[..FINALISTS].iter().map(|(_, split)| *split).collect()
}

/// The seconds that the load takes, and the most MiB that it held.
fn race(load: &Load, mut service: Service) -> (f64, f64) {
    (service.run(load), service.memory.peak() as f64 / MIB as f64)
}

pub fn compare(load: &Load, splits: &[Split]) {
    let contenders: Vec<_> = [None].into_iter().chain(splits.iter().copied().map(Some)).collect();
    let mut results = vec![Vec::new(); contenders.len()];
    for turn in (0..RACES).flat_map(|round| round..round + contenders.len()).map(|turn| turn % contenders.len()) {
        results[turn].push(race(load, contenders[turn].map_or_else(Service::tuned, Service::fixed)));
    }
    let mut times = Vec::new();
    for (split, results) in contenders.iter().zip(results) {
        let (each, peaks): (Vec<_>, Vec<_>) = results.into_iter().unzip();
        let (name, time) = (split.map_or("tuned".into(), |split| format!("{split:?}")), median(each.clone()));
        println!("{name:14} {time:.3} s of {each:.2?}, peak {:.1} MiB", median(peaks));
        times.push(time);
    }
    let best = times[1..].iter().copied().fold(f64::INFINITY, f64::min);
    println!("{}: the tuner takes {:.3} of the best split's time", load.name, times[0] / best);
}

pub fn follow(load: &Load) {
    let (mut service, mut time) = (Service::tuned(), 0.0);
    println!("phase  seconds  plans   rows  sorts (MiB)");
    for (index, phase) in load.phases.iter().enumerate() {
        for number in 0..phase.rounds + if index == 0 { load.warm_up } else { 0 } {
            time += seconds(|| service.round(phase, number));
            if number % 4 == 3 {
                let [plans, rows] = service.caches.each_ref().map(|cache| cache.used() / MIB);
                println!("{index:5} {time:8.2} {plans:6} {rows:6} {:6}", service.memory.pga_stats().target / MIB);
            }
        }
    }
}
