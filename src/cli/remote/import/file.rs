//! From a file to rows, or to every mistake in it.

use serde_json::{Map, Value, json};

use super::columns::{self, Column, plain, shown};
use super::fields::{Reader, Reading};
use super::formats::{self, Contents};
use super::options::Import;
use super::products::{Product, kong};
use super::row::{Destination, Mistake, Notes, Record, Row, Unreadable, is_blank, text_of};
use super::{cells, names, times, wrapper};
use crate::keys::{Digest, MOST_METADATA, fits_metadata};

const NO_SECRET: &str = "neither secret nor sha256 is given";
const READ_ONLY: &str = "keys with no scopes in the file get the role read_only, and CAN \
    WRITE NOTHING. Choose with --role or --scopes on the first import: a second one leaves keys as \
    they are";

/// `tenant` is the one that the command line names.
pub(super) fn read(
    import: &Import,
    tenant: Option<&str>,
    notes: &mut Notes,
) -> Result<Vec<Row>, Unreadable> {
    let Found { product, records, mut mistakes } = records(import, notes)?;
    let has_access = records
        .iter()
        .flat_map(|record| &record.cells)
        .any(|(name, _)| matches!(columns::meaning(name), Some(Column::Field("role" | "scopes"))));
    let date_format = import.date_format.as_deref().or_else(|| date_format(&records, notes));

    let (mut reader, mut rows) = (Reader::new(date_format, notes), Vec::new());
    let mut is_tenant_overridden = false;
    for mut record in records {
        let (line, owner) = (record.line, record.owner.take());
        match reader.read(record).and_then(|reading| row(line, reading, product)) {
            Ok((mut row, named)) => {
                is_tenant_overridden |= tenant.zip(named.as_deref()).is_some_and(|(a, b)| a != b);
                row.tenant = destination(named, tenant, owner, import);
                rows.push(row);
            }
            Err(mistake) => mistakes.push(mistake),
        }
    }
    if let Some(cause) = reader.unknown_columns() {
        return Err(Unreadable::File(cause));
    }
    if !mistakes.is_empty() {
        mistakes.sort_by_key(|mistake| mistake.line);
        return Err(Unreadable::Lines(mistakes));
    }
    if rows.is_empty() {
        return Err(Unreadable::File("it holds no keys".to_owned()));
    }
    if let Some(cause) = product.map(Product::no_secret)
        && rows.iter().all(|row| !has_credential(&row.fields))
    {
        return Err(Unreadable::File(cause.to_owned()));
    }
    if product.is_some() {
        rows.iter_mut().for_each(|row| fit_metadata(&mut row.fields, notes));
    }
    if is_tenant_overridden {
        notes.add(
            "rows go to the tenants that they name; --tenant is only for those that name none",
        );
    }
    // Beside rows that have scopes, an empty cell may as well mean none. Unkey's keys need none.
    grant(&mut rows, import, !has_access || product == Some(Product::Unkey), notes);
    Ok(rows)
}

struct Found {
    product: Option<Product>,
    /// Under keygate's own names, as far as they are known.
    records: Vec<Record>,
    mistakes: Vec<Mistake>,
}

fn records(import: &Import, notes: &mut Notes) -> Result<Found, Unreadable> {
    let (product, found) = match formats::read(import, notes)? {
        Contents::Sheet(records) => (None, records),
        Contents::Documents(documents) if kong::wrote(&documents) => {
            let records = kong::records(&documents, import, notes);
            (Some(Product::Kong), records.into_iter().map(Ok).collect())
        }
        Contents::Documents(documents) => (None, wrapper::records(&documents, import, notes)),
    };
    let product = product.or_else(|| Product::of(found.iter().flatten()));
    if let Some(product) = product {
        notes.0.insert(0, product.introduction().to_owned());
    }
    let (mut records, mut mistakes, mut unused) = (Vec::new(), Vec::new(), import.map.clone());
    for record in found {
        let Ok(mut record) = record.map_err(|mistake| mistakes.push(mistake)) else { continue };
        let mut mapped = Vec::new();
        for (from, to) in &import.map {
            if let Some(value) = take_path(&mut record.cells, from) {
                unused.retain(|(other, _)| other != from);
                mapped.push((to.clone(), value));
                if record.cells.iter().any(|(name, _)| plain(name) == plain(from)) {
                    return Err(Unreadable::File(format!(
                        "--map names {from}, which both the rows and the object around them have; \
                         call the latter outer.{from}, in --map or --ignore"
                    )));
                }
            }
        }
        record.cells.retain(|(name, _)| !import.ignores(name));
        if let Some(product) = product {
            product.translate(&mut record, import, notes);
            record.cells.retain(|(name, _)| !import.ignores(name));
        }
        // What the user says that a field is overrides what its name suggests.
        for (to, _) in &mapped {
            if let Some(field @ Column::Field("name" | "secret" | "sha256")) = columns::meaning(to)
            {
                record.cells.retain(|(name, _)| columns::meaning(name) != Some(field));
            }
        }
        record.cells.extend(mapped);
        records.push(record);
    }
    match unused.first().filter(|_| !records.is_empty()) {
        Some((from, _)) => Err(Unreadable::File(format!("--map names {from}, which no row has"))),
        None => Ok(Found { product, records, mistakes }),
    }
}

