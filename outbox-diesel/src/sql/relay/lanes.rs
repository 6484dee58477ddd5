//! Who owns which lane.

use ferrybox_core::Error;
use ferrybox_diesel::Database;
use ferrybox_diesel::internal::Engine::{Mysql, Postgres, Sqlite};
use ferrybox_diesel::internal::{Rows, Session};
use uuid::Uuid;

/// A relay's place among the live ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Seat {
    pub(crate) node: Uuid,
    pub(crate) position: usize,
    pub(crate) of: usize,
}

/// Lets go of the lanes that are not the seat's share, and takes those of its share that are free.
/// Returns every lane, with whether it is in the share, and whether it is owned.
pub(crate) async fn deal(database: &Database, seat: Seat) -> Result<Vec<(i64, bool, bool)>, Error> {
    let sql = |template| {
        let statement = database.sql("share out the lanes", template).bind("node", seat.node);
        statement.bind("seats", seat.of).bind("position", seat.position)
    };
    let mut transaction = database.transaction().await?;
    // Only what is free or ours is locked, so a frozen owner's locks are no obstacle. The next
    // statement then judges each owner by a fresh snapshot.
    let deal = match database.engine() {
        Postgres | Sqlite => {
            let lock = "select lane from @lanes l where owner = $node or (lane % $seats = $position and
                not exists (select 1 from @nodes where id = l.owner and not gone)) order by lane {for_update}";
            let locked: Vec<i64> = transaction.query(sql(lock)).await?;
            let deal = "update @lanes as l set owner = case when lane % $seats = $position then $node end
                where lane {in $locked}
                    and (owner = $node or not exists (select 1 from @nodes where id = l.owner and not gone))";
            sql(deal).bind("locked", locked)
        }
        Mysql => {
            let wanted =
                "select lane from @lanes l where owner = $node or (lane % $seats = $position and
                not exists (select 1 from @nodes where id = l.owner and not gone)) order by lane";
            let lanes: Vec<i64> = transaction.query(sql(wanted)).await?;
            let lock = "select 1 from {rows} straight_join @lanes l force index (primary) on l.lane = r.lane for update";
            transaction.execute(sql(lock).rows(Rows::of("lane", lanes.clone()))).await?;
            let still_wanted = transaction
                .query(sql(wanted))
                .await?
                .into_iter()
                .filter(|lane| lanes.contains(lane));
            let deal =
                "update {rows} straight_join @lanes l force index (primary) on l.lane = r.lane
                set l.owner = case when l.lane % $seats = $position then $node end";
            sql(deal).rows(Rows::of("lane", still_wanted))
        }
    };
    transaction.execute(deal).await?;
    let read = "select lane, lane % $seats = $position, coalesce(owner = $node, false) from @lanes order by lane";
    let lanes = transaction.query(sql(read)).await?;
    transaction.commit().await.map(|()| lanes)
}

/// The lanes that no live relay owns.
pub(crate) async fn free(database: &Database) -> Result<Vec<usize>, Error> {
    let select = "select lane from @lanes l where not exists (select 1 from @nodes where id = l.owner and not gone)";
    database.query(database.sql("look for free lanes", select)).await
}

/// The node's lanes, which nobody can take until the transaction ends.
pub(crate) async fn keep(
    database: &Database,
    transaction: &mut Session,
    node: Uuid,
) -> Result<Vec<i64>, Error> {
    let select = "select lane from @lanes where owner = $node order by lane {for_share}";
    transaction.query(database.sql("check the lanes", select).bind("node", node)).await
}
