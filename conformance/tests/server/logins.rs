//! Logins and permissions, beyond what the golden scripts can say.

use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result};
use cdrs_tokio::authenticators::StaticPasswordAuthenticatorProvider;
use cdrs_tokio::cluster::NodeTcpConfigBuilder;
use cdrs_tokio::cluster::session::{SessionBuilder, TcpSessionBuilder};
use cdrs_tokio::compression::Compression;
use cdrs_tokio::frame::Version;
use cdrs_tokio::load_balancing::RoundRobinLoadBalancingStrategy;
use scylla::errors::{DbError, ExecutionError, RequestAttemptError};
use scylla::statement::Statement;
use scylla::statement::batch::{Batch, BatchType};
use terrace_conformance::client::request::{self, opcode};
use terrace_conformance::client::{Connection, ErrorCode, Parameters, Response};
use terrace_conformance::harness::Server;

use crate::support::{CREATE_SHOP, LOGINS, SUPERUSER_PASSWORD, lines, scylla_builder};

const READ: &str = "SELECT v FROM shop.t WHERE k = 1";

/// A server on which `alice` may read and write `shop.t`, and not `shop.other`.
fn start(settings: &[&str]) -> Result<(Server, Connection)> {
    let server = Server::start(&[&LOGINS, settings].concat())?;
    let mut root = root(&server)?;
    root.run_all([
        CREATE_SHOP,
        "CREATE TABLE shop.t (k int PRIMARY KEY, v text)",
        "CREATE TABLE shop.other (k int PRIMARY KEY, v text)",
        "INSERT INTO shop.t (k, v) VALUES (1, 'one')",
        "CREATE USER alice WITH PASSWORD 'wonderland'",
        "GRANT SELECT, MODIFY ON shop.t TO alice",
    ])?;
    Ok((server, root))
}

fn root(server: &Server) -> Result<Connection> {
    Connection::start_as(server.address(), 5, "cassandra", SUPERUSER_PASSWORD)
}

fn alice(server: &Server) -> Result<Connection> {
    Connection::start_as(server.address(), 4, "alice", "wonderland")
}

#[tokio::test]
async fn cdrs_logs_in_at_each_version_and_compression() -> Result<()> {
    let (server, _) = start(&[])?;
    for (version, compression) in [
        (Version::V3, Compression::Snappy),
        (Version::V4, Compression::Lz4),
        (Version::V5, Compression::None),
        (Version::V5, Compression::Lz4),
    ] {
        let nodes = NodeTcpConfigBuilder::new().with_contact_point(server.address().into()).with_version(version);
        let credentials = std::sync::Arc::new(StaticPasswordAuthenticatorProvider::new("alice", "wonderland"));
        let nodes = nodes.with_authenticator_provider(credentials).build().await?;
        let builder = TcpSessionBuilder::new(RoundRobinLoadBalancingStrategy::new(), nodes);
        let session = builder.with_compression(compression).build().await?;
        assert_eq!(session.query(READ).await?.response_body()?.into_rows().map(|rows| rows.len()), Some(1));
    }
    Ok(())
}

#[tokio::test]
async fn scylla_logs_in_and_each_entry_of_its_batch_is_checked() -> Result<()> {
    let (server, mut root) = start(&[])?;
    assert!(scylla_builder(&server).build().await.is_err());
    assert!(scylla_builder(&server).user("alice", "wrong").build().await.is_err());
    let session = scylla_builder(&server).user("alice", "wonderland").build().await?;
    let (allowed, forbidden) = ("INSERT INTO t (k) VALUES (2)", "INSERT INTO other (k) VALUES (2)");
    for last in [forbidden.into(), session.prepare(forbidden).await?.into()] {
        let batch = Batch::new_with_statements(BatchType::Logged, vec![allowed.into(), last]);
        let refusal = session.batch(&batch, ((), ())).await.err().context("the batch ran")?;
        let unauthorized =
            matches!(refusal, ExecutionError::LastAttemptError(RequestAttemptError::DbError(DbError::Unauthorized, _)));
        assert!(unauthorized, "{refusal}");
    }
    assert_eq!(lines(&root.run("SELECT k FROM shop.t")?), ["1"]);
    Ok(())
}

