//! The target of an instance that was given none.

use crate::os::Memory;
use crate::units::GRANULE;

/// The heap takes address space in regions of this size, so up to one region of a limit on it is of no use.
const REGION: usize = 8 * GRANULE;

/// 75% of a container's limit, else 25% of physical memory, or less under a limit on address space.
pub(crate) fn default_target(memory: &Memory) -> usize {
    binding_address_limit(memory).map_or(share_of_memory(memory), |(bytes, _)| share_of_address_space(bytes))
}

/// The figure from which the default target derives, and its source.
pub(crate) fn available(memory: &Memory) -> (usize, &'static str) {
    binding_address_limit(memory).unwrap_or((memory.bytes, memory.source))
}

fn binding_address_limit(memory: &Memory) -> Option<(usize, &'static str)> {
    memory.address_limit.filter(|&(bytes, _)| share_of_address_space(bytes) < share_of_memory(memory))
}

fn share_of_memory(memory: &Memory) -> usize {
    if memory.contained { container_target(memory.bytes) } else { memory.bytes / 4 }
}

/// The default target in a container that has this limit.
pub(crate) fn container_target(limit: usize) -> usize {
    limit / 4 * 3
}

/// The other half is for stacks, code, the C library's heaps and the gaps in regions, which count whether or not they
/// are resident. A very small limit still gives a quarter.
fn share_of_address_space(limit: usize) -> usize {
    (limit.saturating_sub(REGION) / 2).max(limit / 4)
}
