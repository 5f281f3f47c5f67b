//! Where a request comes from. Anyone can send `X-Forwarded-For`, so it counts only from a proxy that is trusted.

use std::{
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use hyper::HeaderMap;
use ipnet::IpNet;

use crate::{
    access::{Context, parse_network},
    errors::{S3Result, s3_error},
};

#[derive(Clone, Copy, Debug)]
pub struct Proxy(IpNet);

impl FromStr for Proxy {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_network(text.trim())
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not an IP address, or a range such as 10.0.0.0/24"))
    }
}

/// Each proxy adds to the end of such a list.
fn from_the_end<'a>(headers: &'a HeaderMap, name: &str) -> impl Iterator<Item = &'a str> {
    let items = headers.get_all(name).into_iter().rev().flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    items.map(|item| str::from_utf8(item).unwrap_or_default().trim())
}

/// The address is the last that is no trusted proxy's. Whatever stands before that, the caller may have made up.
pub fn context_of(peer: IpAddr, is_tls: bool, headers: &HeaderMap, proxies: &[Proxy]) -> S3Result<Context> {
    let is_trusted = |address: IpAddr| proxies.iter().any(|Proxy(network)| network.contains(&address));
    let scheme = from_the_end(headers, "x-forwarded-proto").next().filter(|_| is_trusted(peer));
    let (mut address, mut hops) = (peer, from_the_end(headers, "x-forwarded-for"));
    while is_trusted(address)
        && let Some(hop) = hops.next()
    {
        let parsed = hop.parse::<IpAddr>().or_else(|_| hop.parse().map(|own: SocketAddr| own.ip()));
        address =
            parsed.map_err(|_| s3_error!(InvalidRequest, "cannot read the address in X-Forwarded-For"))?.to_canonical();
    }
    let referer = headers.get("referer").map(|own| String::from_utf8_lossy(own.as_bytes()).into_owned());
    Ok(Context { address, is_secure: scheme.map_or(is_tls, |own| own.eq_ignore_ascii_case("https")), referer })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_trusted_proxies_have_added_counts() {
        let proxies = ["10.0.0.0/24".parse().unwrap()];
        for (peer, lines, expected) in [
            ("192.0.2.1", &["10.1.1.1"][..], Some(("192.0.2.1", false))),
            ("10.0.0.1", &[], Some(("10.0.0.1", true))),
            ("10.0.0.1", &["junk, 10.1.1.1, 192.0.2.1:80, 10.0.0.2"], Some(("192.0.2.1", true))),
            ("10.0.0.1", &["10.1.1.1", "::ffff:192.0.2.1"], Some(("192.0.2.1", true))),
            ("10.0.0.1", &["10.1.1.1, unknown"], None),
        ] {
            let pairs =
                lines.iter().map(|&line| ("x-forwarded-for", line)).chain([("x-forwarded-proto", "http, https")]);
            let headers =
                HeaderMap::from_iter(pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())));
            let found = context_of(peer.parse().unwrap(), false, &headers, &proxies)
                .ok()
                .map(|own| (own.address, own.is_secure));
            assert_eq!(found, expected.map(|(address, is_secure)| (address.parse().unwrap(), is_secure)), "{lines:?}");
        }
    }
}
