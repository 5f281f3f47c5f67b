//! Dates, which the gateway keeps in milliseconds since 1970.

use std::time::{Duration, UNIX_EPOCH};

use chrono::{DateTime, NaiveDateTime, SecondsFormat};

/// The end of the year 9999, after which no date can be written.
const LAST_MS: u64 = 253_402_300_799_000;

/// As XML has it.
pub fn time(ms: u64) -> String {
    DateTime::from_timestamp_millis(ms.min(LAST_MS) as i64)
        .unwrap_or_default()
        .to_rfc3339_opts(SecondsFormat::Millis, true)
}

pub fn http_date(ms: u64) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(ms.min(LAST_MS)))
}

pub fn now_ms() -> i64 {
    UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
}

pub fn parse_time(text: &str) -> Option<i64> {
    Some(DateTime::parse_from_rfc3339(text.trim()).ok()?.timestamp_millis())
}

/// The three forms of RFC 9110, and those of mail, which it asks servers to take too. The weekday counts for nothing.
pub fn parse_http(text: &str) -> Option<i64> {
    let rest = text.trim().trim_start_matches(char::is_alphabetic).trim_start_matches([',', ' ']);
    let mail = DateTime::parse_from_rfc2822(&rest.replace("UTC", "GMT")).ok().map(|date| date.naive_utc());
    let obsolete = ["%d-%b-%y %T GMT", "%d-%b-%Y %T GMT", "%b %e %T %Y"];
    let date = mail.or_else(|| obsolete.iter().find_map(|form| NaiveDateTime::parse_from_str(rest, form).ok()));
    Some(date?.and_utc().timestamp_millis())
}

/// Such as `20261224T210000Z`.
pub fn parse_compact(text: &str) -> Option<i64> {
    Some(NaiveDateTime::parse_from_str(text, "%Y%m%dT%H%M%SZ").ok()?.and_utc().timestamp_millis())
}

pub fn compact(ms: i64) -> String {
    DateTime::from_timestamp_millis(ms).unwrap_or_default().format("%Y%m%dT%H%M%SZ").to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_form_of_a_date_is_read() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sun, 6 Nov 1994 08:49:37 GMT",
            "Mon, 06 Nov 1994 08:49:37 UTC",
            "Sun, 06 Nov 1994 09:49:37 +0100",
            "6 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
        ] {
            assert_eq!(parse_http(text), Some(784_111_777_000), "{text}");
        }
        assert_eq!(["", "0", "-1", "soon", "Sun, 31 Nov 1994 08:49:37 GMT"].map(parse_http), [None; 5]);
        assert_eq!(http_date(u64::MAX), "Fri, 31 Dec 9999 23:59:59 GMT");
    }
}
