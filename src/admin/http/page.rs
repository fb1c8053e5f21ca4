//! One page of a list, from its indexes.

use std::ops::RangeInclusive;

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use utoipa::{IntoParams, ToSchema};

use super::call::Call;
use super::cursor;
use crate::error::{ApiResult, Code};
use crate::store::{Entry, Scan, decode};

/// Where entries turn out not to belong, a page may come back short rather than take long.
const MOST_SCANS: usize = 10;
/// Each of those scans is twice as long as the last, up to this, while the records are small.
const LONGEST_SCAN: usize = 400;
const FEW_BYTES: usize = 256 << 10;
const OPENING: &str = r#"{"object":"list","data":["#;

/// A page's shape, for the OpenAPI document.
#[derive(Serialize, ToSchema)]
pub struct List<T> {
    /// Always `list`.
    object: &'static str,
    data: Vec<T>,
    has_more: bool,
    #[schema(required)]
    next_cursor: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    #[param(value_type = Option<u32>, minimum = 1, maximum = 100, default = 20)]
    limit: usize,
    /// The `next_cursor` of the page before, asked for with the same filters.
    cursor: Option<String>,
}

/// Written out item by item, and charged as it grows: a page of large keys is many MiB.
pub struct Page<'a> {
    call: &'a Call,
    list: String,
    scan: Scan,
    scans: usize,
    bytes_read: usize,
    limit: usize,
    /// Found by the last scan, and not read yet.
    entries: Vec<Entry>,
    json: Vec<u8>,
    /// The score of each item that belongs, of which one too many shows that there are more.
    scores: Vec<u64>,
    /// The score last looked at, until the indexes run out.
    reached: Option<u64>,
}

pub struct Listing(Vec<u8>);

impl IntoResponse for Listing {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], self.0).into_response()
    }
}

impl<'a> Page<'a> {
    pub fn newest_first(call: &'a Call, indexes: Vec<String>) -> ApiResult<Self> {
        Self::open(
            call,
            Scan { indexes, scores: 0..=Entry::TOP_SCORE, descending: true, limit: 0 },
            "",
        )
    }

    /// `filter` is whatever, besides the indexes, decides what the list holds.
    pub fn open(call: &'a Call, scan: Scan, filter: &str) -> ApiResult<Self> {
        let paging = Paging {
            limit: call.number("limit", 100)?.unwrap_or(20) as usize,
            cursor: call.parameter("cursor", |cursor| Ok::<_, &str>(cursor.to_owned()))?,
        };
        let list = format!("{} {filter}", scan.indexes.join(" "));
        let scan = Scan { limit: paging.limit + 1, ..scan };
        let mut page = Self {
            call,
            list,
            scan,
            scans: 0,
            bytes_read: 0,
            limit: paging.limit,
            entries: Vec::new(),
            json: OPENING.into(),
            scores: Vec::new(),
            reached: None,
        };
        if let Some(cursor) = paging.cursor {
            let foreign = || {
                Code::InvalidCursor.because("`cursor` is not from this list with these filters.")
            };
            let highest = Entry::TOP_SCORE.max(*page.scan.scores.end());
            let score = cursor::decode(&page.list, &cursor).filter(|score| *score <= highest);
            page.pass(score.ok_or_else(foreign)?);
        }
        Ok(page)
    }

    fn pass(&mut self, score: u64) {
        let (low, high) = (*self.scan.scores.start(), *self.scan.scores.end());
        self.scan.scores =
            if self.scan.descending { low..=score.saturating_sub(1) } else { score + 1..=high };
        self.reached = Some(score);
    }

    /// The score that the cursor names.
    pub fn resumes_from(&self) -> Option<u64> {
        self.reached
    }

    /// In place of the indexes that name the list.
    pub fn read_from(&mut self, indexes: Vec<String>) {
        self.scan.indexes = indexes;
    }

