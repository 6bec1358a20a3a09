//! Every function of PostgreSQL that is declared by hand, and so is called without pgrx's guard against errors.
//!
//! The compiler compares each declaration with pgrx's binding, which is made from the headers of the server at hand.

use std::ffi::{c_char, c_int, c_long, c_void};

use pgrx::pg_sys::{
    self, AttrNumber, CommandId, Datum, EPQState, EState, ErrorData, Expr, ExprState, HeapTuple, MemoryContext, Oid,
    RegProcedure, ResultRelInfo, ScanKey, StrategyNumber, TableAmRoutine, TimestampTz, TupleDesc, TupleTableSlot,
    dsm_handle, dsm_segment,
};

/// Declares C functions, and fails to compile if one differs from its namesake in `pg_sys`.
macro_rules! checked {
    ($($(#[$doc:meta])* $safety:ident fn $name:ident($($argument:ident: $type:ty),* $(,)?) $(-> $result:ty)?;)*) => {
        unsafe extern "C-unwind" {
            $($(#[$doc])* pub $safety fn $name($($argument: $type),*) $(-> $result)?;)*
        }
        $(const _: unsafe fn($($type),*) $(-> $result)? = pg_sys::$name;)*
    };
}

// These raise no error, and the guard would cost more than they do.
checked! {
    safe fn ActiveSnapshotSet() -> bool;
    /// Returns the current command id. `used` must be false, or it can raise an error.
    unsafe fn GetCurrentCommandId(used: bool) -> CommandId;
    safe fn GetCurrentStatementStartTimestamp() -> TimestampTz;
    safe fn GetCurrentTimestamp() -> TimestampTz;
    safe fn GetHeapamTableAmRoutine() -> *const TableAmRoutine;
    /// Whether an attribute of the tuple is NULL. The attribute number must be that of a user column.
    unsafe fn heap_attisnull(tuple: HeapTuple, column: c_int, description: TupleDesc) -> bool;
    /// Initializes a scan key. The comparison function must be built in.
    unsafe fn ScanKeyInit(key: ScanKey, column: AttrNumber, strategy: StrategyNumber, function: RegProcedure, value: Datum);
    unsafe fn toast_raw_datum_size(value: Datum) -> usize;
}

// These are called from frames that an error may jump over, because those hold nothing with a destructor.
checked! {
    unsafe fn AcceptInvalidationMessages();
    unsafe fn err_generic_string(field: c_int, text: *const c_char) -> c_int;
    unsafe fn errhidecontext(hide: bool) -> c_int;
    unsafe fn errhidestmt(hide: bool) -> c_int;
}

// These are called through `raised`, which keeps all the fields of an error where the guard would lose some.
checked! {
    unsafe fn AfterTriggerEndQuery(executor: *mut EState);
    unsafe fn domain_check(value: Datum, is_null: bool, domain: Oid, cache: *mut *mut c_void, memory: MemoryContext);
    unsafe fn dsm_attach(handle: dsm_handle) -> *mut dsm_segment;
    unsafe fn dsm_create(size: usize, flags: c_int) -> *mut dsm_segment;
    unsafe fn ExecPrepareExpr(expression: *mut Expr, executor: *mut EState) -> *mut ExprState;
    unsafe fn ExecSimpleRelationInsert(target: *mut ResultRelInfo, executor: *mut EState, new: *mut TupleTableSlot);
    unsafe fn ExecSimpleRelationUpdate(
        target: *mut ResultRelInfo,
        executor: *mut EState,
        recheck: *mut EPQState,
        old: *mut TupleTableSlot,
        new: *mut TupleTableSlot,
    );
    unsafe fn OidFunctionCall4Coll(function: Oid, collation: Oid, a: Datum, b: Datum, c: Datum, d: Datum) -> Datum;
    unsafe fn OidInputFunctionCall(function: Oid, text: *mut c_char, parameter: Oid, modifier: i32) -> Datum;
    unsafe fn ShmemInitStruct(name: *const c_char, size: usize, found: *mut bool) -> *mut c_void;
    unsafe fn SPI_execute_with_args(
        sql: *const c_char,
        count: c_int,
        types: *mut Oid,
        values: *mut Datum,
        nulls: *const c_char,
        read_only: bool,
        row_limit: c_long,
    ) -> c_int;
}

// pgrx has no binding that these could be compared with. When a version of PostgreSQL is added, compare them with
// `catalog/pg_conversion.h`, `utils/datum.h` and `utils/elog.h`.
unsafe extern "C-unwind" {
    pub fn FindDefaultConversion(namespace: Oid, from: i32, to: i32) -> Oid;
    pub fn datumCopy(value: Datum, by_value: bool, length: c_int) -> Datum;
    pub fn datumIsEqual(first: Datum, second: Datum, by_value: bool, length: c_int) -> bool;
    pub fn errstart(level: c_int, domain: *const c_char) -> bool;
    pub fn errcode(code: c_int) -> c_int;
    pub fn errmsg_internal(format: *const c_char, ...) -> c_int;
    pub fn errdetail_internal(format: *const c_char, ...) -> c_int;
    pub fn errhint(format: *const c_char, ...) -> c_int;
    /// Its binding for PostgreSQL 18 does not say that it never returns, so the two cannot be compared.
    pub fn ReThrowError(error: *mut ErrorData) -> !;
    pub fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}
