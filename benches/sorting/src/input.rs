//! Seeded lines of text.

use std::io::Write;
use std::sync::Arc;

const VOCABULARY: usize = 1 << 15;

#[derive(Clone, Copy)]
pub enum Kind {
    /// Two to seventeen words, of which a few are very frequent, as in prose.
    Words,
    /// Requests in a log, which share a long prefix.
    Urls,
}

pub struct Lines {
    kind: Kind,
    words: Arc<[Vec<u8>]>,
    state: u64,
    line: Vec<u8>,
    left: usize,
}

impl Lines {
    /// Lines of about `bytes` together, their line ends included.
    pub fn new(kind: Kind, bytes: usize, seed: u64) -> Self {
        let mut lines = Self { kind, words: Arc::default(), state: seed, line: Vec::new(), left: bytes };
        let word = |_| (0..2 + lines.below(8)).map(|_| b'a' + lines.below(26) as u8).collect();
        lines.words = (0..VOCABULARY).map(word).collect();
        lines
    }

    fn below(&mut self, bound: usize) -> usize {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (((self.state >> 32) * bound as u64) >> 32) as usize
    }

    /// Each doubling of the rank is as likely as the next, which is Zipf's law.
    fn push_word(&mut self, end: u8) {
        let least = 1 << self.below(VOCABULARY.ilog2() as usize);
        let rank = least + self.below(least);
        self.line.extend(&self.words[rank]);
        self.line.push(end);
    }

    pub fn next_line(&mut self) -> Option<&[u8]> {
        self.line.clear();
        match self.kind {
            Kind::Words => (0..2 + self.below(16)).for_each(|_| self.push_word(b' ')),
            Kind::Urls => {
                self.line.extend(b"GET https://www.example.com/catalogue/");
                (0..1 + self.below(4)).for_each(|_| self.push_word(b'/'));
                let session = self.below(1 << 30);
                write!(self.line, "?session={session} ").unwrap();
            }
        }
        self.left = self.left.checked_sub(self.line.len())?;
        self.line.split_last().map(|(_, line)| line)
    }

    /// Other lines of the same words.
    pub fn fork(&mut self, bytes: usize) -> Self {
        Self { words: self.words.clone(), state: self.below(1 << 30) as u64, line: Vec::new(), left: bytes, ..*self }
    }
}
