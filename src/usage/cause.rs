//! Why a request counts as an error.

use crate::error::Code;

/// nginx's status for a client that left before the answer.
pub const ABANDONED: u16 = 499;
const FIRST_CODE: u16 = 256;

/// One of keygate's codes, from 256 up, or a status of the upstream's, from 400 to 999.
#[derive(Clone, Copy)]
pub struct Cause(pub(super) u16);

impl Cause {
    pub fn of(status: u16, code: Option<Code>) -> Option<Self> {
        (status >= 400).then(|| Self(code.map_or(status, |code| FIRST_CODE + code as u16)))
    }

    pub(super) fn name(self) -> String {
        match Code::ALL.get(usize::from(self.0 - FIRST_CODE)) {
            Some(code) => code.name().to_owned(),
            None if self.0 == ABANDONED => "abandoned".to_owned(),
            None => format!("upstream_{}", self.0),
        }
    }
}
