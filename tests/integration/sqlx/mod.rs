//! What only sqlx and SeaORM bring.

mod handling;
mod publishing;
