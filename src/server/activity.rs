//! What a connection is doing, and so when to give up on it.
//!
//! Requests only note times here. The connection's one timer looks at them when it fires, which is
//! cheaper than setting and cancelling a timer for each phase of each request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::Timeouts;
use crate::shares::{self, Task};

/// How long a closing connection may go on reading, so that its last response is not lost to a reset.
const LINGER: Duration = Duration::from_secs(2);
/// How long an idle connection stays open in a drain, for a request that is already on its way.
const LAST_CALL: Duration = Duration::from_millis(500);

/// On each thread, so many idle HTTP/1.1 connections that have come back before keep their buffers,
/// until they are seen to have been idle this long. Setting them up afresh costs a request several per cent.
const MOST_AWAKE: usize = 192;
const AWAKE_FOR: Duration = Duration::from_secs(1);

/// What a client may send ahead of the upstream's reading it.
pub(super) const STREAM_WINDOW: u32 = 256 << 10;
pub(super) const CONNECTION_WINDOW: u32 = 1 << 20;
const ORDINARY_HEAD: usize = 8 << 10;
/// One byte of HPACK can stand for a whole field, up to the limit on a head.
const HPACK_GROWTH: usize = 64;

pub(super) struct Activity {
    pub task: Arc<Task>,
    pub longest_head: usize,
    timeouts: Timeouts,
    pub is_http2: bool,
    /// Whether there is a request whose response may not all have been written.
    owes_answer: AtomicBool,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    since: Instant,
    requests: u32,
    /// Those of the requests that have a body.
    uploads: u32,
    /// Bytes that may belong to an unfinished head, and to the uploads.
    head_bytes: usize,
    upload_bytes: usize,
    /// When a write began to wait for the client.
    stalled: Option<Instant>,
    /// For each HTTP/2 response with data that the client has made no room for, since when.
    unread: Vec<Instant>,
    /// One of the places among those that are idle and awake.
    awake: Option<Arc<()>>,
    has_rested: bool,
    is_told_to_rest: bool,
    /// The client has announced its last request, and all of that has been read.
    has_said_all: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Head,
    Idle,
    Lingering,
    /// An upgraded connection is no longer ours to time.
    Detached,
}

impl Activity {
    /// The first request's head is timed from `accepted`.
    pub fn new(
        task: Arc<Task>,
        timeouts: Timeouts,
        longest_head: usize,
        is_http2: bool,
        accepted: Instant,
    ) -> Self {
        let state = State {
            phase: Phase::Head,
            since: accepted,
            requests: 0,
            uploads: 0,
            head_bytes: 0,
            upload_bytes: 0,
            stalled: None,
            unread: Vec::new(),
            awake: None,
            has_rested: false,
            is_told_to_rest: false,
            has_said_all: false,
        };
        Self {
            task,
            longest_head,
            timeouts,
            is_http2,
            owes_answer: false.into(),
            state: Mutex::new(state),
        }
    }

    pub fn bytes_arrived(&self, length: usize) {
        let state = &mut *self.state.lock();
        if self.is_http2 || (state.requests == 0 && state.phase != Phase::Detached) {
            state.head_bytes += length;
        }
        state.upload_bytes += length;
    }

    /// Called once all that has arrived has been parsed.
    pub fn note_waiting(&self) {
        let state = &mut *self.state.lock();
        if state.requests > 0 || state.head_bytes == 0 {
            return;
        }
        // In HTTP/2 they may be just a ping.
        if state.phase == Phase::Idle && !self.is_http2 {
            (state.phase, state.since) = (Phase::Head, Instant::now());
        }
        if state.head_bytes > ORDINARY_HEAD {
            self.task.set_state(shares::State::Bloated);
        }
    }

    /// The most that can have been read and not handed to a request yet.
    pub fn bytes_held(&self) -> usize {
        let state = self.state.lock();
        if !self.is_http2 {
            return state.head_bytes.min(self.longest_head);
        }
        let windows =
            (state.uploads as usize * STREAM_WINDOW as usize).min(CONNECTION_WINDOW as usize);
        state.head_bytes.saturating_mul(HPACK_GROWTH).min(4 * self.longest_head)
            + state.upload_bytes.min(windows)
    }

    pub fn request_began(&self, has_body: bool, is_last: bool) {
        let state = &mut *self.state.lock();
        self.owes_answer.store(true, Ordering::Relaxed);
        state.requests += 1;
        state.uploads += u32::from(has_body);
        (state.awake, state.has_said_all) = (None, is_last && !has_body);
        state.head_bytes = 0;
        self.task.set_state(if self.is_http2 {
            shares::State::Precious
        } else {
            shares::State::Busy
        });
    }

