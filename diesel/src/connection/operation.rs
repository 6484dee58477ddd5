use std::fmt;

use ferrybox_core::{Error, ErrorKind};

use crate::Dialect;
use crate::statement::{Row, Statement};

type Finish<T> = Box<dyn FnOnce(Vec<Row>) -> Result<T, Error> + Send>;

/// Statements for the user's connection, and what to make of the rows of those that are
/// [answering](Statement::answering).
pub struct Operation<T> {
    dialect: Dialect,
    statements: Vec<Statement>,
    needs_transaction: bool,
    finish: Finish<T>,
}

impl<T> Operation<T> {
    /// An operation on a database of this dialect.
    pub fn new(
        dialect: Dialect,
        statements: Vec<Statement>,
        finish: impl FnOnce(Vec<Row>) -> Result<T, Error> + Send + 'static,
    ) -> Self {
        Self { dialect, statements, needs_transaction: false, finish: Box::new(finish) }
    }

    /// Whether to refuse a connection that is not in a transaction.
    #[must_use]
    pub fn needs_transaction(mut self, needs: bool) -> Self {
        self.needs_transaction = needs;
        self
    }

    /// The same statements, with another result.
    pub fn map<U>(self, map: impl FnOnce(T) -> U + Send + 'static) -> Operation<U>
    where
        T: 'static,
    {
        let Self { dialect, statements, needs_transaction, finish } = self;
        let finish = Box::new(|rows| finish(rows).map(map));
        Operation { dialect, statements, needs_transaction, finish }
    }

    /// Runs it in a transaction of its own.
    pub async fn commit(self, database: &crate::Database) -> Result<T, Error> {
        let mut transaction = database.transaction().await?;
        let mut rows = Vec::new();
        for statement in self.statements {
            let answers = statement.answers;
            rows.extend(transaction.rows(statement).await?.into_iter().filter(|_| answers));
        }
        let result = (self.finish)(rows)?;
        transaction.commit().await?;
        Ok(result)
    }

    /// The statements to run on a connection, and what finishes them, if the connection will do.
    pub(super) fn start(
        self,
        dialect: Dialect,
        is_outside_transaction: bool,
    ) -> Result<(Vec<Statement>, Answer<T>), Error> {
        self.check(dialect, is_outside_transaction)?;
        let statements = self.server_check().into_iter().chain(self.statements).collect();
        Ok((statements, Answer { rows: Vec::new(), finish: self.finish }))
    }

    /// Where the client may be wrong about an open transaction, the server is asked first.
    fn server_check(&self) -> Option<Statement> {
        let check = self.dialect.rules().check_transaction.filter(|_| self.needs_transaction)?;
        let first = self.statements.first()?;
        Some(Statement::new(first.vocabulary.clone(), first.attempted, check.into()))
    }

    fn check(&self, dialect: Dialect, is_outside_transaction: bool) -> Result<(), Error> {
        let reason = if dialect != self.dialect {
            format!("the connection is to {dialect:?}, and the outbox is on {:?}", self.dialect)
        } else if self.needs_transaction && is_outside_transaction {
            "the connection is not in a transaction, so nothing would tie the event to your \
             writes; use `connection.transaction(..)` or its like, or `Outbox::allow_outside_transaction`"
                .to_owned()
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Setup, "write to the outbox", reason))
    }
}

impl<T> fmt::Debug for Operation<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Operation").finish_non_exhaustive()
    }
}

/// Gathers what an operation's statements return.
pub(super) struct Answer<T> {
    rows: Vec<Row>,
    finish: Finish<T>,
}

impl<T> Answer<T> {
    pub(super) fn add(&mut self, statement: &Statement, found: Vec<Row>) {
        self.rows.extend(found.into_iter().filter(|_| statement.answers));
    }

    pub(super) fn finish(self) -> Result<T, Error> {
        (self.finish)(self.rows)
    }
}
