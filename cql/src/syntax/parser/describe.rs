//! `DESCRIBE`.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{not, opt};
use nom::sequence::{preceded, terminated};

use super::combinators::{choice, flag, tag};
use super::input::{Input, Parse};
use super::names::{function_name, name, qualified_name, user_type_name};
use super::table::table_keyword;
use crate::syntax::ast::{Describe, ObjectKind, Subject};

pub(super) fn describe(input: Input<'_>) -> Parse<'_, Describe> {
    (choice(&[("DESCRIBE", ()), ("DESC", ())]), subject, flag("WITH INTERNALS"))
        .map(|((), subject, internals)| Describe { subject, internals })
        .parse(input)
}

fn subject(input: Input<'_>) -> Parse<'_, Subject> {
    use ObjectKind::*;
    let object = |kind| move |name| Subject::Object(kind, name);
    let plural = choice(&[
        ("TABLES", Table),
        ("COLUMNFAMILIES", Table),
        ("TYPES", Type),
        ("FUNCTIONS", Function),
        ("AGGREGATES", Aggregate),
    ]);
    let words = alt((
        tag("CLUSTER").map(|()| Subject::Cluster),
        terminated(flag("FULL"), tag("SCHEMA")).map(|full| Subject::Schema { full }),
        tag("KEYSPACES").map(|()| Subject::Keyspaces),
        plural.map(Subject::List),
    ));
    alt((
        terminated(words, not(tag("."))),
        (flag("ONLY"), tag("KEYSPACE"), opt(name)).map(|(only, (), name)| Subject::Keyspace { name, only }),
        preceded(table_keyword, qualified_name).map(object(Table)),
        preceded(tag("INDEX"), qualified_name).map(object(Index)),
        preceded(tag("MATERIALIZED VIEW"), qualified_name).map(object(View)),
        preceded(tag("TYPE"), user_type_name).map(object(Type)),
        preceded(tag("FUNCTION"), function_name).map(object(Function)),
        preceded(tag("AGGREGATE"), function_name).map(object(Aggregate)),
        qualified_name.map(Subject::Name),
    ))
    .parse(input)
}
