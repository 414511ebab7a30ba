use super::input::MAX_DEPTH;
use super::parse;
use crate::Error;
use crate::syntax::ast::*;

fn syntax_error(text: &str) -> String {
    match parse(text) {
        Err(Error::Syntax(message)) => message,
        other => panic!("{text:.200} gave {:.200}", format!("{other:?}")),
    }
}

fn select(text: &str) -> Select {
    match parse(text).unwrap().statement {
        Statement::Select(select) => *select,
        other => panic!("{other:?}"),
    }
}

fn operation(text: &str) -> Operation {
    let Statement::Modification(update) = parse(&format!("UPDATE t SET {text} WHERE k = 0")).unwrap().statement else {
        panic!("not an update")
    };
    let Action::Update(mut assignments) = update.action else { panic!("not an update") };
    assignments.remove(0).operation
}

fn term(text: &str) -> Term {
    let Operation::Set(term) = operation(&format!("c = {text}")) else { panic!("not a plain assignment") };
    term
}

#[test]
fn the_longest_spelling_of_a_constant_wins() {
    use ConstantKind::*;
    for (written, kind, text) in [
        ("-12", Integer, "-12"),
        ("1e5", Float, "1e5"),
        ("0.25", Float, "0.25"),
        ("0xCAFE", Hex, "0xCAFE"),
        ("1.", Float, "1."),
        ("-nan", Float, "-NaN"),
        ("INFINITY", Float, "Infinity"),
        ("TRUE", Boolean, "true"),
        ("1d", Duration, "1d"),
        ("-1mo2ms3µs", Duration, "-1mo2ms3µs"),
        ("P1YT2M", Duration, "P1YT2M"),
        ("P0001-02-03T04:05:06", Duration, "P0001-02-03T04:05:06"),
        ("0x", Hex, "0x"),
        ("123e4567-e89b-12d3-a456-426614174000", Uuid, "123e4567-e89b-12d3-a456-426614174000"),
        ("fa15e000-e89b-12d3-a456-426614174000", Uuid, "fa15e000-e89b-12d3-a456-426614174000"),
        ("'it''s -- here'", String, "it's -- here"),
        ("$$it's $ here$$", String, "it's $ here"),
        ("/* a */ '' // b\n", String, ""),
    ] {
        let constant = Term::Constant(Constant { kind, text: text.into() });
        assert_eq!(term(written), constant, "{written}");
        let at_the_end = select(&format!("SELECT * FROM t WHERE c = {written}")).relations;
        assert_eq!(at_the_end, [Relation::Column("c".into(), Predicate::Compare(Comparison::Eq, constant))]);
    }
}

#[test]
fn products_bind_tighter_than_sums_and_both_to_the_left() {
    let join = |left, op, right| Term::Arithmetic(Box::new(left), op, Box::new(right));
    let product = join(term("2"), ArithmeticOp::Multiply, term("3"));
    let expected = join(join(term("1"), ArithmeticOp::Subtract, product), ArithmeticOp::Add, term("4"));
    assert_eq!(term("1 - 2 * 3 + 4"), expected);
}

#[test]
fn brackets_are_told_apart_by_what_they_hold() {
    assert!(matches!(term("{}"), Term::Set(_)));
    assert!(matches!(term("{a: 1}"), Term::UserType(_)));
    assert!(matches!(term("{now(): 1}"), Term::Map(_)));
    assert!(matches!(term("{:a : :b}"), Term::Map(_)));
    assert!(matches!(term("('a')"), Term::Tuple(_)));
    assert!(matches!(term("(int) ?"), Term::Hint(..)));
    assert!(matches!(term("(frozen<list<int>>) [1]"), Term::Hint(..)));
    assert!(matches!(select("SELECT (a) AS b FROM t").selectors[0].selectable, Selectable::Tuple(_)));
    assert!(matches!(select("SELECT (a) b FROM t").selectors[0].selectable, Selectable::Hint(..)));
    assert!(matches!(select("SELECT m[1..2] FROM t").selectors[0].selectable, Selectable::Slice(_, Some(_), Some(_))));
    assert!(matches!(select("SELECT a.b FROM t").selectors[0].selectable, Selectable::Field(..)));
    assert!(matches!(select("SELECT a.b() FROM t").selectors[0].selectable, Selectable::Call(..)));
}

