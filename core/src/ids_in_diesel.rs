//! Lets ids be columns of the user's own tables.

use diesel::backend::Backend;
use diesel::deserialize::{self, FromSql};
use diesel::serialize::{self, Output, ToSql};
use diesel::sql_types::{Binary, Text};
use uuid::Uuid;

use crate::{CorrelationId, EventId, TenantId};

impl<DB: Backend> ToSql<Binary, DB> for EventId
where
    [u8]: ToSql<Binary, DB>,
{
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, DB>) -> serialize::Result {
        self.0.as_bytes().as_slice().to_sql(out)
    }
}

impl<DB: Backend> FromSql<Binary, DB> for EventId
where
    Vec<u8>: FromSql<Binary, DB>,
{
    fn from_sql(value: DB::RawValue<'_>) -> deserialize::Result<Self> {
        Ok(Uuid::from_slice(&Vec::<u8>::from_sql(value)?)?.into())
    }
}

#[cfg(feature = "diesel-postgres")]
mod postgres {
    use diesel::pg::{Pg, PgValue};
    use diesel::sql_types;

    use super::*;

    impl ToSql<sql_types::Uuid, Pg> for EventId {
        fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
            ToSql::<sql_types::Uuid, Pg>::to_sql(&self.0, out)
        }
    }

    impl FromSql<sql_types::Uuid, Pg> for EventId {
        fn from_sql(value: PgValue<'_>) -> deserialize::Result<Self> {
            <Uuid as FromSql<sql_types::Uuid, Pg>>::from_sql(value).map(Self)
        }
    }
}

macro_rules! as_text {
    ($($id:ident),*) => {$(
        impl<DB: Backend> ToSql<Text, DB> for $id
        where
            str: ToSql<Text, DB>,
        {
            fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, DB>) -> serialize::Result {
                self.as_str().to_sql(out)
            }
        }

        impl<DB: Backend> FromSql<Text, DB> for $id
        where
            String: FromSql<Text, DB>,
        {
            fn from_sql(value: DB::RawValue<'_>) -> deserialize::Result<Self> {
                String::from_sql(value).map(Self::new)
            }
        }
    )*};
}

as_text!(TenantId, CorrelationId);
