//! One replica's hold on one limit. No I/O: the keeper carries claims to the store and back.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{Notify, oneshot};

use super::standing::Standing;
use crate::keys::{Rate, TenantId, Time};
use crate::store::Granted;

/// A block is about this much traffic,
const BLOCK_TIME: Duration = Duration::from_millis(250);
/// and at most this fraction of the limit, which bounds what one replica can strand.
const BLOCKS_PER_LIMIT: u32 = 200;
/// Others may give permits back, so a spent window is asked again, ever less often.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const MOST_WAITERS: usize = 4096;

/// Admitted or refused.
pub(super) type Decision = Result<Standing, Standing>;

pub(super) enum Verdict {
    Now(Decision),
    Later(oneshot::Receiver<Decision>),
    Crowded,
}

pub(super) struct Bucket {
    pub tenant: TenantId,
    pub counter: String,
    pub rate: Rate,
    pub wake: Notify,
    state: Mutex<State>,
}

struct State {
    window: Window,
    waiters: VecDeque<oneshot::Sender<Decision>>,
    block: u32,
    /// Permits spent since `measured`.
    spent: u32,
    measured: Instant,
    wants_block: bool,
    has_keeper: bool,
}

#[derive(Default)]
struct Window {
    start: Time,
    end: Time,
    permits: u32,
    /// What the store last had left.
    remaining: u32,
    /// Until when to refuse without asking, and the length of that pause.
    pause: Option<(Instant, Duration)>,
    /// While the store is away: what is left of this replica's share, and what it has spent of it.
    share: Option<u32>,
    debt: u32,
}

/// What the keeper takes to the store.
#[derive(Clone, Copy)]
pub(super) struct Errand {
    pub start: Time,
    pub needed: u32,
    pub wanted: u32,
    pub returned: i64,
}

pub(super) enum Next {
    Run(Errand),
    Wait,
    Leave,
}

impl Bucket {
    pub fn new(tenant: TenantId, counter: String, rate: Rate) -> Self {
        let state = State {
            window: Window::default(),
            waiters: VecDeque::new(),
            block: 1,
            spent: 0,
            measured: Instant::now(),
            wants_block: false,
            has_keeper: false,
        };
        Self { tenant, counter, rate, wake: Notify::new(), state: Mutex::new(state) }
    }

    fn standing(&self, start: Time, remaining: u32) -> Standing {
        Standing { limit: self.rate.max, remaining, reset: self.rate.window.end(start) }
    }

    fn spend(&self, state: &mut State) -> Standing {
        state.window.permits -= 1;
        state.spent = state.spent.saturating_add(1);
        let Window { end, remaining, permits, .. } = state.window;
        Standing { limit: self.rate.max, remaining: remaining + permits, reset: end }
    }

    /// Also says whether the keeper has work.
    pub fn take(&self, now: Time) -> (Verdict, bool) {
        let state = &mut *self.state.lock();
        if now >= state.window.end {
            let (start, remaining) = (self.rate.window.start(now), self.rate.max);
            state.window =
                Window { start, end: self.rate.window.end(start), remaining, ..Window::default() };
        }
        if state.window.permits > 0 {
            let standing = self.spend(state);
            let is_low =
                state.window.permits < state.block / 2 && state.window.remaining > 4 * state.block;
            let is_news = is_low && !std::mem::replace(&mut state.wants_block, true);
            return (Verdict::Now(Ok(standing)), is_news);
        }
        if state.window.pause.is_some_and(|(until, _)| Instant::now() < until) {
            return (Verdict::Now(Err(self.standing(state.window.start, 0))), false);
        }
        if state.waiters.len() >= MOST_WAITERS {
            return (Verdict::Crowded, false);
        }
        let (sender, receiver) = oneshot::channel();
        state.waiters.push_back(sender);
        (Verdict::Later(receiver), true)
    }

    pub fn refund(&self, taken: Time) {
        let window = &mut self.state.lock().window;
        if window.start <= taken {
            window.permits += 1;
        }
    }

