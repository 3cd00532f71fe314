//! The tree of accounts: who holds how much, under which target and limit.
//!
//! The process is the root. Its total is physical: the reservoir [`admit`]s each extent that it
//! hands out. Every other account attributes a part of that to an owner, so a charge climbs the
//! tree and stops below the root. One lock guards the tree, which makes limits and reports exact;
//! an account keeps a little prepaid balance in front of it, which makes the lock rare. Sessions come and go too
//! often even for that, so while memory is not short they live in lanes, each of which has a lock of its own.

mod account;
pub(crate) mod alert;
mod balance;
#[cfg(all(test, not(granule_loom)))]
mod costs;
pub(crate) mod effort;
mod lane;
mod leasing;
mod ledger;
mod leftovers;
mod limits;
mod lines;
mod process;
mod refusal;
mod review;
mod share;
mod slot;
mod spare;
mod spillers;
mod survey;
mod tables;
mod tag;
mod unexplained;
mod victim;

pub(crate) use account::Account;
pub(crate) use balance::{CREDIT_MAX, CREDIT_STEP, SPARE_OF_ANY, draw, draw_patiently, give, room};
#[cfg(all(test, not(granule_loom)))]
pub(crate) use effort::ledger_locks;
pub(crate) use leasing::recall_leases;
pub(crate) use ledger::hold_for_fork;
pub(crate) use leftovers::{NameKey, leftovers};
pub(crate) use lines::unaccounted;
pub(crate) use process::{Need, admit, confirm, discharge, process};
pub(crate) use refusal::{Mode, NO_LIMIT, Refusal};
pub(crate) use share::Headroom;
pub(crate) use slot::{AccountSlot, Kind};
pub(crate) use survey::{Row, check_sums, fill_rows, rows};
pub(crate) use tables::{map_table, table_bytes};
pub(crate) use tag::{SharedTag, Tag};
pub(crate) use unexplained::{unexplained, unexplained_now};
pub(crate) use victim::are_at_fault;
