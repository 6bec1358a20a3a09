//! Spares most tokens their look-up in the revocation tables.
//!
//! Looking for an id also finds the next one in the index, and so a range that has no entry. The ranges are kept until
//! the next revocation. A few cover all of a small table, and in a large one the tokens minted since the last
//! revocation share a range, because their ids are ordered by time.

use std::cell::RefCell;
use std::collections::BTreeMap;

use uuid::Uuid;

use super::epoch;
use super::schema::REVOCATION_SIGNAL;
use crate::pg::error::Result;
use crate::pg::table::Index;

const MAX_GAPS: usize = 1024;

pub struct Gaps {
    index: &'static Index,
    known: RefCell<Known>,
}

struct Known {
    epoch: u64,
    /// From an app and the last id of a range, to the first.
    ranges: BTreeMap<(i64, u128), u128>,
}

impl Gaps {
    pub const fn new(index: &'static Index) -> Self {
        Self { index, known: RefCell::new(Known { epoch: 0, ranges: BTreeMap::new() }) }
    }

    /// If true, the table has no row for the id. If false, it may have.
    pub fn lacks(&self, app_id: i64, id: &Uuid) -> Result<bool> {
        let (before, number) = (epoch::REVOCATIONS.get(), id.as_u128());
        let known = &mut *self.known.borrow_mut();
        if known.epoch != before || known.ranges.len() >= MAX_GAPS {
            *known = Known { epoch: before, ranges: BTreeMap::new() };
        }
        if known.ranges.range((app_id, number)..=(app_id, u128::MAX)).next().is_some_and(|(_, &first)| first <= number)
        {
            return Ok(true);
        }
        // The signal must be known before the look-up, or a revocation right after it would go unheard.
        REVOCATION_SIGNAL.oid()?;
        let next = self.index.next_entry(app_id, id)?;
        if next != Some(*id) {
            // If the epoch has moved meanwhile, the next call throws this away.
            known.ranges.insert((app_id, next.map_or(u128::MAX, |next| next.as_u128() - 1)), number);
        }
        Ok(next != Some(*id))
    }
}