    /// True if the caller is to start a keeper.
    pub fn hire_keeper(&self) -> bool {
        !std::mem::replace(&mut self.state.lock().has_keeper, true)
    }

    /// `is_idle`: nothing has been claimed for a while, so permits in hand are better given back.
    pub fn next(&self, is_idle: bool) -> Next {
        let state = &mut *self.state.lock();
        let is_wanted = state.wants_block || !state.waiters.is_empty();
        if !is_wanted && (state.window.permits, state.window.debt) == (0, 0) {
            state.has_keeper = false;
            return Next::Leave;
        }
        if !is_wanted && !is_idle {
            return Next::Wait;
        }
        let elapsed = std::mem::replace(&mut state.measured, Instant::now()).elapsed();
        let demand =
            f64::from(std::mem::take(&mut state.spent)) * BLOCK_TIME.div_duration_f64(elapsed);
        let most = (self.rate.max / BLOCKS_PER_LIMIT).min(state.block.saturating_mul(4));
        state.block = (demand as u32).min(most).max(1);

        let unused = if is_wanted { 0 } else { std::mem::take(&mut state.window.permits) };
        Next::Run(Errand {
            start: state.window.start,
            needed: state.waiters.len() as u32,
            wanted: if is_wanted { state.block } else { 0 },
            returned: i64::from(unused) - i64::from(std::mem::take(&mut state.window.debt)),
        })
    }

    pub fn granted(&self, errand: Errand, granted: Granted) {
        let state = &mut *self.state.lock();
        state.wants_block = false;
        if errand.start != state.window.start {
            // The window has turned. Those who were waiting came in the old one, and count in it.
            for (at, waiter) in
                (0..errand.needed).zip(std::iter::from_fn(|| state.waiters.pop_front()))
            {
                let standing = self.standing(errand.start, granted.remaining);
                let _ =
                    waiter.send(if at < granted.permits { Ok(standing) } else { Err(standing) });
            }
            return;
        }
        state.window.permits += granted.permits;
        state.window.remaining = granted.remaining;
        state.window.share = None;
        self.serve_waiters(state);
        if granted.remaining > 0 {
            state.window.pause = None;
        } else if !state.waiters.is_empty() {
            let pause =
                state.window.pause.map_or(FIRST_PAUSE, |(_, last)| LONGEST_PAUSE.min(last * 2));
            state.window.pause = Some((Instant::now() + pause, pause));
            self.refuse_waiters(state);
        }
    }

    /// Decides on this replica's share of what was left, and counts that before anyone hears of it.
    pub fn failed(&self, errand: Errand, replicas: u32, decisions: &IntCounter) {
        let state = &mut *self.state.lock();
        state.wants_block = false;
        let window = &mut state.window;
        // Permits that were going back may have arrived, so they stay gone. A debt is sent again.
        if errand.start == window.start {
            window.debt += u32::try_from(-errand.returned).unwrap_or(0);
        }
        let share =
            window.share.get_or_insert((window.remaining / replicas).max(window.remaining.min(1)));
        let waiting = state.waiters.len();
        decisions.inc_by(waiting as u64);
        let borrowed = (*share).min((waiting as u32).saturating_sub(window.permits));
        *share -= borrowed;
        window.remaining = *share;
        window.debt += borrowed;
        window.permits += borrowed;
        self.serve_waiters(state);
        self.refuse_waiters(state);
    }

    /// For when the window is over, or the process is.
    pub fn write_off_debt(&self, start: Time) {
        let window = &mut self.state.lock().window;
        if window.start == start {
            window.debt = 0;
        }
    }

    fn serve_waiters(&self, state: &mut State) {
        while state.window.permits > 0
            && let Some(waiter) = state.waiters.pop_front()
        {
            let standing = self.spend(state);
            state.window.permits += u32::from(waiter.send(Ok(standing)).is_err());
        }
    }

    fn refuse_waiters(&self, state: &mut State) {
        for waiter in state.waiters.drain(..) {
            let _ = waiter.send(Err(self.standing(state.window.start, 0)));
        }
    }
}