    pub fn narrow(&mut self, scores: &RangeInclusive<u64>) {
        self.scan.scores = *self.scan.scores.start().max(scores.start())
            ..=*self.scan.scores.end().min(scores.end());
    }

    /// The next records to consider, each with its score; `None` once the page is settled.
    pub async fn next<R: DeserializeOwned>(
        &mut self,
        name: fn(&str) -> String,
    ) -> ApiResult<Option<Vec<(u64, R)>>> {
        let store = &self.call.admin.store;
        self.next_from(name, |scan| async move {
            let entries = store.scan(&scan).await?;
            Ok((entries.get(scan.limit - 1).map(|last| last.score), entries))
        })
        .await
    }

    /// The same, where `find` stands for the indexes. It also gives the score that it got to, unless
    /// it came to the end.
    pub async fn next_from<
        R: DeserializeOwned,
        F: Future<Output = ApiResult<(Option<u64>, Vec<Entry>)>>,
    >(
        &mut self,
        name: fn(&str) -> String,
        find: impl FnOnce(Scan) -> F,
    ) -> ApiResult<Option<Vec<(u64, R)>>> {
        if self.scores.len() > self.limit {
            return Ok(None);
        }
        let store = &self.call.admin.store;
        if self.entries.is_empty() {
            if (self.scans > 0 && self.reached.is_none()) || self.scans == MOST_SCANS {
                return Ok(None);
            }
            if self.scans > 0 && self.bytes_read < FEW_BYTES {
                self.scan.limit = LONGEST_SCAN.min(2 * self.scan.limit);
            }
            self.scans += 1;
            (self.reached, self.entries) = find(self.scan.clone()).await?;
            if let Some(score) = self.reached {
                self.pass(score);
            }
        }
        let names: Vec<_> = self.entries.iter().map(|entry| name(&entry.member)).collect();
        let found = store.get_few_raw(&names).await?;
        let length = found.iter().flatten().map(String::len).sum::<usize>();
        self.bytes_read += length;
        let capacity = self.json.capacity();
        let capacity = if self.json.len() + length > capacity {
            capacity + capacity.max(2 * length)
        } else {
            capacity
        };
        self.call.charge.set(capacity + length)?;
        self.json.reserve_exact(capacity - self.json.len());

        let mut records = Vec::new();
        for (entry, raw) in self.entries.drain(..found.len()).zip(found) {
            records.extend(decode(raw.as_deref())?.map(|record| (entry.score, record)));
        }
        Ok(Some(records))
    }

    pub fn push(&mut self, score: u64, item: &impl Serialize) {
        self.scores.push(score);
        if self.scores.len() <= self.limit {
            self.json.extend((self.scores.len() > 1).then_some(b','));
            // Views have string keys and no floats, so they always serialise.
            let _ = serde_json::to_writer(&mut self.json, item);
        }
    }

    /// For lists whose records need no further reads.
    pub async fn fill<R: DeserializeOwned, T: Serialize + From<R>>(
        mut self,
        name: fn(&str) -> String,
    ) -> ApiResult<Listing> {
        while let Some(records) = self.next::<R>(name).await? {
            records.into_iter().for_each(|(score, record)| self.push(score, &T::from(record)));
        }
        self.finish()
    }

    /// For a list that holds no more than has been pushed.
    pub fn close(mut self) -> ApiResult<Listing> {
        self.reached = None;
        self.finish()
    }

    pub fn finish(mut self) -> ApiResult<Listing> {
        if self.scores.len() > self.limit {
            self.reached = Some(self.scores[self.limit - 1]);
        }
        let next = json!(self.reached.map(|score| cursor::encode(&self.list, score)));
        let ending = format!(r#"],"has_more":{},"next_cursor":{next}}}"#, self.reached.is_some());
        self.json.extend(ending.bytes());
        self.call.charge.set(self.json.capacity())?;
        Ok(Listing(self.json))
    }
}
