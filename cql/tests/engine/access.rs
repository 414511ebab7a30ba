//! What the engine refuses by itself, whatever its caller does for a session. Golden scripts cover the rules.

use std::sync::atomic::Ordering::Relaxed;

use terrace_cql::access::LoginOptions;
use terrace_cql::{BatchEntry, BatchKind, Error, Options, Session, StatementRef};

use crate::node::Node;

const READ: &str = "SELECT k FROM ks.t WHERE k = 1";
const WRITE: &str = "INSERT INTO ks.t (k) VALUES (1)";

/// A node whose session is the superuser's, and a session of a role that may read and write `t`.
async fn with_logins() -> (Node, Session) {
    let mut node = Node::with(&["CREATE TABLE t (k int PRIMARY KEY)", WRITE]).await;
    let options = LoginOptions { superuser_password: Some("root".into()), reset_superuser: false, hash_cost: 4 };
    node.engine.require_logins(options).await.unwrap();
    node.session.login = node.engine.log_in("cassandra", b"root").await;
    node.run("CREATE USER alice WITH PASSWORD 'a'").await;
    node.run("GRANT SELECT, MODIFY ON t TO alice").await;
    let alice = Session { login: node.engine.log_in("alice", b"a").await, ..node.session.clone() };
    (node, alice)
}

/// Whether a session gets through as a query, prepared, cached and in a batch.
async fn ways_in(node: &Node, session: &Session) -> [bool; 4] {
    let (engine, options) = (&node.engine, &Options::default());
    let id = engine.prepare(&node.session, READ, None).unwrap().id;
    let batch = [BatchEntry { statement: StatementRef::Text(WRITE), values: &[] }];
    let passed = |result| match result {
        Ok(_) => true,
        Err(Error::Unauthorized(_)) => false,
        Err(other) => panic!("{other}"),
    };
    [
        passed(engine.query(session, READ, options).await),
        passed(engine.execute(session, &id, options).await),
        engine.execute_cached(session, &id, options, &mut Vec::new(), |_, _| ()).is_some(),
        passed(engine.batch(session, BatchKind::Logged, &batch, options).await),
    ]
}

#[tokio::test]
async fn a_session_without_a_login_can_do_nothing() {
    let (node, alice) = with_logins().await;
    let anonymous = Session { login: None, ..alice };
    assert_eq!(ways_in(&node, &anonymous).await, [false; 4]);
    assert!(matches!(node.engine.prepare(&anonymous, READ, None), Err(Error::Unauthorized(_))));
    for text in ["SELECT * FROM system.local", "USE ks", "DESCRIBE SCHEMA", "TRUNCATE t", "DROP TABLE t", "LIST ROLES"]
    {
        let result = node.engine.query(&anonymous, text, &Options::default()).await;
        assert!(matches!(result, Err(Error::Unauthorized(_))), "{text}");
    }
}

#[tokio::test]
async fn a_session_that_is_never_refreshed_still_follows_its_role() {
    let (node, alice) = with_logins().await;
    assert_eq!(ways_in(&node, &alice).await, [true; 4]);
    node.run("REVOKE ALL ON t FROM alice").await;
    assert_eq!(ways_in(&node, &alice).await, [false; 4]);
    node.run("GRANT ALL ON KEYSPACE ks TO alice").await;
    assert_eq!(ways_in(&node, &alice).await, [true, true, false, true]);
    node.run("DROP ROLE alice").await;
    node.run("CREATE USER alice SUPERUSER").await;
    assert_eq!(ways_in(&node, &alice).await, [false; 4]);
}

#[tokio::test]
async fn a_revocation_whose_answer_was_lost_holds_once_it_is_repeated() {
    let (node, alice) = with_logins().await;
    node.store.lose_next_answer.store(true, Relaxed);
    assert!(node.try_run("REVOKE ALL ON t FROM alice", &Options::default()).await.is_err());
    node.run("REVOKE ALL ON t FROM alice").await;
    assert_eq!(ways_in(&node, &alice).await, [false; 4]);
}

#[tokio::test]
async fn only_the_current_password_is_recalled() {
    let (node, _) = with_logins().await;
    let recalls = |password: &str| node.engine.cached_login("alice", password.as_bytes()).is_some();
    assert_eq!((recalls("a"), recalls("b")), (true, false));
    node.run("ALTER USER alice WITH PASSWORD 'b'").await;
    assert_eq!((recalls("a"), recalls("b")), (false, false));
    assert!(node.engine.log_in("alice", b"b").await.is_some());
    assert_eq!((recalls("a"), recalls("b")), (false, true));
}

#[tokio::test]
async fn an_empty_password_lets_nobody_in_however_often_it_is_tried() {
    let (node, _) = with_logins().await;
    node.run("ALTER USER alice WITH PASSWORD ''").await;
    assert!(node.engine.log_in("alice", b"").await.is_none());
    assert!(node.engine.cached_login("alice", b"").is_none());
}
