//! The manual. Start with the [`tutorial`], and then read what you need.

macro_rules! pages {
    ($($name:ident $path:literal)*) => {$(
        #[cfg_attr(doctest, doc = include_str!($path))]
        #[cfg_attr(not(doctest), doc = ferrybox_core::internal::manual_page!($name))]
        pub mod $name {}
    )*};
}

pages! {
    databases "../docs/databases.md"
    guarantees "../docs/guarantees.md"
    handling "../docs/handling.md"
    operations "../docs/operations.md"
    production "../docs/production.md"
    publishing "../docs/publishing.md"
    rights "../docs/rights.md"
    sagas "../docs/sagas.md"
    scheduling "../docs/scheduling.md"
    settings "../docs/settings.md"
    sqlx "../docs/sqlx.md"
    table_changes "../docs/table-changes.md"
    tenants "../docs/tenants.md"
    testing "../docs/testing.md"
    transports "../docs/transports.md"
    tutorial "../docs/tutorial.md"
}

// Its code uses Microsoft's crates, and is compiled with the transport.
#[cfg(not(doctest))]
#[doc = ferrybox_core::internal::manual_page!(service_bus)]
pub mod service_bus {}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../CONTRIBUTING.md")]
mod contributing {}
