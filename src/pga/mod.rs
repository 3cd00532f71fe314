//! The private area: arenas, work areas, and the operators that run in them.
//!
//! | module | job |
//! |---|---|
//! | `arena` | Bump allocation |
//! | `sort`, `partition` | The operators, which spill records when their area is full |
//! | `record`, `stream` | Records, and a user's own stream of bytes, in temp space |
//! | `area` | A work area's handle: an owner of blocks that has a grant |
//! | `grants` | How much each area may hold |
//! | `spill` | The segments that areas hold in temp space |

mod area;
mod arena;
mod grants;
mod partition;
mod policy;
mod private;
mod record;
mod sort;
mod spill;
mod stats;
mod stream;

pub use area::{WorkArea, WorkAreaBuilder};
pub use arena::Arena;
pub use partition::{GroupRow, Groups, Join, Partitioner};
pub use policy::WorkAreaPolicy;
pub(crate) use private::{Pga, PgaSettings};
pub use sort::{Sorted, Sorter};
pub(crate) use spill::TempUsage;
pub use stats::{Passes, PgaStats, TempFolderStats, TempStats, WorkAreaStats};
pub use stream::{SpillReader, SpillWriter};
