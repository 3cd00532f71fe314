//! The README and the pages under `docs/`: their Rust snippets are tested, and their links lead somewhere.

mod rules;

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The path of each page, from the root of the repository.
fn pages() -> Vec<String> {
    let names = fs::read_dir(root().join("docs")).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let pages = names.filter(|name| name.ends_with(".md")).map(|name| format!("docs/{name}"));
    pages.chain(["README.md".to_owned()]).collect()
}

struct Page {
    /// The lines that are outside fenced blocks.
    prose: String,
    /// What follows the opening fence of each block, such as `rust,no_run`.
    fences: Vec<String>,
}

impl Page {
    fn read(path: &Path) -> Self {
        Self::parse(&fs::read_to_string(path).unwrap())
    }

    fn parse(text: &str) -> Self {
        let mut page = Self { prose: String::new(), fences: Vec::new() };
        let mut fenced = false;
        for line in text.lines() {
            match line.trim().strip_prefix("```") {
                Some(_) if fenced => fenced = false,
                Some(info) => {
                    fenced = true;
                    page.fences.push(info.to_owned());
                }
                None if fenced => {}
                None => page.prose.extend([line, "\n"]),
            }
        }
        page
    }

    /// The fences of Rust snippets. rustdoc takes a block that names no language for Rust.
    fn rust_fences(&self) -> impl Iterator<Item = &str> {
        let is_rust =
            |word: &str| ["", "rust", "ignore", "no_run", "should_panic", "compile_fail"].contains(&word.trim());
        self.fences.iter().map(String::as_str).filter(move |info| info.split(',').any(is_rust))
    }

    /// The targets of the links and images that stay inside the repository.
    fn relative_links(&self) -> Vec<String> {
        let outside_code: String = self.prose.split('`').step_by(2).collect();
        let inline = outside_code.split("](").skip(1).filter_map(|rest| rest.split([')', ' ']).next());
        let definitions = outside_code.lines().filter_map(|line| Some(line.strip_prefix('[')?.split_once("]: ")?.1));
        inline.chain(definitions).filter(|target| !target.contains("://")).map(str::to_owned).collect()
    }

    /// Whether GitHub gives one of the headings this anchor.
    fn has_anchor(&self, anchor: &str) -> bool {
        self.prose.lines().filter(|line| line.starts_with('#')).any(|line| {
            let mut heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
            heading.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
            heading == anchor
        })
    }
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target: PathBuf = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    let names_heading = !anchor.is_empty() && target.extension().is_some_and(|it| it == "md");
    target.exists() && (!names_heading || Page::read(&target).has_anchor(anchor))
}

#[test]
fn every_rust_snippet_is_a_doctest() {
    let manual = fs::read_to_string(root().join("src/manual.rs")).unwrap();
    for name in pages() {
        let attribute = format!("#[doc = include_str!(\"../{name}\")]");
        for fence in Page::read(&root().join(&name)).rust_fences() {
            assert!(manual.lines().any(|line| line == attribute), "src/manual.rs should have {attribute}");
            assert!(!fence.contains("ignore"), "{name} has a snippet that is not compiled; mend it, or mark it `text`");
        }
    }
}

#[test]
fn every_relative_link_leads_somewhere() {
    let mut broken = Vec::new();
    for name in pages() {
        let path = root().join(&name);
        let links = Page::read(&path).relative_links().into_iter();
        broken.extend(links.filter(|link| !leads_somewhere(&path, link)).map(|link| format!("{name}: {link}")));
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
}

#[test]
fn the_checks_see_snippets_and_broken_links() {
    let page = Page::parse("[`a`](a.md#b) `c[0](d)` [e](https://f)\n```sh\n[g](h)\n```\n```\n```\n```rust\n```\n");
    assert_eq!(page.relative_links(), ["a.md#b"]);
    assert_eq!(page.rust_fences().collect::<Vec<_>>(), ["", "rust"]);

    let readme = root().join("README.md");
    assert!(leads_somewhere(&readme, "#granule"));
    assert!(!leads_somewhere(&readme, "README.md#no-such-heading"));
    assert!(!leads_somewhere(&readme, "docs/no-such-page.md"));
}

#[test]
fn docs_rs_shows_every_feature_that_adds_a_stable_item() {
    let manifest = fs::read_to_string(root().join("Cargo.toml")).unwrap();
    let table = |name: &str| manifest.split(&format!("\n[{name}]\n")).nth(1).unwrap().split("\n[").next().unwrap();
    let features = table("features").lines().filter_map(|line| Some(line.split_once(" = [")?.0));
    for feature in features.filter(|feature| !["checked", "nightly"].contains(feature)) {
        assert!(table("package.metadata.docs.rs").contains(&format!("{feature:?}")), "docs.rs lacks {feature}");
    }
}
