//! Terms, which stand for values, and the names of types.

use super::QualifiedName;

/// An expression whose value depends on no row.
#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    /// `NULL`.
    Null,
    /// A scalar literal.
    Constant(Constant),
    /// `?` or `:name`.
    Marker(Marker),
    /// `[a, b]`: a list or a vector.
    List(Vec<Term>),
    /// `{a, b}`. `{}` is an empty `Set`, and may stand for an empty map.
    Set(Vec<Term>),
    /// `{a: b}`, never empty.
    Map(Vec<(Term, Term)>),
    /// `(a, b)`, never empty. With one element it may be mere parentheses: the receiver decides.
    Tuple(Vec<Term>),
    /// `{field: a}`, never empty. Fields are as written, so one may repeat.
    UserType(Vec<(String, Term)>),
    /// `function(a, b)`, `token(a)` among them.
    Call(QualifiedName, Vec<Term>),
    /// `(type) a`.
    Hint(TypeName, Box<Term>),
    /// `CAST(a AS type)`, to a native type.
    Cast(Box<Term>, NativeType),
    /// `-a`. A minus sign directly before a number is part of the constant instead.
    Negate(Box<Term>),
    /// `a + b` and the like.
    Arithmetic(Box<Term>, ArithmeticOp, Box<Term>),
}

/// A scalar literal. Its text is read as a value only once the receiving type is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Constant {
    /// The constant's lexical class.
    pub kind: ConstantKind,
    /// A string's content, without quotes or escapes; for other kinds see [`ConstantKind`].
    pub text: String,
}

/// The lexical class of a [`Constant`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConstantKind {
    /// `'text'` or `$$text$$`.
    String,
    /// Digits, perhaps after a minus sign.
    Integer,
    /// `1.5`, `1.`, `-1e3` as written, or exactly `NaN`, `-NaN`, `Infinity` or `-Infinity`.
    Float,
    /// `true` or `false`, in lower case.
    Boolean,
    /// `1h30m`, `P1DT2H` or `P0001-02-03T04:05:06`, as written, perhaps after a minus sign.
    Duration,
    /// A UUID in its 8-4-4-4-12 form.
    Uuid,
    /// `0x` or `0X` and any number of hex digits, prefix included.
    Hex,
}

/// A bind marker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Marker {
    /// The marker's position among the statement's markers, in the order of the text.
    pub index: usize,
    /// The name of `:name`. Markers of one name still have an index each.
    pub name: Option<String>,
}

/// A binary arithmetic operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ArithmeticOp {
    /// `+`
    Add,
    /// `-`
    Subtract,
    /// `*`
    Multiply,
    /// `/`
    Divide,
    /// `%`
    Remainder,
}

impl ArithmeticOp {
    /// The operator as it is written.
    pub fn symbol(self) -> char {
        match self {
            Self::Add => '+',
            Self::Subtract => '-',
            Self::Multiply => '*',
            Self::Divide => '/',
            Self::Remainder => '%',
        }
    }
}

/// A type as it was written. `Schema::resolve_type` turns it into a type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TypeName {
    /// `int`, `text` and so on.
    Native(NativeType),
    /// `list<t>`.
    List(Box<TypeName>),
    /// `set<t>`.
    Set(Box<TypeName>),
    /// `map<k, v>`.
    Map(Box<TypeName>, Box<TypeName>),
    /// `tuple<a, b>`, never empty.
    Tuple(Vec<TypeName>),
    /// `vector<t, n>`. The dimension may be zero or negative.
    Vector(Box<TypeName>, i32),
    /// `frozen<t>`.
    Frozen(Box<TypeName>),
    /// A user-defined type.
    User(QualifiedName),
    /// `'org.apache.cassandra.db.marshal.Int32Type'`: a Java class name in a string.
    Custom(String),
}

macro_rules! native_types {
    ($($variant:ident $name:literal)*) => {
        /// A keyword that names a type.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum NativeType {
            $(#[doc = concat!("`", $name, "`")] $variant,)*
        }

        impl NativeType {
            /// Every native type.
            pub const ALL: &[NativeType] = &[$(Self::$variant),*];

            /// The keyword, in lower case.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

native_types! {
    Ascii "ascii" Bigint "bigint" Blob "blob" Boolean "boolean" Counter "counter" Date "date" Decimal "decimal"
    Double "double" Duration "duration" Float "float" Inet "inet" Int "int" Smallint "smallint" Text "text"
    Time "time" Timestamp "timestamp" Timeuuid "timeuuid" Tinyint "tinyint" Uuid "uuid" Varchar "varchar"
    Varint "varint"
}
