//! Atomics that loom sees only from their first use in a race.
//!
//! The FIB has over a million words and takes many steps to set up, which loom could not follow.
//! So an atomic here is a number for a word, and a word is plain memory until [`begin_race`].

use std::{
    cell::RefCell,
    panic::Location,
    rc::Rc,
    sync::atomic::{
        self,
        Ordering::{self, Relaxed},
    },
};

use loom::sync::atomic::AtomicU64 as Modelled;

use crate::weakening::{hides_value, ordering_at};

#[derive(Clone, Default)]
struct Word {
    plain: u64,
    /// The word that loom tracks. It holds what has been added to `plain` during the race.
    modelled: Option<Rc<Modelled>>,
}

#[derive(Default)]
struct Memory {
    words: Vec<Word>,
    /// These are created before the race, because loom treats the creation of an atomic as a write.
    spare: Vec<Modelled>,
    /// This is set only during the race. See [`fence`].
    fences: Option<Rc<Modelled>>,
}

// All of loom's threads run on one real thread.
thread_local!(static MEMORY: RefCell<Memory> = RefCell::default());

/// Forgets all atomics.
pub fn begin_execution() {
    MEMORY.take();
}

/// Makes loom track the next `words` atomics that are used. Call it before spawning a thread.
pub fn begin_race(words: usize) {
    MEMORY.with_borrow_mut(|memory| {
        memory.spare = (0..words).map(|_| Modelled::new(0)).collect();
        memory.fences = Some(Rc::default());
    });
}

/// The word of `number`, which is 0 before its first use. Outside a race, `change` is applied to it.
fn word(number: &atomic::AtomicU32, change: impl FnOnce(u64) -> u64) -> Word {
    MEMORY.with_borrow_mut(|Memory { words, spare, fences }| {
        if number.load(Relaxed) == 0 {
            words.push(Word::default());
            number.store(words.len() as u32, Relaxed);
        }
        let word = &mut words[number.load(Relaxed) as usize - 1];
        if fences.is_some() && word.modelled.is_none() {
            word.modelled = Some(spare.pop().expect("begin_race needs a larger number").into());
        }
        let before = word.clone();
        if fences.is_none() {
            word.plain = change(word.plain);
        }
        before
    })
}

impl Word {
    /// The value that `access` finds.
    fn through(self, access: impl FnOnce(&Modelled, u64) -> u64) -> u64 {
        let modelled = self.modelled.filter(|_| !std::thread::panicking());
        self.plain.wrapping_add(modelled.map_or(0, |it| access(&it, self.plain)))
    }
}

macro_rules! atomics {
    ($($name:ident $integer:ty,)*) => {$(
        #[derive(Debug, Default)]
        pub struct $name(atomic::AtomicU32);

        // SAFETY: it is an integer.
        unsafe impl bytemuck::Zeroable for $name {}

        impl From<$integer> for $name {
            fn from(value: $integer) -> Self {
                Self::new(value)
            }
        }

        impl $name {
            pub fn new(value: $integer) -> Self {
                let new = Self::default();
                new.store(value, Relaxed);
                new
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $integer {
                let order = ordering_at(Location::caller(), "load", order);
                let value = word(&self.0, |old| old).through(|it, _| it.load(order));
                if hides_value(Location::caller()) { <$integer>::MAX } else { value as $integer }
            }

            #[track_caller]
            pub fn store(&self, value: $integer, order: Ordering) {
                let (value, order) = (value as u64, ordering_at(Location::caller(), "store", order));
                word(&self.0, |_| value).through(|it, base| {
                    it.store(value.wrapping_sub(base), order);
                    0
                });
            }

            #[track_caller]
            pub fn swap(&self, value: $integer, order: Ordering) -> $integer {
                let (value, order) = (value as u64, ordering_at(Location::caller(), "swap", order));
                word(&self.0, |_| value).through(|it, base| it.swap(value.wrapping_sub(base), order)) as _
            }

            #[track_caller]
            pub fn fetch_add(&self, step: $integer, order: Ordering) -> $integer {
                let (step, order) = (step as u64, ordering_at(Location::caller(), "fetch_add", order));
                word(&self.0, |old| old + step).through(|it, _| it.fetch_add(step, order)) as _
            }
        }
    )*};
}

atomics! { AtomicU8 u8, AtomicU32 u32, AtomicU64 u64, AtomicUsize usize, }

#[track_caller]
pub fn fence(order: Ordering) {
    let order = ordering_at(Location::caller(), "fence", order);
    let Some(fences) = MEMORY.with_borrow(|memory| memory.fences.clone()) else { return };
    if order == Ordering::SeqCst {
        // loom switches threads only at accesses, so without this one it would miss some orderings
        // of fences.
        fences.fetch_add(1, Relaxed);
    }
    if order != Relaxed {
        loom::sync::atomic::fence(order);
    }
}
