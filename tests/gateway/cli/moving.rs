//! An operator with a file to import.

use serde_json::Value;

use super::run::{Ran, Shell, old_secret, read_events};
use crate::harness::{Gateway, StoreKind};

pub struct Move {
    pub gateway: Gateway,
    /// It names no tenant.
    pub shell: Shell,
    /// Where the current file's secrets start, so that one gateway takes many files.
    first: usize,
}

impl Move {
    pub async fn new() -> Self {
        let gateway = Gateway::start(StoreKind::Embedded).await;
        Self { shell: Shell::operator(&gateway), gateway, first: 0 }
    }

    /// Saves a file called `export`, in which `@1` to `@9` stand for new secrets.
    pub fn save(&mut self, text: &str) {
        self.first += 10;
        let fill = |text: String, number| text.replace(&format!("@{number}"), &self.secret(number));
        self.shell.write("export", (1..=9).fold(text.to_owned(), fill));
    }

    pub fn secret(&self, number: usize) -> String {
        old_secret(self.first + number)
    }

    pub async fn run(&self, flags: &str) -> Ran {
        let ran = self.shell.run(&format!("keys import export {flags}")).await;
        ran.never_shows("0123456789abcdef")
    }

    /// Imports into a new tenant. A second run must find the same keys there, and make none.
    pub async fn import(&mut self, text: &str, flags: &str) -> Ran {
        self.save(text);
        self.twice(&format!("{flags} --tenant t{} --create-tenants", self.first)).await
    }

    pub async fn twice(&self, flags: &str) -> Ran {
        let flags = format!("{flags} --json");
        let (first, second) = (self.run(&flags).await, self.run(&flags).await);
        if !first.stdout.is_empty() {
            assert_eq!(second.json()["created"], 0, "{second:#?}");
            assert_eq!(of_keys(&second, "id"), of_keys(&first, "id"), "{second:#?}");
        }
        first
    }

    /// For each secret from `@1` on, `ok` or the code with which the proxy refuses it.
    pub async fn answers(&self, count: usize) -> String {
        let mut answers = Vec::new();
        for number in 1..=count {
            let reply = read_events(&self.gateway, &self.secret(number)).await;
            answers.push(reply.json["error"]["code"].as_str().unwrap_or("ok").to_owned());
        }
        answers.join(" ")
    }
}

pub fn of_rows(ran: &Ran, field: &str) -> Value {
    ran.json()["rows"].as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

pub fn of_keys(ran: &Ran, field: &str) -> Value {
    of_rows(ran, "key").as_array().unwrap().iter().map(|key| key[field].clone()).collect()
}