#[test]
fn nothing_runs_before_a_login() -> Result<()> {
    let (server, mut root) = start(&[])?;
    for version in 3..=5 {
        let (mut anonymous, greeting) = Connection::greet(server.address(), version)?;
        assert_eq!(greeting, Response::Authenticate("org.apache.cassandra.auth.PasswordAuthenticator".into()));
        assert_eq!(anonymous.log_in(&format!("nobody{version}"), "guess")?.code(), Some(ErrorCode::BAD_CREDENTIALS));
        for token in [&b"\xff\xff\xff\xff"[..], b"\0\0\0\0", b"\0\0\0\x06\0alice", b"\0\0\0\x04\0\xff\0x"] {
            assert_eq!(anonymous.call(opcode::AUTH_RESPONSE, token)?.code(), Some(ErrorCode::BAD_CREDENTIALS));
        }
        for response in [
            anonymous.query(READ, &Parameters::default())?,
            anonymous.prepare(READ)?,
            anonymous.execute(&root.prepared(READ)?, &Parameters::default())?,
            anonymous.call(opcode::REGISTER, &request::register("SCHEMA_CHANGE"))?,
            anonymous.call(opcode::STARTUP, &request::plain_startup())?,
        ] {
            assert_eq!(response.code(), Some(ErrorCode::PROTOCOL));
        }

        // A request may follow the credentials at once, and may then be large.
        let large = request::query_frame(version, 2, &format!("{READ}{}", " ".repeat(70_000)), &Parameters::default());
        let login = request::frame(version, 1, opcode::AUTH_RESPONSE, &request::credentials("alice", "wonderland"));
        anonymous.send(&[login, large].concat())?;
        assert_eq!(anonymous.receive()?.response, Response::AuthSuccess);
        assert!(matches!(anonymous.receive()?.response, Response::Rows(_)));
        assert_eq!(anonymous.log_in("cassandra", SUPERUSER_PASSWORD)?.code(), Some(ErrorCode::PROTOCOL));
    }
    Ok(())
}

#[test]
fn a_connection_that_has_not_logged_in_gets_little_memory_and_little_time() -> Result<()> {
    let server = Server::start(&LOGINS)?;
    let (mut greedy, _) = Connection::greet(server.address(), 4)?;
    greedy.send(&request::frame(4, 1, opcode::AUTH_RESPONSE, &[0; 65_537])[..9])?;
    assert_eq!(greedy.receive()?.response.code(), Some(ErrorCode::PROTOCOL));
    assert_eq!(greedy.read_until_closed()?, b"");

    let server = Server::start(&[&LOGINS[..], &["auth.login_timeout=100ms"]].concat())?;
    assert_eq!(Connection::open(server.address(), 4)?.read_until_closed()?, b"");
    Ok(())
}

#[test]
fn a_revocation_reaches_open_connections_and_cached_reads_at_once() -> Result<()> {
    let (server, mut root) = start(&[])?;
    let read = root.prepared(READ)?;
    let execute = |connection: &mut Connection| connection.execute(&read, &Parameters::default()).map(|it| it.code());
    let mut open = alice(&server)?;
    for (statement, expected) in [
        ("REVOKE SELECT ON shop.t FROM alice", Some(ErrorCode::UNAUTHORIZED)),
        ("GRANT SELECT ON shop.t TO alice", None),
    ] {
        root.run(statement)?;
        // The first execution brings the plan up to date, so that the second can be answered from RAM.
        assert_eq!([execute(&mut open)?, execute(&mut open)?], [expected; 2]);
    }
    assert_eq!(server.metric("terrace_requests_total{kind=\"execute_cached\"}")?, 1.0);

    root.run("ALTER ROLE alice WITH LOGIN = false")?;
    assert_eq!(execute(&mut open)?, Some(ErrorCode::UNAUTHORIZED));
    assert_eq!(open.read_until_closed()?, b"");
    assert!(alice(&server).is_err());

    // A new role with an old one's name does not inherit its connections, nor does it send them events.
    root.run("ALTER ROLE alice WITH LOGIN = true")?;
    let (mut open, mut listening) = (alice(&server)?, alice(&server)?);
    listening.call(opcode::REGISTER, &request::register("SCHEMA_CHANGE"))?;
    root.run("DROP ROLE alice")?;
    root.run("CREATE USER alice WITH PASSWORD 'another' SUPERUSER")?;
    root.run("DROP TABLE shop.other")?;
    assert_eq!(execute(&mut open)?, Some(ErrorCode::UNAUTHORIZED));
    assert_eq!(listening.read_until_closed()?, b"");
    assert!(alice(&server).is_err());
    Ok(())
}

