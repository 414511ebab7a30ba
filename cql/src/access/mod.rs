//! Logins and permissions, as Cassandra has them with `PasswordAuthenticator` and `CassandraAuthorizer`.
//!
//! Roles and their grants are part of the [`Schema`](crate::schema::Schema), so a table and the grants on it come and
//! go in one command. The `rights` of a role are computed once for each generation of the schema. A `session` that has
//! passed `login` points to them, and the `authorizer` compares one number to learn that they still hold.
//!
//! `ddl_permissions` says what each schema change requires. The statements on roles are in `dcl`.

mod authorizer;
mod ddl_permissions;
pub(crate) mod login;
mod rights;
mod session;

pub(crate) use authorizer::Authorizer;
pub use authorizer::Login;
pub(crate) use ddl_permissions::{check_ddl, check_truncate};
pub use login::LoginOptions;
pub(crate) use rights::Rights;
pub use session::Session;

pub use crate::password::{DEFAULT_HASH_COST, HASH_COSTS};
pub use crate::schema::Roles;
