//! `demo --serve`: the paper, taught from a page with a real cluster behind it. The page only draws what it is sent.

mod codes;
mod flow;
mod piggyback;
mod scene;
mod stage;

use std::sync::Arc;

use anyhow::Result;
use axum::{
    Json, Router,
    extract::{Query, State},
    middleware::from_fn,
    routing::{get, post},
};
use restripe_proto::{Error, Listener, Security, SystemHost};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use self::{
    codes::{Codes, Problem},
    stage::Stage,
};
use crate::{
    args::{Demo, Route},
    figures::savings,
    services::Sockets,
    show, signals, web,
};

type Shared = Arc<Mutex<Option<Stage>>>;
type Reply = Result<Json<Value>, Problem>;

async fn store(State(stage): State<Shared>, Json(codes): Json<Codes>) -> Reply {
    let (plan, mut stage) = (codes.plan()?, stage.lock().await);
    Ok(Json(stage.insert(Stage::new(plan).await?).scene()))
}

async fn convert(State(stage): State<Shared>, Json(request): Json<stage::Request>) -> Reply {
    let (plan, mut stage) = (request.codes.plan()?, stage.lock().await);
    Ok(Json(stage.insert(Stage::new(plan).await?).convert(&request.method).await?))
}

async fn switch_node(State(stage): State<Shared>, Json(switch): Json<stage::Switch>) -> Reply {
    let mut stage = stage.lock().await;
    Ok(Json(stage.as_mut().ok_or_else(|| Error::invalid("store a file first"))?.switch(switch).await?))
}

async fn measure_savings(State(stage): State<Shared>) -> Reply {
    // One cluster's work at a time.
    let _turn = stage.lock().await;
    Ok(Json(json!({"svg": savings::svg(&savings::measure().await?)})))
}

pub async fn serve(args: Demo, as_json: bool) -> Result<()> {
    let codes = Codes { from: args.from.to_string(), to: args.to.to_string(), plan: String::new() };
    codes.plan().map_err(|problem| Error::invalid(problem.message))?;
    let (address, stop) = (args.listen.as_deref().unwrap_or("127.0.0.1:0"), signals::stop()?);
    let listener = Listener::bind(&SystemHost, address, &Security::default().insecure(true)).await?;
    if !listener.address.ip().is_loopback() {
        return Err(Error::invalid("the demo's page has buttons, so it is served on loopback only").into());
    }
    let method = if matches!(args.route, Route::Direct) { "direct" } else { "optimal" };
    let start = json!({"from": codes.from, "to": codes.to, "method": method});
    let stage = Shared::default();
    let routes = Router::new()
        .route("/api/start", get(async move || Json(start)))
        .route("/api/store", post(store))
        .route("/api/convert", post(convert))
        .route("/api/node", post(switch_node))
        .route("/api/flow", get(async |Query(request)| flow::describe(request).map(Json)))
        .route("/api/piggyback", get(async |Query(codes)| piggyback::describe(&codes).map(Json)))
        .route("/api/savings", get(async || Json(json!({"svg": savings::svg(&[])}))).post(measure_savings))
        .with_state(stage.clone())
        .merge(web::classroom_files())
        .layer(from_fn(web::refuse_other_sites))
        .layer(from_fn(web::add_headers));

    let url = format!("http://{}/", listener.address);
    show::result(as_json, &json!({"url": url}), |_| format!("Open {url} in a browser. Ctrl-C stops the demo."))?;
    tokio::select! {
        served = axum::serve(Sockets(listener), routes) => served?,
        () = stop => {}
    }
    // Removes the cluster's folder.
    stage.lock().await.take();
    Ok(())
}
