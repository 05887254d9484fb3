//! Status and metrics. This gathers the evidence from everywhere, and `health` judges it.

mod metrics;
mod monitor;
mod realm;
pub mod status;
mod survey;

pub(crate) use metrics::serve as serve_metrics;
pub(crate) use monitor::Monitor;
pub(crate) use realm::Scope;