#[test]
fn an_assignment_may_name_only_its_own_column() {
    assert_eq!(operation("c = [1] + c"), Operation::Prepend(term("[1]")));
    assert_eq!(operation("c = c -1"), Operation::Add(term("-1")));
    assert_eq!(operation("c -= 1"), Operation::Subtract(term("1")));
    for text in ["c = d + 1", "c = [1] + d", "c = 1, c = 2", "c[0] = 1, c = []", "c.f = 1, c.f = 2"] {
        syntax_error(&format!("UPDATE t SET {text} WHERE k = 0"));
    }
}

#[test]
fn unreserved_keywords_are_names() {
    let plain = select("SELECT json, distinct, count, ttl, \"Se\"\"lect\" FROM Key.values WHERE contains CONTAINS 1");
    let names = ["json", "distinct", "count", "ttl", "Se\"lect"].map(|name| Selectable::Column(name.into()));
    assert!(plain.selectors.iter().map(|selector| &selector.selectable).eq(&names));
    assert!(!plain.json && !plain.distinct);
    assert_eq!(plain.table.to_string(), "key.values");
    let both = select("SELECT JSON DISTINCT json FROM t");
    assert!(both.json && both.distinct);
}

#[test]
fn markers_are_numbered_in_the_order_of_the_text() {
    let text = "SELECT JSON m[?] FROM t WHERE (a, b) IN (?, :x) LIMIT :x;;";
    assert_eq!(parse(text).unwrap().marker_count, 4);
    assert_eq!(select(text).limit, Some(Term::Marker(Marker { index: 3, name: Some("x".into()) })));
}

#[test]
fn errors_say_where_and_what() {
    assert_eq!(syntax_error("SELECT a\nFROM t WHERE é"), "line 2:13 expected a column name, but found 'é'");
    assert_eq!(syntax_error("INSERT INTO t (a b)"), "line 1:17 expected ',' or ')', but found 'b'");
    assert_eq!(syntax_error("USE 'ks"), "line 1:4 this quote is never closed");
    assert!(syntax_error("CREATE TABLE t (order int)").ends_with("which as a name needs double quotes"));
    for options in ["PASSWORD 'secret'", "PASSWORD = secret", "PASSWORD = \"secret\"", "PASSWORD = 'my'secret'"] {
        assert!(!syntax_error(&format!("CREATE ROLE r WITH {options}")).contains("secret"));
        assert!(!syntax_error(&format!("ALTER USER r WITH HASHED {options} x")).contains("secret"));
    }
    assert!(!format!("{:?}", parse("CREATE USER u WITH PASSWORD 'secret'")).contains("secret"));
}

/// A parser that tried alternatives at each level would not finish these, nor their unclosed halves.
#[test]
fn nesting_is_bounded_and_parsed_once() {
    let shapes = [("[", "]"), ("{", "}"), ("{1:", "}"), ("(", ")"), ("f(", ")"), ("(int)", ""), ("1+", ""), ("", "*1")];
    for (open, close) in shapes.into_iter().chain([("cast(", " AS int)"), ("{f:", "}")]) {
        for (before, after) in [("SELECT ", " FROM t"), ("SELECT a FROM t WHERE k = ", "")] {
            let nest = |n: usize, core| format!("{before}{}{core}{}{after}", open.repeat(n), close.repeat(n));
            let allowed = usize::from(MAX_DEPTH) - 2;
            parse(&nest(allowed, "1")).unwrap();
            syntax_error(&nest(allowed, "@"));
            assert!(syntax_error(&nest(100_000, "1")).contains("nest"));
        }
    }
    let many = |text: &str| text.repeat(100_000);
    for text in [
        format!("SELECT {}a FROM t", many("- ")),
        format!("SELECT a{} FROM t", many(".b")),
        format!("SELECT a FROM t WHERE {}", many("(")),
        format!("CREATE TYPE t (a {}", many("list<")),
        format!("SELECT {}1{} FROM t", "(".repeat(30), format!("{})", "+1".repeat(30)).repeat(30)),
    ] {
        assert!(syntax_error(&text).contains("nest"));
    }
}

