//! Roles, users, identities and permissions.

use nom::Parser;
use nom::branch::alt;
use nom::combinator::{opt, value};
use nom::sequence::{preceded, terminated};

use super::combinators::{Rule, choice, clause, flag, separated, tag};
use super::input::{Input, Parse};
use super::names::{function_name, name, qualified_name};
use super::properties::{map, without_repeats};
use super::table::table_keyword;
use super::term::string;
use super::unsupported::argument_types;
use crate::syntax::ast::{
    Access, Direction, IdentityChange, Listing, Password, Permissions, Resource, ResourceName, RoleOptions,
};
use crate::syntax::keywords::{is_reserved, is_unreserved_keyword};
use crate::syntax::lexer::Kind;

pub(super) fn access(input: Input<'_>) -> Parse<'_, Access> {
    alt((
        preceded(tag("CREATE"), create),
        preceded(tag("ALTER"), alter),
        preceded(tag("DROP"), drop),
        preceded(tag("GRANT"), grant(Direction::Grant, "TO")),
        preceded(tag("REVOKE"), grant(Direction::Revoke, "FROM")),
        preceded(tag("LIST"), list),
        (tag("ADD IDENTITY"), flag("IF NOT EXISTS"), role, tag("TO ROLE"), role)
            .map(|((), guarded, identity, (), role)| Access::Identity(IdentityChange::Add { identity, role, guarded })),
    ))
    .parse(input)
}

fn create(input: Input<'_>) -> Parse<'_, Access> {
    let user_options = user_options.map(|options| RoleOptions { login: Some(true), ..options });
    alt((
        (tag("ROLE"), flag("IF NOT EXISTS"), role, role_options),
        (tag("USER"), flag("IF NOT EXISTS"), user, user_options),
    ))
    .map(|((), guarded, name, options)| Access::CreateRole(name, options, guarded))
    .parse(input)
}

fn alter(input: Input<'_>) -> Parse<'_, Access> {
    alt(((tag("ROLE"), flag("IF EXISTS"), role, role_options), (tag("USER"), flag("IF EXISTS"), user, user_options)))
        .map(|((), guarded, name, options)| Access::AlterRole(name, options, guarded))
        .parse(input)
}

fn drop(input: Input<'_>) -> Parse<'_, Access> {
    let of_role = alt(((tag("ROLE"), flag("IF EXISTS"), role), (tag("USER"), flag("IF EXISTS"), user)));
    alt((
        of_role.map(|((), guarded, name)| Access::DropRole(name, guarded)),
        (tag("IDENTITY"), flag("IF EXISTS"), role)
            .map(|((), guarded, identity)| Access::Identity(IdentityChange::Drop { identity, guarded })),
    ))
    .parse(input)
}

fn role(input: Input<'_>) -> Parse<'_, String> {
    alt((name, string)).parse(input)
}

/// Unlike any other name, a user's keeps its case without quotes, and can be no keyword.
fn user(input: Input<'_>) -> Parse<'_, String> {
    let is_keyword = |word| is_reserved(word) || is_unreserved_keyword(word);
    string(input).or_else(|_| {
        input.take("a word that is no keyword", |token| {
            (token.kind == Kind::Word && !is_keyword(token.text)).then(|| token.text.to_owned())
        })
    })
}

fn password<'a>(phrase: &'static str) -> impl Rule<'a, Password> {
    (flag("HASHED"), tag(phrase), string)
        .map(|(hashed, (), text)| if hashed { Password::Hashed(text) } else { Password::Plain(text) })
}

fn user_options(input: Input<'_>) -> Parse<'_, RoleOptions> {
    (clause("WITH", password("PASSWORD")), opt(choice(&[("SUPERUSER", true), ("NOSUPERUSER", false)])))
        .map(|(password, superuser)| RoleOptions { password, superuser, ..RoleOptions::default() })
        .parse(input)
}

enum RoleOption {
    Password(Password),
    Login(bool),
    Superuser(bool),
    Custom,
    Datacenters(Vec<String>),
    CidrGroups(Vec<String>),
}

fn role_options(input: Input<'_>) -> Parse<'_, RoleOptions> {
    let boolean = || choice(&[("TRUE", true), ("FALSE", false)]);
    let places = |all, some| {
        alt((value(Vec::new(), tag(all)), preceded(tag(some), terminated(separated(",", string), tag("}")))))
    };
    let option = alt((
        password("PASSWORD =").map(|password| ("PASSWORD", RoleOption::Password(password))),
        preceded(tag("OPTIONS ="), map).map(|_| ("OPTIONS", RoleOption::Custom)),
        preceded(tag("SUPERUSER ="), boolean()).map(|is| ("SUPERUSER", RoleOption::Superuser(is))),
        preceded(tag("LOGIN ="), boolean()).map(|can| ("LOGIN", RoleOption::Login(can))),
        preceded(tag("ACCESS TO"), places("ALL DATACENTERS", "DATACENTERS {"))
            .map(|names| ("ACCESS TO", RoleOption::Datacenters(names))),
        preceded(tag("ACCESS FROM"), places("ALL CIDRS", "CIDRS {"))
            .map(|names| ("ACCESS FROM", RoleOption::CidrGroups(names))),
    ));
    let (rest, written) = clause("WITH", separated("AND", option)).parse(input)?;
    let written = written.into_iter().flatten().map(|(name, option)| (name.to_owned(), option)).collect();
    let mut options = RoleOptions::default();
    for option in without_repeats(input, written)?.into_values() {
        match option {
            RoleOption::Password(password) => options.password = Some(password),
            RoleOption::Login(can) => options.login = Some(can),
            RoleOption::Superuser(is) => options.superuser = Some(is),
            RoleOption::Custom => options.has_custom = true,
            RoleOption::Datacenters(names) => options.datacenters = Some(names),
            RoleOption::CidrGroups(names) => options.cidr_groups = Some(names),
        }
    }
    Ok((rest, options))
}

/// What follows `GRANT` or `REVOKE`. Permissions that the resource does not have are left out, unless that is all.
fn grant<'a>(direction: Direction, preposition: &'static str) -> impl Rule<'a, Access> {
    let of_permissions = move |input: Input<'a>| {
        let (rest, (asked, (), resource, (), grantee)) =
            (permissions, tag("ON"), resource, tag(preposition), role).parse(input)?;
        let possible = resource.permissions();
        if asked & possible == Permissions::NONE {
            return Err(input.refuse(format!("the permissions of that kind of resource are {possible}")));
        }
        Ok((rest, Access::Grant(direction, asked & possible, resource, grantee)))
    };
    let of_role = (role, tag(preposition), role);
    alt((of_permissions, of_role.map(move |(role, (), member)| Access::Membership(direction, role, member))))
}

fn list(input: Input<'_>) -> Parse<'_, Access> {
    let listing = || (clause("OF", role), flag("NORECURSIVE")).map(|(role, flat)| Listing { role, recursive: !flat });
    alt((
        value(Access::ListUsers, tag("USERS")),
        preceded(tag("ROLES"), listing()).map(Access::ListRoles),
        (permissions, clause("ON", resource), listing())
            .map(|(permissions, resource, listing)| Access::ListPermissions(permissions, resource, listing)),
    ))
    .parse(input)
}

fn permissions(input: Input<'_>) -> Parse<'_, Permissions> {
    fn permission(input: Input<'_>) -> Parse<'_, Permissions> {
        input.take("a permission", |token| Permissions::named(token.text))
    }
    let named = separated(",", terminated(permission, flag("PERMISSION")));
    alt((
        value(Permissions::ALL, (tag("ALL"), flag("PERMISSIONS"))),
        named.map(|named| named.into_iter().fold(Permissions::NONE, |all, one| all | one)),
    ))
    .parse(input)
}

fn resource(input: Input<'_>) -> Parse<'_, ResourceName> {
    let other = alt((
        preceded(tag("ALL TABLES IN KEYSPACE"), name).map(Resource::TablesIn),
        preceded(tag("ALL FUNCTIONS IN KEYSPACE"), name).map(Resource::FunctionsIn),
        value(Resource::AllKeyspaces, tag("ALL KEYSPACES")),
        value(Resource::AllRoles, tag("ALL ROLES")),
        value(Resource::AllFunctions, tag("ALL FUNCTIONS")),
        value(Resource::AllMbeans, tag("ALL MBEANS")),
        preceded(tag("KEYSPACE"), name).map(Resource::Keyspace),
        preceded(tag("ROLE"), role).map(Resource::Role),
        preceded(choice(&[("MBEAN", ()), ("MBEANS", ())]), string).map(Resource::Mbean),
    ));
    alt((
        other.map(ResourceName::Other),
        preceded(tag("FUNCTION"), terminated(function_name, argument_types)).map(ResourceName::Function),
        preceded(opt(table_keyword), qualified_name).map(ResourceName::Table),
    ))
    .parse(input)
}