#[test]
fn roles_and_grants_survive_a_kill_and_a_spell_without_logins() -> Result<()> {
    let (mut server, mut before) = start(&[])?;
    before.run_all([
        "CREATE ROLE \"o'dd/\"",
        "GRANT \"o'dd/\" TO alice",
        "CREATE ROLE gone",
        "GRANT gone TO alice",
        "DROP ROLE gone",
    ])?;
    let state =
        |root: &mut Connection| anyhow::Ok([root.run("LIST ALL")?, root.run("SELECT * FROM system_auth.roles")?]);
    let expected = state(&mut before)?;
    server.kill()?;
    server.set("auth.superuser_password=ignored");
    server.restart()?;
    assert_eq!(state(&mut root(&server)?)?, expected);
    assert_eq!(lines(&alice(&server)?.run(READ)?), ["'one'"]);

    server.stop()?;
    server.set("auth.enabled=false");
    server.restart()?;
    let mut anyone = Connection::start(server.address(), 4)?;
    assert_eq!(lines(&anyone.run("SELECT count(salted_hash), count(role) FROM system_auth.roles")?), ["0, 3"]);
    anyone.run("DROP TABLE shop.t")?;
    anyone.run("CREATE TABLE shop.t (k int PRIMARY KEY, v text)")?;

    server.kill()?;
    for setting in ["auth.enabled=true", "auth.reset_superuser=true", "auth.superuser_password=new"] {
        server.set(setting);
    }
    server.restart()?;
    assert_eq!(alice(&server)?.query(READ, &Parameters::default())?.code(), Some(ErrorCode::UNAUTHORIZED));
    assert!(root(&server).is_err());
    Connection::start_as(server.address(), 4, "cassandra", "new")?.run(READ).map(drop)
}

#[test]
fn there_is_no_built_in_password() -> Result<()> {
    let refusal = Server::start(&["auth.enabled=true"]).err().context("the server started")?.to_string();
    assert!(refusal.contains("set auth.superuser_password"), "{refusal}");
    Ok(())
}

#[test]
fn a_hash_that_is_malformed_or_too_costly_is_refused() -> Result<()> {
    let (_server, mut root) = start(&[])?;
    let hash = lines(&root.run("SELECT salted_hash FROM system_auth.roles WHERE role = 'alice'")?).concat();
    assert!(hash.starts_with("'$2a$04$") && hash.len() == 62, "{hash}");
    for bad in
        [hash.replace("$04$", "$31$"), hash.replace("$2a$", "$2x$"), format!("{}é'", &hash[..59]), "'$$$'".into()]
    {
        let statement = format!("ALTER ROLE alice WITH HASHED PASSWORD = {bad}");
        assert_eq!(root.query(&statement, &Parameters::default())?.code(), Some(ErrorCode::INVALID), "{bad}");
    }
    Ok(())
}

#[tokio::test]
async fn no_secret_is_shown_and_traces_are_private() -> Result<()> {
    let (server, mut root) = start(&["log_level=debug"])?;
    let session = scylla_builder(&server).user("cassandra", SUPERUSER_PASSWORD).build().await?;
    let traced = |text: &str| {
        let mut statement = Statement::new(text);
        statement.set_tracing(true);
        statement
    };
    let change = session.prepare(traced("ALTER ROLE alice WITH PASSWORD = 'wonderland'")).await?;
    session.execute_unpaged(&change, ()).await?;
    session.query_unpaged(traced("CREATE USER bob WITH PASSWORD 'wonderland'"), ()).await?;
    let own = scylla_builder(&server).user("alice", "wonderland").build().await?;
    own.query_unpaged(traced(READ), ()).await?;
    assert!(Connection::start_as(server.address(), 4, "wonderland", "alice").is_err());

    let traces = "SELECT parameters FROM system_traces.sessions";
    let mut shown = lines(&root.run(traces)?);
    // Those of three statements and one preparation.
    assert_eq!(shown.len(), 4);
    assert!(matches!(&lines(&alice(&server)?.run(traces)?)[..], [only] if only.contains(READ)));
    let sessions_with_events = [&mut alice(&server)?, &mut root].map(|connection| {
        crate::support::line_set(connection, "SELECT session_id FROM system_traces.events").map(|ids| ids.len()).ok()
    });
    assert_eq!(sessions_with_events, [Some(1), Some(4)]);
    root.run("GRANT SELECT ON KEYSPACE system_traces TO alice")?;
    assert_eq!(alice(&server)?.run(traces)?.rows.len(), 4);

    shown.extend(lines(&root.run("SELECT query_string FROM system.prepared_statements")?));
    shown.extend([server.log(), server.admin().request("GET", "/")?, server.admin().request("GET", "/metrics")?]);
    for text in shown {
        assert!(["wonderland", SUPERUSER_PASSWORD, "$2a$"].iter().all(|secret| !text.contains(secret)), "{text}");
    }
    assert!(server.log().contains("a login failed"));
    assert_eq!(server.metric("terrace_logins_total{result=\"failure\"}")?, 1.0);
    assert_eq!(server.folder().join("data").metadata()?.permissions().mode() & 0o007, 0);
    Ok(())
}
