//! Binds and decodes values on PostgreSQL.

use diesel::QueryResult;
use diesel::deserialize::{self, QueryableByName};
use diesel::pg::Pg;
use diesel::query_builder::{AstPass, QueryFragment};
use diesel::row::NamedRow;
use diesel::serialize::{self, Output, ToSql};
use diesel::sql_types::{self as sql, Nullable};
use tokio_postgres::types::Type;
use uuid::Uuid;

use crate::driver::bound::{Bound, Scalar, unknown};
use crate::driver::execution::Execution;
use crate::driver::fragment::{Binder, read_row};
use crate::statement::{Cell, Row, Value};

type List<T> = sql::Array<Nullable<T>>;

impl Binder for Pg {
    fn bind<'b>(out: &mut AstPass<'_, 'b, Self>, value: Bound<'b>) -> QueryResult<()> {
        use Bound::One;
        match value {
            One(Scalar::Bool(value)) => out.push_bind_param::<sql::Bool, _>(value),
            One(Scalar::Int(value)) => out.push_bind_param::<Nullable<sql::BigInt>, _>(value),
            One(Scalar::Text(value)) => out.push_bind_param::<Nullable<sql::Text>, _>(value),
            One(Scalar::Bytes(value)) => out.push_bind_param::<sql::Binary, _>(value),
            One(Scalar::Uuid(value)) => out.push_bind_param::<Nullable<sql::Uuid>, _>(value),
            Bound::List(Value::Ints(list)) => out.push_bind_param::<List<sql::BigInt>, _>(list),
            Bound::List(Value::Texts(list)) => out.push_bind_param::<List<sql::Text>, _>(list),
            Bound::List(Value::Uuids(list)) => out.push_bind_param::<List<sql::Uuid>, _>(list),
            Bound::List(blobs) => out.push_bind_param::<sql::Array<sql::Binary>, _>(blobs),
            Bound::Rows(_) => Err(unknown("rows as JSON")),
        }
    }
}

impl ToSql<sql::Array<sql::Binary>, Pg> for Value {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        let Self::Blobs(blobs) = self else { return Err("not a list of blobs".into()) };
        let slices: Vec<&[u8]> = blobs.iter().map(AsRef::as_ref).collect();
        ToSql::<sql::Array<sql::Binary>, Pg>::to_sql(&slices, &mut out.reborrow())
    }
}

impl QueryFragment<Pg> for Execution<'_> {
    fn walk_ast<'b>(&'b self, mut out: AstPass<'_, 'b, Pg>) -> QueryResult<()> {
        self.walk(&mut out)
    }
}

impl QueryableByName<Pg> for Row {
    fn build<'a>(row: &impl NamedRow<'a, Pg>) -> deserialize::Result<Self> {
        read_row(row, |value| {
            let bytes = value.as_bytes();
            Ok(match Type::from_oid(value.get_oid().get()) {
                Some(Type::BOOL) => Cell::Int(i8::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT2) => Cell::Int(i16::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT4) => Cell::Int(i32::from_be_bytes(bytes.try_into()?).into()),
                Some(Type::INT8) => Cell::Int(i64::from_be_bytes(bytes.try_into()?)),
                Some(Type::UUID) => Cell::Uuid(Uuid::from_slice(bytes)?),
                _ => Cell::Bytes(bytes.to_vec()),
            })
        })
    }
}
