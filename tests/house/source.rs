//! Reads the crate's source as tokens, and finds what each file defines and which files it imports from.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// The path of a module or of an item from the crate's root, such as `["heap", "bin"]`.
pub type Name = Vec<String>;

/// One source file.
#[derive(Default)]
pub struct Module {
    /// The paths that its code imports or spells out.
    uses: Vec<Name>,
    /// The paths of its `use` items, by the name that they get in this module.
    aliases: BTreeMap<String, Name>,
    /// The structs, enums, traits and type aliases that it defines outside its functions and tests.
    pub types: Vec<String>,
}

/// Every file of the crate, by its module's path.
pub struct Source(pub BTreeMap<Name, Module>);

impl Source {
    /// Reads the crate's `src` folder.
    pub fn of_crate() -> Self {
        let mut files = Vec::new();
        collect(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut files);
        Self::parse(files.iter().map(|(path, text)| (&**path, &**text)))
    }

    /// Reads pairs of a path below `src` and the text of that file.
    pub fn parse<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let module = |(path, text): (&str, &str)| {
            let parts = path.trim_end_matches(".rs").split('/').filter(|part| !["mod", "lib"].contains(part));
            let (name, mut module): (Name, _) = (parts.map(String::from).collect(), Module::default());
            module.scan(text.parse().unwrap(), &name, true);
            (name, module)
        };
        Self(files.into_iter().map(module).collect())
    }

    /// The file that defines an item. A re-export is followed to its origin.
    fn home(&self, path: &[String]) -> Name {
        let len = (0..=path.len()).rfind(|&len| self.0.contains_key(&path[..len])).unwrap_or(0);
        let origin = path.get(len).and_then(|item| self.0.get(&path[..len])?.aliases.get(item));
        match origin.filter(|origin| **origin != path[..=len.min(path.len().saturating_sub(1))]) {
            Some(origin) => self.home(&[origin, &path[len + 1..]].concat()),
            None => path[..len].to_vec(),
        }
    }

    /// For each file, the other files that it imports from.
    pub fn imports(&self) -> BTreeMap<&Name, BTreeSet<Name>> {
        let of = |(name, module): (_, &Module)| {
            (
                name,
                module
                    .uses
                    .iter()
                    .map(|path| self.home(path))
                    .filter(|home| home != name && !home.is_empty())
                    .collect(),
            )
        };
        self.0.iter().map(of).collect()
    }
}

fn collect(folder: &Path, prefix: &str, files: &mut Vec<(String, String)>) {
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().to_str().unwrap());
        match entry.path().is_dir() {
            true => collect(&entry.path(), &format!("{name}/"), files),
            false if name.ends_with(".rs") => files.push((name, fs::read_to_string(entry.path()).unwrap())),
            false => {}
        }
    }
}

fn is(token: Option<&TokenTree>, text: &str) -> bool {
    token.is_some_and(|token| !matches!(token, TokenTree::Group(_)) && token.to_string() == text)
}

/// Makes a path that is written in `here` start at the root. A path into another crate comes to name an item of
/// `here`, and so is no import.
fn absolute(here: &[String], written: &[String]) -> Name {
    let mut path = here.to_vec();
    for part in written {
        match &**part {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            _ => path.push(part.clone()),
        }
    }
    path
}

/// Lists the leaves of the tree of a `use` item, each with the name that it gets.
fn leaves(tree: &[TokenTree], prefix: &[String], found: &mut Vec<(String, Name)>) {
    for branch in tree.split(|token| is(Some(token), ",")).filter(|branch| !branch.is_empty()) {
        let mut halves = branch.split(|token| is(Some(token), "as"));
        let (branch, alias) = (halves.next().unwrap(), halves.next().map(|alias| alias[0].to_string()));
        let words = branch.iter().filter(|token| matches!(token, TokenTree::Ident(_))).map(ToString::to_string);
        let path: Name = prefix.iter().cloned().chain(words).collect();
        match branch.last() {
            Some(TokenTree::Group(group)) => leaves(&Vec::from_iter(group.stream()), &path, found),
            _ => found.extend(alias.or(path.iter().rfind(|part| *part != "self").cloned()).map(|name| (name, path))),
        }
    }
}

impl Module {
    /// `top` is true outside any braces.
    fn scan(&mut self, tokens: TokenStream, here: &[String], top: bool) {
        let (tokens, mut at) = (Vec::from_iter(tokens), 0);
        while let Some(token) = tokens.get(at) {
            let before = |back: usize| at.checked_sub(back).map(|at| &tokens[at]);
            match token {
                // `pub(in crate::sga)` imports nothing.
                TokenTree::Group(_) if is(before(1), "pub") => {}
                // A file's own tests may use whatever they need.
                TokenTree::Group(_) if is(before(2), "mod") && is(before(1), "tests") => {}
                TokenTree::Group(group) if is(before(2), "mod") && group.delimiter() == Delimiter::Brace => {
                    self.scan(group.stream(), &[here, &[tokens[at - 1].to_string()]].concat(), false);
                }
                TokenTree::Group(group) => self.scan(group.stream(), here, false),
                _ if is(Some(token), "use") && !is(tokens.get(at + 1), "<") => {
                    let len = tokens[at..].iter().position(|token| is(Some(token), ";")).unwrap();
                    let (mut found, exported) = (Vec::new(), is(before(1), "pub") || is(before(2), "pub"));
                    leaves(&tokens[at + 1..at + len], &[], &mut found);
                    for (name, path) in found.into_iter().map(|(name, path)| (name, absolute(here, &path))) {
                        self.uses.extend((!exported || !path.starts_with(here)).then(|| path.clone()));
                        self.aliases.extend(top.then_some((name, path)));
                    }
                    at += len;
                }
                _ if top && ["struct", "enum", "trait", "type"].iter().any(|word| is(Some(token), word)) => {
                    self.types.push(tokens[at + 1].to_string());
                }
                TokenTree::Ident(first) if is(tokens.get(at + 1), ":") && is(tokens.get(at + 2), ":") => {
                    let mut path = vec![first.to_string()];
                    while let [one, two, TokenTree::Ident(next), ..] = &tokens[at + 1..]
                        && is(Some(one), ":")
                        && is(Some(two), ":")
                    {
                        path.push(next.to_string());
                        at += 3;
                    }
                    self.uses.push(absolute(here, &path));
                }
                // A name that the file re-exports may also be one that it uses.
                TokenTree::Ident(word) if !is(before(1), "mod") && word.to_string().starts_with(char::is_uppercase) => {
                    self.uses.push(absolute(here, &[word.to_string()]));
                }
                _ => {}
            }
            at += 1;
        }
    }
}
