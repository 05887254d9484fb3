//! Status, metrics and the web page. This gathers the evidence from everywhere, and `health` judges it.

mod http;
mod metrics;
mod monitor;
mod page;
mod realm;
pub mod status;
mod survey;

pub(crate) use http::serve as serve_metrics;
pub(crate) use monitor::Monitor;
pub(crate) use realm::Scope;