    pub fn request_ended(&self, had_body: bool) {
        let state = &mut *self.state.lock();
        state.requests -= 1;
        state.uploads -= u32::from(had_body);
        state.head_bytes = 0;
        if state.requests == 0 && state.phase != Phase::Detached {
            (state.phase, state.since, state.upload_bytes) = (Phase::Idle, Instant::now(), 0);
            self.task.set_idle(state.since);
        }
    }

    pub fn owes_answer(&self) -> bool {
        self.owes_answer.load(Ordering::Relaxed)
    }

    /// Called when hyper has nothing left to write.
    pub fn flushed(&self) {
        if self.owes_answer() {
            let state = self.state.lock();
            self.owes_answer
                .store(state.requests > 0 || state.phase == Phase::Detached, Ordering::Relaxed);
        }
    }

    pub fn is_serving(&self) -> bool {
        self.state.lock().requests > 0
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.stalled = is_stalled.then_some(now);
        if state.phase == Phase::Idle {
            state.since = now;
        }
    }

    /// Replaces one response's entry.
    pub fn set_unread(&self, old: Option<Instant>, new: Option<Instant>) {
        let unread = &mut self.state.lock().unread;
        if let Some(at) = old.and_then(|old| unread.iter().position(|since| *since == old)) {
            unread.swap_remove(at);
        }
        unread.extend(new);
    }

    /// For an HTTP/1.1 connection that is waiting for a head.
    pub fn should_rest(&self) -> bool {
        let state = &mut *self.state.lock();
        let is_idle = state.phase == Phase::Idle && state.head_bytes == 0;
        if !is_idle || state.stalled.is_some() || self.owes_answer() {
            return false;
        }
        state.is_told_to_rest =
            !std::mem::replace(&mut state.has_rested, true) || !state.stays_awake();
        state.is_told_to_rest
    }

    /// Whether that is why hyper has stopped. Its error could also be an upstream's timeout.
    pub fn begin_rest(&self) -> bool {
        std::mem::take(&mut self.state.lock().is_told_to_rest)
    }

    /// Whether the client has promised to send no more.
    pub fn has_said_all(&self) -> bool {
        let state = self.state.lock();
        state.has_said_all && state.phase == Phase::Idle && !self.is_http2
    }

    /// False for an upgraded connection, where a shutdown is only half a close.
    pub fn begin_lingering(&self) -> bool {
        let state = &mut *self.state.lock();
        if matches!(state.phase, Phase::Head | Phase::Idle) {
            (state.phase, state.since) = (Phase::Lingering, Instant::now());
        }
        state.phase == Phase::Lingering
    }

    pub fn detach(&self) {
        self.state.lock().phase = Phase::Detached;
        self.owes_answer.store(true, Ordering::Relaxed);
        self.task.set_state(shares::State::Busy);
    }

    pub fn is_idle(&self) -> bool {
        let state = self.state.lock();
        state.phase == Phase::Idle && state.requests == 0 && state.stalled.is_none()
    }

    /// When to look again, or `None` if time is up. `closing` is when the drain reached it.
    pub fn next_check(&self, now: Instant, closing: Option<Instant>) -> Option<Instant> {
        let (state, timeouts) = (self.state.lock(), &self.timeouts);
        let blocked = state.stalled.iter().chain(&state.unread).min().copied();
        let deadline = match (blocked, state.phase, closing) {
            (Some(since), ..) => Some(since + timeouts.body),
            _ if state.requests > 0 => None,
            (_, Phase::Lingering, _) => Some(state.since + LINGER),
            // HTTP/2 can still hold the end of a response that is waiting for its window.
            (_, Phase::Idle, Some(closing)) if self.is_http2 => {
                Some(closing.max(state.since) + 4 * LAST_CALL)
            }
            (_, Phase::Idle, Some(closing)) => Some(closing.max(state.since) + LAST_CALL),
            (_, Phase::Idle, None) => Some(state.since + timeouts.idle),
            (.., Some(closing)) => {
                Some((state.since + timeouts.header).min(closing.max(state.since) + 4 * LAST_CALL))
            }
            (.., None) => Some(state.since + timeouts.header),
        };
        // No deadline that is set from now on can fall before this.
        let shortest = if closing.is_some() {
            LAST_CALL
        } else {
            timeouts.header.min(timeouts.idle).min(timeouts.body)
        };
        Some(deadline.map_or(now + shortest, |deadline| deadline.min(now + shortest)))
            .filter(|next| *next > now)
    }
}

impl State {
    fn stays_awake(&mut self) -> bool {
        thread_local!(static PLACES: Arc<()> = Arc::default());
        let take =
            |places: &Arc<()>| (Arc::strong_count(places) <= MOST_AWAKE).then(|| places.clone());
        self.awake = match self.awake.take() {
            Some(place) => Some(place).filter(|_| self.since.elapsed() < AWAKE_FOR),
            None => PLACES.with(take),
        };
        self.awake.is_some()
    }
}
