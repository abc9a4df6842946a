//! Values by number, in pages that are copied on write. It is quicker to read than a persistent map.

use std::sync::Arc;

const PAGE: usize = 128;

/// The values.
#[derive(Clone)]
pub struct Shelf<T>(Arc<Vec<Arc<[Option<T>; PAGE]>>>);

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Clone> Shelf<T> {
    /// The value with this number.
    #[inline(always)]
    pub fn get(&self, number: u32) -> Option<&T> {
        self.0.get(number as usize / PAGE)?[number as usize % PAGE].as_ref()
    }

    /// Starts loading it.
    #[inline(always)]
    pub(crate) fn prefetch(&self, number: u32) {
        self.0.get(number as usize / PAGE).inspect(|page| crate::prefetch(&page[number as usize % PAGE]));
    }

    /// Sets or removes it.
    pub fn set(&mut self, number: u32, value: Option<T>) {
        let (pages, page) = (Arc::make_mut(&mut self.0), number as usize / PAGE);
        pages.resize_with(pages.len().max(page + 1), || Arc::new([const { None }; PAGE]));
        Arc::make_mut(&mut pages[page])[number as usize % PAGE] = value;
    }
}