/// Removes a cell or, by a path such as `owner.id`, a field inside one.
fn take_path(cells: &mut Vec<(String, Value)>, path: &str) -> Option<Value> {
    if let Some(at) = cells.iter().position(|(name, _)| plain(name) == plain(path)) {
        return Some(cells.remove(at).1);
    }
    let (first, rest) = path.split_once('.')?;
    let (_, outer) = cells.iter_mut().find(|(name, _)| plain(name) == plain(first))?;
    let mut inner = std::mem::take(outer.as_object_mut()?).into_iter().collect();
    let value = take_path(&mut inner, rest);
    *outer = Value::Object(inner.into_iter().collect());
    value
}

fn date_format(records: &[Record], notes: &mut Notes) -> Option<&'static str> {
    let cells = records.iter().flat_map(|record| &record.cells);
    let dates = cells.filter(|(name, value)| {
        !is_blank(value) && columns::meaning(name).is_some_and(Column::is_time)
    });
    let dates = dates.filter_map(|(_, value)| value.as_str().map(str::trim));
    let format =
        times::only_format(&Vec::from_iter(dates.filter(|text| !cells::is_no_time(text))))?;
    notes.add(&format!("dates are read as {format}; --date-format names another form"));
    Some(format)
}

fn has_credential(fields: &Map<String, Value>) -> bool {
    fields.contains_key("secret") || fields.contains_key("sha256")
}

/// Also gives the tenant that it names.
fn row(
    line: usize,
    reading: Reading,
    product: Option<Product>,
) -> Result<(Row, Option<String>), Mistake> {
    let Reading { mut fields, tenant, mut refusal, .. } = reading;
    if !has_credential(&fields) {
        refusal =
            Some(product.ok_or_else(|| Mistake::new(line, NO_SECRET))?.no_secret().to_owned());
    }
    let secret = fields.get("secret").map(text_of);
    let hash = fields.get("sha256").and_then(|hash| text_of(hash).parse::<Digest>().ok());
    let mut digest = secret.as_ref().map(|secret| Digest::of(secret.as_bytes())).or(hash);
    if secret.is_some() && hash == digest {
        fields.remove("sha256");
    }
    if let Some(cause) = secret.as_deref().and_then(cells::stand_in) {
        (refusal, digest) = (Some(cause.to_owned()), None);
    }
    let given_name = fields.get("name").map(text_of);
    Ok((Row { line, tenant: None, fields, given_name, digest, refusal, twin: None }, tenant))
}

/// An owner in another gateway is no tenant here yet, so one is made for it unasked.
fn destination(
    named: Option<String>,
    given: Option<&str>,
    owner: Option<String>,
    import: &Import,
) -> Option<Destination> {
    let may_be_made = import.create_tenants;
    Some(match (named, given, owner) {
        (Some(name), ..) => Destination { id: names::tenant_id(&name), name, may_be_made },
        (None, Some(id), _) => Destination { id: id.to_owned(), name: id.to_owned(), may_be_made },
        (None, None, owner) => {
            let name = owner?;
            Destination { id: names::tenant_id(&name), name, may_be_made: true }
        }
    })
}

/// Other gateways keep longer descriptions. None is cut short, since part of a secret would then
/// go unnoticed in it.
fn fit_metadata(fields: &mut Map<String, Value>, notes: &mut Notes) {
    let Some(Value::Object(pairs)) = fields.get_mut("metadata") else { return };
    let mut kept = 0;
    pairs.retain(|name, value| {
        let fits = kept < MOST_METADATA && fits_metadata(name, value.as_str().unwrap_or_default());
        match fits {
            true => kept += 1,
            false => notes.add(&format!(
                "the metadata {} is left out where it is too long, or past a key's {MOST_METADATA} pairs",
                shown(name)
            )),
        }
        fits
    });
}

fn grant(rows: &mut [Row], import: &Import, may_assume: bool, notes: &mut Notes) {
    for Row { fields, refusal, .. } in rows {
        if fields.contains_key("role") || fields.contains_key("scopes") {
            continue;
        }
        let (field, value) = match (&import.role, &import.scopes) {
            (Some(role), _) => ("role", json!(role)),
            (_, Some(scopes)) => ("scopes", json!(scopes)),
            _ if may_assume => {
                notes.add(READ_ONLY);
                ("role", json!("read_only"))
            }
            _ => {
                let cause = "it has neither role nor scopes; --role or --scopes supplies them";
                refusal.get_or_insert_with(|| cause.to_owned());
                continue;
            }
        };
        fields.insert(field.to_owned(), value);
    }
}
