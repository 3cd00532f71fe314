//! Programs made of public crates, used the way their documentation shows.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

use num_bigint::BigUint;
use rayon::prelude::*;
use rpds::{HashTrieMap, List, RedBlackTreeMap};
use serde_json::{Value, json};
use syn::visit::Visit;
use tokio::sync::{mpsc, oneshot};
use toml_edit::DocumentMut;

use crate::host;
use crate::inputs::Text;
use crate::support::{WORKERS, mix};

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty())
}

/// Parses every third file, keeps the syntax trees, and lists the identifiers.
pub fn syntax_trees(sources: &[Text]) -> u64 {
    struct Names(Vec<String>);

    impl Visit<'_> for Names {
        fn visit_ident(&mut self, ident: &syn::Ident) {
            self.0.push(ident.to_string());
        }
    }

    let files: Vec<syn::File> =
        sources.iter().step_by(3).map(|source| syn::parse_file(source).expect("published Rust parses")).collect();
    files.iter().fold(0, |sum, file| {
        let mut names = Names(Vec::new());
        names.visit_file(file);
        mix(sum, names.0.len())
    })
}

/// Parses a document into values, edits a copy and prints it. The last few stay in memory.
pub fn json(metadata: &[Text]) -> u64 {
    let mut recent = vec![Value::Null; 8];
    (0..24).fold(0, |sum, round| {
        let document: Value = serde_json::from_str(&metadata[0]).expect("cargo prints JSON");
        let mut packages = document["packages"].clone();
        for package in packages.as_array_mut().expect("a list of packages") {
            package["seen"] = json!({ "round": round, "as": package["name"] });
        }
        recent[round % 8] = document;
        mix(sum, packages.to_string().len())
    })
}

/// Loads every manifest, edits it and prints it.
pub fn toml(manifests: &[Text]) -> u64 {
    let mut sum = 0;
    for round in 0..12 {
        let mut documents: Vec<DocumentMut> =
            manifests.iter().map(|text| text.parse().expect("a published manifest parses")).collect();
        for document in &mut documents {
            document["package"]["version"] = toml_edit::value(format!("1.{round}.0"));
            sum = mix(sum, document.to_string().len());
        }
    }
    sum
}

/// Builds a site: each page is parsed into events and rendered to HTML.
pub fn markdown(pages: &[Text]) -> u64 {
    use pulldown_cmark::{Options, Parser, html};

    let render = |page: &Text| {
        let options = Options::ENABLE_TABLES | Options::ENABLE_FOOTNOTES;
        let events: Vec<_> = Parser::new_ext(page, options).collect();
        let mut output = String::new();
        html::push_html(&mut output, events.into_iter());
        output
    };
    (0..7).fold(0, |sum, _| {
        let site: Vec<String> = pages.iter().map(render).collect();
        site.iter().fold(sum, |sum, page| mix(sum, page.len()))
    })
}

/// Compiles the patterns of the regex crate's test suite and runs each on its haystack.
pub fn regexes(suites: &[Text]) -> u64 {
    let mut sum = 0;
    for suite in suites {
        let suite: DocumentMut = suite.parse().expect("the test suite parses");
        let tests = suite.get("test").and_then(|it| it.as_array_of_tables());
        let compiled: Vec<_> = tests
            .into_iter()
            .flatten()
            .filter_map(|test| {
                // The suite has patterns that are meant to be refused.
                let regex = regex::Regex::new(test.get("regex")?.as_str()?).ok()?;
                Some((regex, test.get("haystack")?.as_str()?))
            })
            .collect();
        for (regex, haystack) in &compiled {
            sum = mix(sum, regex.captures_iter(haystack).count());
        }
    }
    sum
}

