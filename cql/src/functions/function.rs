//! A function with one signature, and how it is called.

use std::fmt;
use std::sync::Arc;

use smallvec::SmallVec;

use super::aggregate::{Accumulator, Aggregate};
use crate::binding::{ColumnSpec, Env};
use crate::syntax::ast::QualifiedName;
use crate::types::{Type, check_value_size};
use crate::{Error, FunctionFailure, Result};

/// The keyspace of the native functions.
pub(super) const KEYSPACE: &str = "system";

/// A scalar function or an aggregate, with the types of its parameters and its result. Cloning is cheap.
#[derive(Clone)]
pub struct Function(Arc<Definition>);

#[derive(Clone)]
struct Definition {
    name: String,
    parameters: Vec<Type>,
    returns: Type,
    body: Body,
    variation: Variation,
    is_generic: bool,
}

type Scalar = dyn Fn(&Call<'_>) -> Result<Option<Vec<u8>>> + Send + Sync;

#[derive(Clone)]
enum Body {
    Scalar(Arc<Scalar>),
    Aggregate(Aggregate),
}

/// How a function's result varies with its arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Variation {
    /// The result depends only on the arguments.
    Pure,
    /// Pure, and the result never falls as the first argument rises.
    Monotonic,
    /// The result differs from call to call.
    Volatile,
}

/// One call of a scalar function.
pub(super) struct Call<'a> {
    pub function: &'a Function,
    pub arguments: &'a [Option<&'a [u8]>],
    pub now_micros: i64,
}

impl<'a> Call<'a> {
    /// The argument at `position`, unless it is absent, null or an empty value that means nothing.
    pub fn argument(&self, position: usize) -> Option<&'a [u8]> {
        let ty = self.function.parameters().get(position)?;
        self.arguments.get(position)?.filter(|value| !(value.is_empty() && ty.empty_is_null()))
    }
}

/// The full name of a native function.
pub(super) fn native_name(name: impl Into<String>) -> QualifiedName {
    QualifiedName { keyspace: Some(KEYSPACE.to_owned()), name: name.into() }
}

impl Function {
    /// A scalar function that sees its null arguments.
    pub(super) fn scalar(
        name: &str,
        parameters: &[Type],
        returns: Type,
        body: impl Fn(&Call<'_>) -> Result<Option<Vec<u8>>> + Send + Sync + 'static,
    ) -> Function {
        Function::new(name, parameters, returns, Body::Scalar(Arc::new(body)))
    }

    /// A scalar function whose result is null if any argument is.
    pub(super) fn strict<T: Into<Vec<u8>>>(
        name: &str,
        parameters: &[Type],
        returns: Type,
        body: impl Fn(&Function, &[&[u8]]) -> Result<T> + Send + Sync + 'static,
    ) -> Function {
        Function::scalar(name, parameters, returns, move |call| {
            let positions = 0..call.function.parameters().len();
            let arguments: Option<SmallVec<[_; 4]>> = positions.map(|position| call.argument(position)).collect();
            arguments.map(|arguments| body(call.function, &arguments).map(T::into)).transpose()
        })
    }

    pub(super) fn aggregate(name: &str, parameters: &[Type], returns: Type, aggregate: Aggregate) -> Function {
        Function::new(name, parameters, returns, Body::Aggregate(aggregate))
    }

    fn new(name: &str, parameters: &[Type], returns: Type, body: Body) -> Function {
        let (name, parameters) = (name.to_owned(), parameters.to_vec());
        Function(Arc::new(Definition {
            name,
            parameters,
            returns,
            body,
            variation: Variation::Pure,
            is_generic: false,
        }))
    }

    fn edit(mut self, edit: impl FnOnce(&mut Definition)) -> Function {
        edit(Arc::make_mut(&mut self.0));
        self
    }

    pub(super) fn varying(self, variation: Variation) -> Function {
        self.edit(|definition| definition.variation = variation)
    }

    pub(super) fn renamed(self, name: String) -> Function {
        self.edit(|definition| definition.name = name)
    }

    pub(super) fn into_generic(self) -> Function {
        self.edit(|definition| definition.is_generic = true)
    }

    /// The error for arguments that have no result.
    pub(super) fn failure(&self, reason: impl fmt::Display) -> Error {
        Error::FunctionFailure(Box::new(FunctionFailure {
            keyspace: KEYSPACE.to_owned(),
            function: self.0.name.clone(),
            argument_types: self.parameters().iter().map(Type::to_string).collect(),
            message: format!("{self:?} failed: {reason}"),
        }))
    }

    /// The aggregate of `count(*)`.
    pub fn count_rows() -> Function {
        Function::aggregate("count_rows", &[], Type::BigInt, Aggregate::CountRows)
    }

    /// The function's name within the keyspace `system`.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The types of the function's parameters.
    pub fn parameters(&self) -> &[Type] {
        &self.0.parameters
    }

    /// The type of the function's result.
    pub fn returns(&self) -> &Type {
        &self.0.returns
    }

    /// What receives the argument at `position`, in a statement on the table of `table`.
    pub fn argument_spec(&self, position: usize, table: &ColumnSpec) -> ColumnSpec {
        let name = format!("arg{position}({KEYSPACE}.{})", self.0.name.to_lowercase());
        table.with(name, self.0.parameters[position].clone())
    }

    /// Whether this is an aggregate over many rows.
    pub fn is_aggregate(&self) -> bool {
        matches!(self.0.body, Body::Aggregate(_))
    }

    /// Whether the same arguments always give the same result.
    pub fn is_pure(&self) -> bool {
        self.0.variation != Variation::Volatile
    }

    /// Whether the function's signature was made for the arguments of one call.
    pub fn is_generic(&self) -> bool {
        self.0.is_generic
    }

    /// Whether the function keeps the order of its first argument, given which arguments are constant. `GROUP BY` needs
    /// that.
    pub fn is_monotonic(&self, constant_arguments: &[bool]) -> bool {
        self.0.variation == Variation::Monotonic && constant_arguments.iter().skip(1).all(|&constant| constant)
    }

    /// Calls a scalar function on valid values of its parameter types.
    pub fn call(&self, arguments: &[Option<&[u8]>], env: Env<'_>) -> Result<Option<Vec<u8>>> {
        match &self.0.body {
            Body::Scalar(body) => {
                let result = body(&Call { function: self, arguments, now_micros: env.now_micros })?;
                check_value_size(result.as_ref().map_or(0, Vec::len)).map(|()| result)
            }
            Body::Aggregate(_) => Err(Error::Server(format!("the aggregate {self:?} was called on one row"))),
        }
    }

    /// The state of an aggregate before its first row.
    pub fn accumulator(&self) -> Option<Accumulator> {
        match self.0.body {
            Body::Aggregate(aggregate) => Some(Accumulator::new(aggregate, self.clone())),
            Body::Scalar(_) => None,
        }
    }
}

/// Shows the signature, as `floor(time, duration)`.
impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({})", self.0.name, self.parameters().iter().map(Type::to_string).collect::<Vec<_>>().join(", "))
    }
}
