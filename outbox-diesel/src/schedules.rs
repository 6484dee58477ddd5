//! Creating and changing recurring messages.

use ferrybox_core::Schedule;
use ferrybox_diesel::Connection;

use crate::Outbox;
use crate::sql::schedules::{ScheduleChange, set_frozen, store};

impl Outbox {
    /// Creates a schedule, or replaces the one of that name. A pause stays.
    pub fn set_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        schedule: &Schedule,
    ) -> C::Output<'c, ()> {
        let checked = schedule.check(&self.publisher);
        connection
            .run_operation(checked.map(|checked| store(&self.database, &checked, None).map(drop)))
    }

    /// Removes a schedule, and says whether it existed. A declared one returns when its service
    /// next starts.
    pub fn remove_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Remove.of(&self.database, name)))
    }

    /// Stops a schedule until it is resumed, and says whether it exists. What it would have run
    /// meanwhile is not made up for.
    pub fn pause_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Pause.of(&self.database, name)))
    }

    /// Ends a pause, and says whether the schedule exists.
    pub fn resume_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Resume.of(&self.database, name)))
    }

    /// Runs a schedule once now, by its own route, even while it is paused or frozen. Its next run
    /// stays as it is. Says whether it exists.
    pub fn trigger_schedule<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        name: &str,
    ) -> C::Output<'c, bool> {
        connection.run_operation(Ok(ScheduleChange::Trigger.of(&self.database, name)))
    }

    /// Stops all schedules as a pause would, or lets them run again. Each keeps its own pause.
    pub fn freeze_schedules<'c, C: Connection<M>, M>(
        &self,
        connection: &'c mut C,
        frozen: bool,
    ) -> C::Output<'c, ()> {
        connection.run_operation(Ok(set_frozen(&self.database, frozen).map(drop)))
    }
}
