//! The statement by which `terrace import --sstables` reaches a server. What its value means is up to a [`LoadHandler`].

use std::sync::{Arc, OnceLock};

use crate::binding::{ColumnSpec, Value};
use crate::context::Context;
use crate::request::{Outcome, Rows};
use crate::services::Services;
use crate::types::Type;
use crate::{Error, Result, StoreFuture, invalid};

/// It takes one blob, and gives one.
pub const LOAD_STATEMENT: &str = "LOAD ?";

/// Serves [`LOAD_STATEMENT`].
pub trait LoadHandler: Send + Sync {
    /// Answers a request, which a superuser has made if logins are on.
    fn handle<'a>(&'a self, request: &'a [u8]) -> StoreFuture<'a, Vec<u8>>;
}

pub(super) fn variables() -> Arc<[ColumnSpec]> {
    Rows::with_columns("system", "load", [("request", Type::Blob)]).columns.columns.clone().into()
}

/// The files of a load are taken as they are, and so no permission on a table is enough.
pub(super) async fn execute(
    handler: &OnceLock<Arc<dyn LoadHandler>>,
    services: &Services,
    cx: &Context<'_>,
    values: &[Value<'_>],
) -> Result<Outcome> {
    if services.authorizer.rights(cx.session, &cx.schema())?.is_some_and(|rights| !rights.is_superuser) {
        return Err(Error::Unauthorized("only a superuser may import SSTables".into()));
    }
    let (Some(handler), [Value::Bytes(request)]) = (handler.get(), values) else {
        return Err(invalid!("LOAD is only for `terrace import --sstables`"));
    };
    let mut rows = Rows::with_columns("system", "load", [("answer", Type::Blob)]);
    rows.push_row([Some(&*handler.handle(request).await?)]);
    Ok(Outcome::Rows(rows))
}
