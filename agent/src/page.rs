//! The chat page's files, embedded in the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

macro_rules! written {
    ($name:literal) => {
        include_bytes!(concat!("../../web-ui/static/", $name))
    };
}

macro_rules! built {
    ($name:literal) => {
        include_bytes!(concat!(env!("OUT_DIR"), "/", $name))
    };
}

const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Path, media type and content.
static FILES: [(&str, &str, &[u8]); 10] = [
    ("/", "text/html; charset=utf-8", written!("index.html")),
    ("/icon.svg", "image/svg+xml", written!("icon.svg")),
    ("/base.css", CSS, written!("base.css")),
    ("/frame.css", CSS, written!("frame.css")),
    ("/thread.css", CSS, written!("thread.css")),
    ("/markdown.css", CSS, written!("markdown.css")),
    ("/privacy.css", CSS, written!("privacy.css")),
    ("/start.js", SCRIPT, written!("start.js")),
    ("/app.js", SCRIPT, built!("app.js")),
    ("/app_bg.wasm", "application/wasm", built!("app_bg.wasm")),
];

pub fn router() -> Router {
    FILES.iter().fold(Router::new(), |router, &(path, media_type, content)| {
        router.route(path, get(([(header::CONTENT_TYPE, media_type)], content)))
    })
}
