//! Finding a key by the beginnings of the words in its name, or by its hint.
//!
//! An index keeps a word as a number made of its first characters, in alphabetical order, so that a
//! beginning is a range. Each later piece of a long word has a number too, in a place that depends on
//! all before it, which tells apart ids that start alike. Numbers are stored: how words are split and
//! numbered is part of the format.

use std::ops::RangeInclusive;

use super::{Digest, Key};

/// Digits, letters and the end of the word. Six of these fit in 32 bits.
const SYMBOLS: u32 = 37;
const CHARACTERS: usize = 6;
const LATER_CHARACTERS: usize = 4;
const MOST_QUERY_WORDS: usize = 8;

pub struct Query(Vec<String>);

impl Query {
    /// `None` if the text has no word.
    pub fn new(text: &str) -> Option<Self> {
        let is_hint = text.contains(['…', '*']) || text.contains("...");
        let words = words(if is_hint { without_prefix(text) } else { text });
        (!words.is_empty()).then_some(Self(words))
    }

    pub fn matches(&self, key: &Key) -> bool {
        let known = words_of(key);
        self.0.iter().all(|start| known.iter().any(|word| word.starts_with(start)))
    }

    /// Every key that matches has a number in each of these. No two overlap.
    pub fn ranges(&self) -> Vec<RangeInclusive<u32>> {
        let mut ranges: Vec<_> =
            self.0.iter().take(MOST_QUERY_WORDS).filter_map(|start| pieces(start).pop()).collect();
        ranges.sort_by_key(|range| range.end() - range.start());
        let mut kept = Vec::<RangeInclusive<u32>>::new();
        for range in ranges {
            let overlaps = |other: &RangeInclusive<u32>| {
                other.start() <= range.end() && range.start() <= other.end()
            };
            if !kept.iter().any(overlaps) {
                kept.push(range);
            }
        }
        kept
    }
}

/// The numbers of a key's words, in order, each once.
pub fn numbers(key: &Key) -> Vec<u32> {
    let mut numbers: Vec<_> =
        words_of(key).iter().flat_map(|word| pieces(word)).map(|piece| *piece.start()).collect();
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}

/// The last four characters that a hint shows, however its gap is written.
pub fn hint_ending(hint: &str) -> Option<&str> {
    let shown = without_prefix(hint).trim_matches(['…', '.', '*', '•', ' ']);
    let start = shown.char_indices().rev().nth(3).map_or(0, |(at, _)| at);
    Some(&shown[start..]).filter(|ending| !ending.is_empty())
}

pub fn hint_number(ending: &str) -> u32 {
    Digest::of(ending.as_bytes()).short() as u32
}

fn words_of(key: &Key) -> Vec<String> {
    [words(&key.name), words(without_prefix(&key.hint))].concat()
}

/// Every hint has one of a few prefixes, such as `sk_live_`, so they find nothing.
fn without_prefix(hint: &str) -> &str {
    let after = |mark| hint.split_once(mark).map(|(_, rest)| rest);
    after("_live_").or_else(|| after("_test_")).unwrap_or(hint)
}

/// In lower case. `customer1042` is two words, or all such names would have one number.
fn words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    for word in
        text.to_lowercase().split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty())
    {
        match word.find(|c: char| c.is_ascii_digit()).filter(|letters| *letters >= 4) {
            Some(letters) => words.extend([word[..letters].to_owned(), word[letters..].to_owned()]),
            None => words.push(word.to_owned()),
        }
    }
    words
}

/// For each piece of `start`, the numbers that it can have in words that start so.
fn pieces(start: &str) -> Vec<RangeInclusive<u32>> {
    let characters: Vec<_> = start.chars().collect();
    let (first, later) = (SYMBOLS.pow(CHARACTERS as u32), SYMBOLS.pow(LATER_CHARACTERS as u32));
    let mut pieces = vec![range(0, first, characters.iter().take(CHARACTERS))];
    for at in (CHARACTERS..characters.len()).step_by(LATER_CHARACTERS) {
        let before = hint_number(&String::from_iter(&characters[..at]));
        let place = first + before % (u32::MAX - first - later);
        pieces.push(range(place, later, characters[at..].iter().take(LATER_CHARACTERS)));
    }
    pieces
}

/// Narrows `width` numbers from `number` on. Other scripts share the letters' symbols.
fn range<'a>(
    mut number: u32,
    mut width: u32,
    piece: impl Iterator<Item = &'a char>,
) -> RangeInclusive<u32> {
    for c in piece {
        width /= SYMBOLS;
        number += (1 + c.to_digit(36).unwrap_or(u32::from(*c) % 36)) * width;
    }
    number..=number + (width - 1)
}
