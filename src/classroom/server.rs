//! The page's routes. The page only draws what it is sent.

use std::sync::Arc;

use anyhow::Result;
use axum::{
    Json, Router,
    extract::{Query, State},
    middleware::from_fn,
    routing::{get, post},
};
use restripe_client::{Route, Scheme};
use restripe_common::{Error, Listener, SystemPlatform};
use restripe_transfer::rpc::Security;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::{
    classroom::{
        codes::{Codes, Problem},
        figures::savings,
        fleet, flow, piggyback, repair,
        stage::{self, Stage},
    },
    web::{Sockets, pages},
};

const FILES: [(&str, &str); 7] = [
    ("/", include_str!("static/classroom.html")),
    ("/classroom.js", include_str!("static/classroom.js")),
    ("/fleet.js", include_str!("static/fleet.js")),
    ("/flow.js", include_str!("static/flow.js")),
    ("/piggyback.js", include_str!("static/piggyback.js")),
    ("/scene.js", include_str!("static/scene.js")),
    ("/watch.js", include_str!("static/watch.js")),
];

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

async fn repair(State(stage): State<Shared>, Json(request): Json<repair::Request>) -> Reply {
    let (plans, mut stage) = (request.plans()?, stage.lock().await);
    let (repaired, answer) = repair::compare(plans).await?;
    *stage = Some(repaired);
    Ok(Json(answer))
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

pub struct Classroom {
    listener: Listener,
    /// What the page shows first.
    start: Value,
}

impl Classroom {
    pub async fn bind(address: &str, from: Scheme, to: Scheme, route: Route) -> Result<Self> {
        let codes = Codes { from: from.to_string(), to: to.to_string(), plan: String::new() };
        codes.plan().map_err(|problem| Error::invalid(problem.message))?;
        let listener =
            restripe_transfer::rpc::listen(&SystemPlatform, address, &Security::default().insecure(true)).await?;
        if !listener.address.ip().is_loopback() {
            return Err(Error::invalid("the demo's page has buttons, so it is served on loopback only").into());
        }
        let method = if route == Route::Direct { "direct" } else { "optimal" };
        // Someone who has named a conversion of their own wants to see that first.
        let view = if (&*codes.from, &*codes.to, method) == ("4+1", "8+2", "optimal") { "fleet" } else { "watch" };
        Ok(Self { listener, start: json!({"from": codes.from, "to": codes.to, "method": method, "view": view}) })
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.listener.address)
    }

    pub async fn serve(self, stop: impl Future<Output = ()>) -> Result<()> {
        let (Self { listener, start }, stage) = (self, Shared::default());
        let routes = Router::new()
            .route("/api/start", get(async move || Json(start)))
            .route("/api/store", post(store))
            .route("/api/convert", post(convert))
            .route("/api/repair", post(repair))
            .route("/api/fleet", get(async |Query(request)| fleet::describe(request).map(Json)))
            .route("/api/node", post(switch_node))
            .route("/api/flow", get(async |Query(request)| flow::describe(request).map(Json)))
            .route("/api/piggyback", get(async |Query(codes)| piggyback::describe(&codes).map(Json)))
            .route("/api/savings", get(async || Json(json!({"svg": savings::svg(&[])}))).post(measure_savings))
            .with_state(stage.clone())
            .merge(pages::serve(&FILES))
            .layer(from_fn(pages::refuse_other_sites))
            .layer(from_fn(pages::add_headers));
        tokio::select! {
            served = axum::serve(Sockets(listener), routes) => served?,
            () = stop => {}
        }
        // Removes the cluster's folder.
        stage.lock().await.take();
        Ok(())
    }
}
