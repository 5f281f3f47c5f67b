//! The Range header, as RFC 9110 and S3 read it.

use std::ops::Range;

/// None if the header is to be ignored: it is malformed, or has another unit, or several ranges, which S3 does not
/// serve. The range is empty if the object has none of its bytes.
pub fn resolve(header: &str, size_bytes: u64) -> Option<Range<u64>> {
    let (unit, range) = header.split_once('=')?;
    let (first, last) = range.trim().split_once('-').filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |digits: &str| {
        (!digits.is_empty() && digits.bytes().all(|digit| digit.is_ascii_digit()))
            .then(|| digits.parse().unwrap_or(u64::MAX))
    };
    if first.is_empty() {
        // The end of an empty object is all of it, which no Content-Range can say.
        let length = number(last).filter(|&length| size_bytes > 0 || length == 0)?;
        return Some(size_bytes.saturating_sub(length)..size_bytes);
    }
    let (first, last) = (number(first)?, if last.is_empty() { u64::MAX } else { number(last)? });
    (first <= last).then(|| first..last.saturating_add(1).min(size_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_range_is_served_and_anything_else_is_ignored() {
        let huge = "9".repeat(30);
        for (range, expected) in [
            ("2-4", 2..5),
            ("2-", 2..10),
            ("-3", 7..10),
            ("-30", 0..10),
            (&format!("0-{huge}"), 0..10),
            (" 9-9", 9..10),
        ] {
            assert_eq!(resolve(&format!("Bytes={range}"), 10), Some(expected));
        }
        for range in ["10-", "-0", "11-12", &format!("{huge}-")] {
            assert!(resolve(&format!("bytes={range}"), 10).unwrap().is_empty(), "{range}");
        }
        assert_eq!(
            ["bytes=-8", "bytes=-0", "bytes=0-"].map(|header| resolve(header, 0)),
            [None, Some(0..0), Some(0..0)]
        );
        for header in ["bytes=0-1,3-4", "bytes=4-2", "bytes=-", "bytes=a-b", "bytes=+1-2", "items=0-1", "0-1", ""] {
            assert_eq!(resolve(header, 10), None, "{header}");
        }
    }
}
