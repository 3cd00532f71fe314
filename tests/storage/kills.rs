//! The `store` example, killed at random moments.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use crate::common::folder::Folder;
use crate::common::{Rng, clear_settings};

const FOLDER: &str = "STORE_FOLDER";

#[test]
fn every_acknowledged_commit_outlives_200_kills() {
    if let Some(folder) = env::var_os(FOLDER) {
        println!("\nready");
        return crate::store::serve(folder.as_ref()).unwrap();
    }
    let (folder, mut rng, mut acknowledged) = (Folder::new("kills"), Rng::new(1), 0);
    // What each record may hold: the acknowledged text, or that of a put which got no answer.
    let mut texts: BTreeMap<usize, Vec<String>> = (0..150).map(|at| (at * at * 44, vec![String::new()])).collect();
    for round in 0..=200 {
        let mut command = Command::new(env::current_exe().unwrap());
        // So small a target has blocks written between checkpoints too.
        clear_settings(&mut command).env(FOLDER, &folder.0).env("GRANULE_MEMORY_TARGET", "1M");
        command.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (mut input, output) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()));
        let mut replies = output.lines().map_while(Result::ok);
        assert!(replies.any(|line| line == "ready"));
        let mut ask = |line: String| input.write_all(format!("{line}\n").as_bytes()).ok().and_then(|()| replies.next());

        // In one round of four, the kill may fall into the recovery.
        for (number, possible) in texts.iter_mut().filter(|_| round % 4 != 1) {
            let text = ask(format!("get {number}")).expect("the store has recovered");
            assert!(possible.contains(&text), "round {round}: record {number} is {text:?}, not one of {possible:?}");
            *possible = vec![text];
        }
        let delay = Duration::from_micros(rng.below(if round % 4 == 1 { 10_000 } else { 40_000 }) as u64);
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(delay);
                child.kill().unwrap();
            });
            loop {
                let (number, possible) = texts.iter_mut().nth(rng.below(150)).unwrap();
                let text = format!("{round} {acknowledged} {}", "x".repeat(rng.below(80)));
                possible.push(text.clone());
                let Some(reply) = ask(format!("put {number} {text}")) else { break };
                assert_eq!(reply, "ok");
                (*possible, acknowledged) = (vec![text], acknowledged + 1);
            }
        });
        assert!(!child.wait().unwrap().success());
    }
    println!("measured {acknowledged} acknowledged commits");
    assert!(acknowledged > 0);
}
