//! `keygate keys import`: reads the whole file, and only then sends it.
//!
//! `file` reads: `formats` parses, `wrapper` or `products` finds the records, and `fields` makes rows
//! of them. `upload` sends the rows through `gateway`, and `report` says what became of them.

mod cells;
mod columns;
mod fields;
mod file;
mod formats;
mod gateway;
mod names;
mod options;
mod outcome;
mod products;
mod report;
mod row;
mod secrets;
mod times;
mod upload;
mod wrapper;

pub(in crate::cli) use self::options::Import;
use self::row::{Notes, Unreadable};
use super::client::Client;
use super::connection::Connection;
use super::failure::{Exit, Failure};
use super::output::Output;
use crate::cli::terminal::remark;

impl Import {
    pub(in crate::cli::remote) async fn run(
        self,
        client: &Client,
        connection: &Connection,
        output: Output,
    ) -> Result<(), Failure> {
        let (tenant, mut notes) = (connection.tenant(), Notes::default());
        let mut rows = file::read(&self, tenant, &mut notes).map_err(|why| self.refusal(why))?;
        if rows.iter().all(|row| row.tenant.is_none()) {
            connection.require_tenant()?;
        } else {
            for row in rows.iter_mut().filter(|row| row.tenant.is_none()) {
                let cause = "it belongs to no tenant; --tenant names one";
                row.refusal.get_or_insert_with(|| cause.to_owned());
            }
        }
        secrets::check(&mut rows, &mut notes);
        for note in notes.0 {
            remark(&format!("note: {note}"));
        }
        let uploaded = upload::send(client, &mut rows, tenant, self.dry_run).await?;
        report::finish(&self, &rows, uploaded, output)
    }

    fn refusal(&self, why: Unreadable) -> Failure {
        let cause = match why {
            Unreadable::File(cause) => cause,
            Unreadable::Lines(mistakes) => {
                report::list_mistakes(self, &mistakes);
                "the lines above cannot be read".to_owned()
            }
        };
        Failure::new(
            Exit::Refused,
            format!("{}: {cause}; nothing was imported", self.file.display()),
        )
    }
}
