//! Running counts of the SAs that end here, as a gateway's flows have their own. With thousands of SAs a sheet costs each
//! packet two cache misses, one after the other. A tab is one line, whose place is known at once.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::{Account, Counts};
use crate::machine::{HugeArray, prefetch};

/// It is free while it has no packets.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Tab(Account, Counts);

const _: () = assert!(size_of::<Tab>() == 64);

/// One worker's. They take no memory until the first is opened.
#[derive(Default)]
pub struct Tabs(Option<HugeArray<Tab>>);

impl Tabs {
    pub const PLACES: usize = 1 << 15;
    /// An account may take any of so many neighbouring places.
    const CHOICES: usize = 4;

    #[inline(always)]
    fn place(account: &Account) -> usize {
        FixedState::default().hash_one((account.holder, account.spi, account.leg as u8)) as usize % Self::PLACES
    }

    #[cold]
    fn blank() -> HugeArray<Tab> {
        let mut tabs = HugeArray::new(Self::PLACES);
        while tabs.push(Tab(Account::BLANK, Counts::default())).is_ok() {}
        tabs
    }

    pub fn is_unused(&self) -> bool {
        self.0.is_none()
    }

    #[inline(always)]
    pub fn prefetch(&self, account: &Account) {
        self.0.iter().for_each(|tabs| prefetch(tabs.as_ptr().wrapping_add(Self::place(account))));
    }

    /// Fails if other accounts have all the places that it may take. One that has several tabs is counted on any.
    #[inline(always)]
    pub fn add(&mut self, account: &Account, counts: Counts) -> bool {
        let (tabs, first) = (self.0.get_or_insert_with(Self::blank), Self::place(account));
        for choice in 0..Self::CHOICES {
            let Tab(holder, sum) = &mut tabs[first ^ choice];
            if sum.0 == 0 {
                *holder = *account;
            } else if holder != account {
                continue;
            }
            *sum += counts;
            return true;
        }
        false
    }

    /// Empties a place.
    pub fn take(&mut self, place: usize) -> Option<(Account, Counts)> {
        let Tab(account, sum) = &mut self.0.as_mut()?[place];
        (sum.0 > 0).then(|| (*account, std::mem::take(sum)))
    }
}
