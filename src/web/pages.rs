//! The pages' files, built into the binary, and the headers that keep other sites out.

use std::net::IpAddr;

use axum::{
    Router,
    extract::Request,
    http::{HeaderMap, HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
    routing::get,
};

const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SHARED_FILES: [(&str, &str); 2] =
    [("/style.css", include_str!("static/style.css")), ("/page.js", include_str!("static/page.js"))];

/// Serves `(path, contents)` files, beside the style sheet and the script that all pages use.
pub fn serve(files: &[(&'static str, &'static str)]) -> Router {
    files.iter().chain(&SHARED_FILES).fold(Router::new(), |router, &(path, contents)| {
        let kind = match path.rsplit_once('.') {
            Some((_, "css")) => "text/css; charset=utf-8",
            Some(_) => "text/javascript; charset=utf-8",
            None => "text/html; charset=utf-8",
        };
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], contents)))
    })
}

pub(crate) fn operator_files() -> Router {
    serve(&[("/", include_str!("static/operator.html")), ("/operator.js", include_str!("static/operator.js"))])
}

/// Another site can point its own name at 127.0.0.1, and would then pass for this one.
pub fn is_addressed_to_loopback(headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| {
        host.host() == "localhost"
            || host.host().trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

pub async fn add_headers(request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Lets only the page itself press its buttons.
pub async fn refuse_other_sites(request: Request, next: Next) -> Response {
    let (origin, host) = (request.headers().get(header::ORIGIN), request.headers().get(header::HOST));
    let is_same_site =
        origin.and_then(|origin| origin.as_bytes().strip_prefix(b"http://")) == host.map(HeaderValue::as_bytes);
    let is_own = request.method().is_safe() || is_same_site;
    match is_own && is_addressed_to_loopback(request.headers()) {
        true => next.run(request).await,
        false => (StatusCode::FORBIDDEN, "only the demo's own page may do this\n").into_response(),
    }
}
