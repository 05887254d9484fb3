//! The place that holds a backup: a folder, or an S3 bucket.

mod bucket;
mod environment;
mod folder;
mod listed;
mod place;
mod url;

pub use self::environment::Environment;
pub(crate) use self::listed::Listed;
pub(crate) use self::place::Fetched;
pub use self::place::Location;
pub use self::url::Url;
