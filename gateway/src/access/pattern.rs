//! A policy's patterns, in which `*` is any text and `?` any one character.
//!
//! Any team can write them, and any stranger the text. The wildcard crates take time in the product of both lengths.

/// A key, a prefix or a header that is longer than this is refused or matches nothing in any case, and browsers send no
/// longer Referer.
const MAX_TEXT_BYTES: usize = 4096;

/// What lies between its stars.
pub struct Pattern(Vec<String>);

/// What is left of `text` if it begins with `piece`.
fn strip_start<'a>(text: &'a str, piece: &str) -> Option<&'a str> {
    if !piece.contains('?') {
        return text.strip_prefix(piece);
    }
    let mut rest = text.chars();
    piece.chars().all(|own| rest.next().is_some_and(|found| own == '?' || own == found)).then_some(rest.as_str())
}

fn strip_end<'a>(text: &'a str, piece: &str) -> Option<&'a str> {
    let mut rest = text.chars();
    piece
        .chars()
        .rev()
        .all(|own| rest.next_back().is_some_and(|found| own == '?' || own == found))
        .then_some(rest.as_str())
}

/// What follows the first place where `text` has `piece`.
fn skip_past<'a>(text: &'a str, piece: &str) -> Option<&'a str> {
    match piece.contains('?') {
        true => text.char_indices().find_map(|(at, _)| strip_start(&text[at..], piece)),
        false => text.split_once(piece).map(|(_, rest)| rest),
    }
}

impl Pattern {
    pub fn new(text: &str) -> Self {
        Self(text.split('*').map(str::to_owned).collect())
    }

    pub fn matches(&self, text: &str) -> bool {
        let rest = strip_start(&text[..text.floor_char_boundary(MAX_TEXT_BYTES)], &self.0[0]);
        let [_, middle @ .., last] = &self.0[..] else { return rest == Some("") };
        let rest = rest.and_then(|rest| strip_end(rest, last));
        rest.and_then(|rest| middle.iter().try_fold(rest, |rest, piece| skip_past(rest, piece))).is_some()
    }

    /// The length of the pieces that have to be tried at every place in a text.
    pub fn slow_bytes(&self) -> usize {
        self.0[..self.0.len() - 1].iter().skip(1).filter(|piece| piece.contains('?')).map(String::len).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn naive(pattern: &[char], text: &[char]) -> bool {
        match (pattern, text) {
            (['*', rest @ ..], _) => (0..=text.len()).any(|at| naive(rest, &text[at..])),
            ([own, rest @ ..], [found, more @ ..]) => (*own == '?' || own == found) && naive(rest, more),
            _ => pattern.is_empty() && text.is_empty(),
        }
    }

    fn all_words(letters: &str) -> Vec<Vec<char>> {
        let longer = |words: &Vec<Vec<char>>| {
            Some(Vec::from_iter(words.iter().flat_map(|word| letters.chars().map(|own| [&word[..], &[own]].concat()))))
        };
        std::iter::successors(Some(vec![Vec::new()]), longer).take(6).flatten().collect()
    }

    #[test]
    fn every_short_pattern_agrees_with_the_naive_matcher() {
        let texts = all_words("aé");
        for pattern in all_words("aé*?") {
            let own = Pattern::new(&String::from_iter(&pattern));
            texts.iter().for_each(|text| {
                assert_eq!(own.matches(&String::from_iter(text)), naive(&pattern, text), "{pattern:?} {text:?}")
            });
        }
    }
}