#[test]
fn a_statement_may_be_long_but_not_have_endless_tokens() {
    let insert = |value: String| parse(&format!("INSERT INTO t (k) VALUES ({value})"));
    assert!(insert(format!("'{}'", "a,".repeat(600_000))).is_ok());
    assert!(matches!(insert(format!("[{}]", "?,".repeat(600_000))), Err(Error::Invalid(_))));
    assert!(matches!(insert(format!("[{}?]", "?,".repeat(65_535))), Err(Error::Invalid(_))));
}

#[test]
fn every_kind_of_statement_parses_and_no_prefix_of_one_panics() {
    for text in [
        "SELECT writetime(u.f), count(*) FROM t WHERE token(a) > 1 AND m['k'] = 1 AND (c IN ()) AND d LIKE 'x' \
         GROUP BY a, floor(c, 1h) ORDER BY v ANN OF [1.0] PER PARTITION LIMIT 1 LIMIT 2 ALLOW FILTERING BYPASS CACHE",
        "BEGIN UNLOGGED BATCH USING TTL 1 INSERT INTO t JSON ? DEFAULT UNSET IF NOT EXISTS; \
         DELETE a[1], b.f FROM t USING TIMESTAMP 1 WHERE k = 1 IF exists = 1 AND m[1] IN ? APPLY BATCH",
        "UPDATE t USING TTL ? AND TIMESTAMP 2 SET a = system.now() WHERE k = 1 IF EXISTS",
        "CREATE KEYSPACE IF NOT EXISTS k WITH replication = {'class': 'x', 'n': 1} AND durable_writes = false",
        "CREATE TABLE t (a int, b vector<float, 3> STATIC MASKED WITH DEFAULT, PRIMARY KEY ((a), c),) \
         WITH CLUSTERING ORDER BY (c DESC) AND COMPACT STORAGE AND memtable = default",
        "ALTER TABLE IF EXISTS t DROP IF EXISTS (a, b) USING TIMESTAMP 5",
        "ALTER TYPE k.t RENAME a TO b AND c TO d",
        "CREATE CUSTOM INDEX ON t (keys(keys), values) USING 'sai' WITH OPTIONS = {}",
        "CREATE MATERIALIZED VIEW v AS SELECT * FROM t WHERE a IS NOT NULL PRIMARY KEY (a)",
        "CREATE OR REPLACE FUNCTION f(a int) CALLED ON NULL INPUT RETURNS int LANGUAGE java AS $$return a;$$",
        "CREATE AGGREGATE a(int) SFUNC f STYPE int INITCOND 0",
        "DROP TRIGGER IF EXISTS g ON t",
        "DESC ONLY KEYSPACE WITH INTERNALS",
        "TRUNCATE TABLE k.t",
        "CREATE ROLE r WITH PASSWORD = 'p' AND LOGIN = true AND ACCESS TO DATACENTERS {'a'}",
        "GRANT SELECT, MODIFY ON ALL TABLES IN KEYSPACE k TO r",
        "LIST ALL PERMISSIONS OF r NORECURSIVE",
    ] {
        parse(text).unwrap_or_else(|error| panic!("{text}: {error}"));
        for end in 0..text.len() {
            assert!(matches!(parse(&text[..end]), Ok(_) | Err(Error::Syntax(_))));
        }
    }
}
