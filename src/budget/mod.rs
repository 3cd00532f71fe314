//! The tree of accounts: who holds how much, under which target and limit.
//!
//! The process is the root. Its total is physical: the reservoir [`admit`]s each extent that it
//! hands out. Every other account attributes a part of that to an owner, so a charge climbs the
//! tree and stops below the root. One lock guards the tree, which makes limits and reports exact;
//! an account keeps a little prepaid balance in front of it, which makes the lock rare.

mod account;
mod balance;
mod ledger;
mod limits;
pub(crate) mod pressure;
mod process;
pub(crate) mod sizes;
mod slot;
mod survey;

pub(crate) use account::Account;
pub(crate) use balance::{CREDIT_MAX, CREDIT_STEP, draw, give, room};
pub(crate) use ledger::hold_for_fork;
pub(crate) use limits::{Mode, Refusal};
pub(crate) use process::{Need, admit, confirm, discharge, process};
pub(crate) use slot::{Kind, NO_LIMIT, SharedTag, Slot, Tag, bookkeeping, map_bookkeeping};
pub(crate) use survey::{Row, check_sums, fill_rows, rows};