/// Runs a script that outlines a page and counts its words, on every sixth page.
pub fn interpreter(pages: &[Text]) -> u64 {
    const SCRIPT: &str = r##"
        let sections = [#{ title: "", words: [] }];
        let counts = #{};
        for line in page.split("\n") {
            if line.starts_with("#") {
                sections.push(#{ title: line.to_upper(), words: [] });
                continue;
            }
            for word in line.split().filter(|word| word.len > 2) {
                let key = word.to_lower();
                counts[key] = (counts[key] ?? 0) + 1;
                sections[-1].words.push(key);
            }
        }
        let outline = sections.map(|section| `${section.title}: ${section.words.len}`);
        outline.reduce(|sum, entry| sum + entry.len, counts.len())
    "##;

    let mut engine = rhai::Engine::new();
    engine.set_max_expr_depths(0, 0);
    let script = engine.compile(SCRIPT).expect("the script compiles");
    pages.iter().step_by(6).fold(0, |sum, page| {
        let mut scope = rhai::Scope::new();
        scope.push("page", page.clone());
        let result = engine.eval_ast_with_scope::<i64>(&mut scope, &script);
        mix(sum, result.expect("the script runs") as usize)
    })
}

/// Builds an inverted index in a hash map and counts pairs of words in a B-tree.
pub fn string_maps(sources: &[Text]) -> u64 {
    let mut index: HashMap<String, Vec<(usize, usize)>> = HashMap::new();
    let mut pairs: BTreeMap<String, usize> = BTreeMap::new();
    for (file, source) in sources.iter().enumerate() {
        for (number, line) in source.lines().enumerate() {
            let words: Vec<String> = words(line).map(str::to_lowercase).collect();
            for pair in words.windows(2) {
                *pairs.entry(pair.join(" ")).or_default() += 1;
            }
            for word in words {
                index.entry(word).or_default().push((file, number));
            }
        }
    }
    pairs.retain(|_, count| *count > 1);
    pairs.iter().fold(0, |sum, (pair, count)| {
        let first = pair.split(' ').next().unwrap_or_default();
        mix(sum, count + index[first].len())
    })
}

/// Counts runs of two and three words in each file in parallel, and merges the counts.
pub fn map_reduce(sources: &[Text]) -> u64 {
    type Counts = HashMap<String, usize>;

    let count = |source: &Text, length| {
        let words: Vec<String> = words(source).map(str::to_lowercase).collect();
        let mut counts = Counts::new();
        for run in words.windows(length) {
            *counts.entry(run.join(" ")).or_default() += 1;
        }
        counts
    };
    let merge = |mut into: Counts, mut from: Counts| {
        if into.len() < from.len() {
            std::mem::swap(&mut into, &mut from);
        }
        for (run, count) in from {
            *into.entry(run).or_default() += count;
        }
        into
    };
    let spawn = |worker: rayon::ThreadBuilder| std::thread::Builder::new().spawn(|| host::enter(|| worker.run()));
    let pool = rayon::ThreadPoolBuilder::new().num_threads(WORKERS).spawn_handler(|it| spawn(it).map(drop)).build();
    pool.expect("threads start").install(|| {
        (2..=3).fold(0, |sum, length| {
            let counts = sources.par_iter().map(|source| count(source, length));
            mix(sum, counts.reduce(Counts::new, merge).len())
        })
    })
}

/// A JSON service: clients send requests down a channel, and a task is spawned to answer each.
pub fn service(metadata: &[Text]) -> u64 {
    type Request = (String, oneshot::Sender<String>);

    async fn answer((body, reply): Request) {
        let mut request: Value = serde_json::from_str(&body).expect("clients send JSON");
        let id = format!("{}@{}", request["name"], request["req"]);
        let response = json!({ "id": id, "features": request["features"].take() });
        reply.send(response.to_string()).expect("the client waits");
    }

    async fn client(bodies: Arc<[String]>, server: mpsc::Sender<Request>, first: usize) -> u64 {
        let mut sum = 0;
        for body in bodies.iter().cycle().skip(first).take(300) {
            let (reply, response) = oneshot::channel();
            let sent = server.send((body.clone(), reply)).await;
            sent.expect("the server runs");
            sum = mix(sum, response.await.expect("the server answers").len());
        }
        sum
    }

    let document: Value = serde_json::from_str(&metadata[0]).expect("cargo prints JSON");
    let packages = document["packages"].as_array().into_iter().flatten();
    let bodies: Arc<[String]> =
        packages.filter_map(|package| package["dependencies"].as_array()).flatten().map(Value::to_string).collect();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(WORKERS).build();
    runtime.expect("threads start").block_on(async {
        let (server, mut requests) = mpsc::channel(256);
        tokio::spawn(host::task(async move {
            while let Some(request) = requests.recv().await {
                tokio::spawn(host::task(answer(request)));
            }
        }));
        let clients: Vec<_> =
            (0..256).map(|first| tokio::spawn(host::task(client(bodies.clone(), server.clone(), first)))).collect();
        let mut sum = 0;
        for client in clients {
            sum = mix(sum, client.await.expect("the client finishes") as usize);
        }
        sum
    })
}

/// Indexes files line by line in persistent maps, as an editor with undo would. Each line makes a new version that
/// shares most of the last one. The latest versions stay in memory, and now and then a few are undone.
pub fn persistent_maps(sources: &[Text]) -> u64 {
    #[derive(Clone, Default)]
    struct Index {
        places: HashTrieMap<String, List<(usize, usize)>>,
        counts: RedBlackTreeMap<String, usize>,
    }

    let mut history = VecDeque::new();
    let (mut index, mut sum) = (Index::default(), 0);
    for (file, source) in sources.iter().step_by(8).enumerate() {
        for (number, line) in source.lines().enumerate() {
            history.push_back(index.clone());
            for word in words(line) {
                let places = index.places.get(word).cloned().unwrap_or_default();
                index.places = index.places.insert(word.to_owned(), places.push_front((file, number)));
                let lower = word.to_lowercase();
                let count = index.counts.get(&lower).map_or(1, |count| count + 1);
                index.counts = index.counts.insert(lower, count);
            }
            if number % 100 == 99 {
                index = history.drain(history.len() - 5..).next().expect("there are versions to undo");
            }
            if history.len() > 2_000 {
                sum = mix(sum, history.pop_front().map_or(0, |oldest| oldest.places.size()));
            }
        }
    }
    index.counts.iter().fold(sum, |sum, (word, count)| mix(sum, count + index.places.get(word).map_or(0, List::len)))
}

/// Computes with big integers: rows of Pascal's triangle, digits of e from its continued fraction, and the paths of the
/// Collatz map from large starts.
pub fn big_numbers() -> u64 {
    let fold_digits = |sum, number: &BigUint| number.to_string().bytes().fold(sum, |sum, it| mix(sum, it.into()));
    let one = || BigUint::from(1u32);

    let mut row = vec![one()];
    for _ in 0..1_200 {
        let inner = row.windows(2).map(|pair| &pair[0] + &pair[1]);
        row = [one()].into_iter().chain(inner).chain([one()]).collect();
    }
    let mut sum = row.iter().fold(0, fold_digits);

    let (mut previous, mut convergent) = ((one(), BigUint::ZERO), (BigUint::from(2u32), one()));
    for place in 1..3_000u32 {
        let term = if place % 3 == 2 { 2 * (place / 3 + 1) } else { 1 };
        let next = (&convergent.0 * term + &previous.0, &convergent.1 * term + &previous.1);
        previous = std::mem::replace(&mut convergent, next);
        if place % 100 == 0 {
            sum = fold_digits(sum, &(&convergent.0 * BigUint::from(10u32).pow(place) / &convergent.1));
        }
    }

    for exponent in 200..400 {
        let (mut number, mut steps) = (BigUint::from(7u32).pow(exponent), 0);
        while number.bits() > 1 {
            number = if number.bit(0) { &number * 3u32 + 1u32 } else { &number >> 1 };
            steps += 1;
        }
        sum = mix(sum, steps);
    }
    sum
}
