//! Functions of PostgreSQL that raise no error, for calls on which pgrx's guard would cost more than they do.

use pgrx::pg_sys::{
    AttrNumber, CommandId, Datum, HeapTuple, RegProcedure, ScanKey, StrategyNumber, TableAmRoutine, TimestampTz,
    TupleDesc,
};

unsafe extern "C-unwind" {
    pub fn ActiveSnapshotSet() -> bool;
    /// `used` must be false.
    pub fn GetCurrentCommandId(used: bool) -> CommandId;
    pub fn GetCurrentTimestamp() -> TimestampTz;
    pub fn GetHeapamTableAmRoutine() -> *const TableAmRoutine;
    /// The column must be a user column.
    pub fn heap_attisnull(tuple: HeapTuple, column: i32, description: TupleDesc) -> bool;
    /// The function must be built in.
    pub fn ScanKeyInit(
        key: ScanKey,
        column: AttrNumber,
        strategy: StrategyNumber,
        function: RegProcedure,
        value: Datum,
    );
    pub fn toast_raw_datum_size(value: Datum) -> usize;
}
