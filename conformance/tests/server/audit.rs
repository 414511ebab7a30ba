//! The audit log. Types and categories are those that Cassandra 5.0.9 logs for the same statements.

use std::fs;

use anyhow::Result;
use serde_json::Value;
use terrace_conformance::client::{Connection, Parameters};
use terrace_conformance::harness::{Server, wait_until};

use crate::support::{CREATE_SHOP, LOGINS, SUPERUSER_PASSWORD, admin_text, superuser};

const TABLE: &str = "CREATE TABLE shop.t (k int PRIMARY KEY, v text)";

fn text(server: &Server) -> Result<String> {
    Ok(fs::read_to_string(server.folder().join("data/audit/audit.log"))?)
}

/// The user, the category and the type of each entry.
fn entries(server: &Server) -> Result<Vec<String>> {
    let brief =
        |entry: Value| ["user", "category", "type"].map(|it| entry[it].as_str().unwrap_or("-").to_owned()).join(" ");
    text(server)?
        .split_inclusive('\n')
        .filter(|it| it.ends_with('\n'))
        .map(|it| Ok(brief(serde_json::from_str(it)?)))
        .collect()
}

#[test]
fn logins_schema_changes_and_grants_are_synced_before_their_answers() -> Result<()> {
    let mut server = Server::start(&[&LOGINS[..], &["audit.enabled=true"]].concat())?;
    let mut root = superuser(&server)?;
    root.run_all([CREATE_SHOP, TABLE, "CREATE ROLE bob WITH LOGIN = true AND PASSWORD = 'hunter2'"])?;
    root.run_all(["INSERT INTO shop.t (k) VALUES (1)", "SELECT * FROM shop.t", "TRUNCATE shop.t"])?;
    assert!(Connection::start_as(server.address(), 4, "bob", "hunter3").is_err());
    assert!(Connection::start_as(server.address(), 4, "bob", "hunter2")?.run("SELECT * FROM shop.t").is_err());
    admin_text(&server, "flush")?;
    root.run("GRANT SELECT ON shop.t\nTO bob")?;
    server.kill()?;
    let right = [
        "cassandra AUTH LOGIN_SUCCESS",
        "cassandra DDL CREATE_KEYSPACE",
        "cassandra DDL CREATE_TABLE",
        "cassandra DCL CREATE_ROLE",
        "cassandra DDL TRUNCATE",
        "bob AUTH LOGIN_ERROR",
        "bob AUTH LOGIN_SUCCESS",
        "bob AUTH UNAUTHORIZED_ATTEMPT",
        "- ADMIN ACTION",
        "cassandra DCL GRANT",
    ];
    assert_eq!(entries(&server)?, right);
    assert!(!text(&server)?.contains("hunter") && !text(&server)?.contains(SUPERUSER_PASSWORD));
    Ok(())
}

#[test]
fn reads_and_writes_are_logged_by_choice_also_from_the_cache() -> Result<()> {
    let server = Server::start(&LOGINS)?;
    let mut root = superuser(&server)?;
    root.run_all([
        CREATE_SHOP,
        TABLE,
        "CREATE USER bob WITH PASSWORD 'b' SUPERUSER",
        "INSERT INTO shop.t (k) VALUES (1)",
    ])?;
    let mut bob = Connection::start_as(server.address(), 4, "bob", "b")?;
    let prepared =
        [bob.prepared("SELECT * FROM shop.t WHERE k = 1")?, bob.prepared("UPDATE shop.t SET v = 'a' WHERE k = 1")?];
    bob.execute(&prepared[0], &Parameters::default())?;
    let filter = "audit.included_categories=QUERY,DML,ERROR,ADMIN audit.excluded_users=cassandra";
    admin_text(&server, &format!("set audit.enabled=true {filter}"))?;

    root.run("SELECT * FROM shop.t")?;
    prepared.iter().try_for_each(|prepared| bob.execute(prepared, &Parameters::default()).map(drop))?;
    bob.run_all(["SELECT * FROM system.local", "INSERT INTO shop.t (k) VALUES (2)"])?;
    assert!(bob.run("ALTER ROLE bob WITH PASSWORD 'hunter2' oops").is_err());
    admin_text(&server, "set audit.enabled=false")?;
    bob.run("SELECT * FROM shop.t")?;
    let right = [
        "- ADMIN SET",
        "bob QUERY SELECT",
        "bob DML UPDATE",
        "bob DML UPDATE",
        "bob ERROR REQUEST_FAILURE",
        "- ADMIN SET",
    ];
    wait_until("the entries", || Ok(entries(&server)?.len() >= right.len()))?;
    assert_eq!(entries(&server)?, right);
    assert!(!text(&server)?.contains("hunter"));
    Ok(())
}
