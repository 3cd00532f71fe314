//! The way from an instance to its buffer cache and redo buffers.

use super::Instance;
use crate::heap;
use crate::sga::storage::{BufferCache, RedoBufferBuilder, RedoSink};

impl Instance {
    /// The instance's buffer cache, in which [`BlockFile`](crate::storage::BlockFile)s are opened.
    pub fn buffer_cache(&self) -> BufferCache<'_> {
        let sga = &self.parts_in_use().areas.sga;
        BufferCache::new(&sga.account, &self.0.sizes, &sga.storage)
    }

    /// Returns a builder for a [`RedoBuffer`](crate::storage::RedoBuffer) that hands its entries to `sink`. The name
    /// appears in reports.
    pub fn redo_buffer<'a>(&'a self, name: &'a str, sink: impl RedoSink) -> RedoBufferBuilder<'a> {
        RedoBufferBuilder::new(
            &self.parts_in_use().areas.sga.account,
            &self.0.sizes,
            name,
            heap::outside(|| Box::new(sink)),
        )
    }
}
