//! From an OpenAPI path template, in any of its dialects, to a route's path.

use std::collections::HashSet;
use std::fmt;

use percent_encoding::percent_decode_str;

use crate::policy::{Field, Pattern};

/// Servers refuse a request line far shorter than this.
const LONGEST_PATH: usize = 8 << 10;

/// Its text is always a valid [`Pattern`], in which each parameter takes one segment unless
/// `ends_in_rest`.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Template {
    pieces: Vec<Piece>,
    ends_in_rest: bool,
}

#[derive(Clone, PartialEq)]
enum Piece {
    Slash,
    Text(String),
    Parameter { name: String, spans: bool },
}

/// The route that takes a parameter's slashes, for which there is only `{*rest}`.
pub(super) enum Span {
    /// The parameter is the last segment, so the route says just what the template does.
    Exact(Template),
    /// The route also takes whatever follows the parameter.
    Wider(Template),
}

impl Template {
    /// `spanning` names the parameters that are marked, outside the path, as holding slashes.
    pub fn parse(path: &str, spanning: &[&str]) -> Result<Self, String> {
        if path.len() > LONGEST_PATH {
            return Err("its path is too long".to_owned());
        }
        let mut template = Self::default();
        template.read(path, spanning);
        if matches!(template.pieces[..], [_, .., Piece::Slash]) {
            template.pieces.pop();
        }
        let text = template.to_string();
        let is_illegible = |c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER;
        if percent_decode_str(&text).decode_utf8_lossy().contains(is_illegible) {
            return Err("its path has a control character, or is not UTF-8".to_owned());
        }
        text.parse::<Pattern>().map_err(|reason| reason.to_string())?;
        Ok(template)
    }

    pub fn span(&self) -> Option<Span> {
        let spans = |piece: &Piece| matches!(piece, Piece::Parameter { spans: true, .. });
        let at = self.pieces.iter().position(spans)?;
        let slash = self.pieces[..at].iter().rposition(|piece| matches!(piece, Piece::Slash))?;
        let pieces = [&self.pieces[..=slash], &self.pieces[at..=at]].concat();
        let wide = Self { pieces, ends_in_rest: true };
        if wide.pieces.len() == self.pieces.len() {
            return Some(Span::Exact(wide));
        }
        // Within `{*rest}`, a tenant's id would go unchecked.
        (!self.pieces[slash..].iter().any(Piece::is_tenancy)).then_some(Span::Wider(wide))
    }

    /// Whether `check` would find the two in conflict.
    pub fn is_same_shape(&self, other: &Self) -> bool {
        match (self.to_string().parse::<Pattern>(), other.to_string().parse::<Pattern>()) {
            (Ok(ours), Ok(theirs)) => ours.is_same_shape(&theirs),
            _ => false,
        }
    }

    /// As a server that ignores case sees it, and with no names.
    pub fn folded(&self) -> Self {
        let fold = |piece: &Piece| match piece {
            Piece::Slash => Piece::Slash,
            Piece::Text(text) => Piece::Text(fold_case(text)),
            Piece::Parameter { .. } => Piece::Parameter { name: "_".to_owned(), spans: false },
        };
        Self { pieces: self.pieces.iter().map(fold).collect(), ..*self }
    }

    /// Each segment up to its first parameter: templates of the same shape have the same.
    pub fn outline(&self) -> Vec<String> {
        let start = |segment: &[Piece]| match segment.first() {
            Some(Piece::Text(text)) => fold_case(text),
            _ => String::new(),
        };
        self.segments().map(start).collect()
    }

    /// Less specific in each segment where it ties with `rival`, as `{a}.{b}` does with `{a}-{b}`.
    /// Several parameters become one; a single one takes the text after it.
    pub fn loosened(&self, rival: &Self) -> Self {
        let (folded, rival) = (self.folded(), rival.folded());
        let are_same = folded.segments().zip(rival.segments()).map(|(one, other)| one == other);
        let is_parameter = |piece: &Piece| matches!(piece, Piece::Parameter { .. });
        let loosen = |(segment, is_same): (&[Piece], bool)| match (
            segment.iter().position(is_parameter),
            segment.iter().rposition(is_parameter),
        ) {
            (Some(first), Some(last)) if !is_same => {
                let suffix = if first < last { &segment[last + 1..] } else { &[] };
                [&segment[..=first], suffix].concat()
            }
            _ => segment.to_vec(),
        };
        let segments: Vec<_> = self.segments().zip(are_same).map(loosen).collect();
        Self { pieces: segments.join(&Piece::Slash), ..*self }
    }

    /// Where a twin names one of the key's own ids, this does too.
    pub fn adopt_tenancy(&mut self, twin: &Self) {
        for (ours, theirs) in self.pieces.iter_mut().zip(&twin.pieces) {
            if theirs.is_tenancy() && !ours.is_tenancy() {
                ours.clone_from(theirs);
            }
        }
    }

    /// Whether this matches every request to `path`, another operation's template.
    pub fn covers(&self, path: &str) -> bool {
        let text = self.to_string();
        let mut theirs = path.split_terminator('/');
        for ours in text.split_terminator('/') {
            let is_parameter = ours.starts_with('{') && ours.find('}') == Some(ours.len() - 1);
            match theirs.next() {
                Some(_) if ours.starts_with("{*") => return true,
                Some(their) if is_parameter || ours == their => {}
                _ => return false,
            }
        }
        theirs.next().is_none()
    }

    fn segments(&self) -> impl Iterator<Item = &[Piece]> {
        self.pieces.split(|piece| *piece == Piece::Slash)
    }

    /// A query or fragment only tells operations apart in the document, and is left out.
    fn read(&mut self, mut rest: &str, spanning: &[&str]) {
        while let Some(c) = rest.chars().next().filter(|c| !matches!(c, '?' | '#')) {
            let starts_segment = matches!(self.pieces.last(), Some(Piece::Slash));
            let length = match (c, closing_brace(rest)) {
                (_, Some(end)) => {
                    self.read_expression(&rest[1..end], spanning);
                    end + 1
                }
                // Express's `:name`.
                (':', _) if starts_segment && rest[1..].starts_with(char::is_alphabetic) => {
                    let is_name = |c: char| c.is_alphanumeric() || c == '_';
                    let name = rest[1..].split(|c| !is_name(c)).next().unwrap_or_default();
                    self.push_parameter(name, spanning.contains(&name));
                    1 + name.len()
                }
                ('*', _) => {
                    let is_last = rest.trim_matches(['*', '/']).is_empty();
                    self.push_parameter("rest", starts_segment && is_last);
                    1
                }
                _ => {
                    self.push(c);
                    c.len_utf8()
                }
            };
            rest = &rest[length..];
        }
    }

    /// What stands between braces.
    fn read_expression(&mut self, expression: &str, spanning: &[&str]) {
        let (name, detail) = expression.split_at(expression.find([':', '=']).unwrap_or(0));
        let (name, detail) = if name.is_empty() { (detail, "") } else { (name, detail) };
        match detail.strip_prefix('=') {
            // RFC 6570's `{?page}`.
            _ if name.starts_with(['?', '&', '#']) => {}
            // Google's `{name=shelves/*/books/**}`.
            Some(segments) => {
                for (at, segment) in segments.split('/').enumerate() {
                    if at > 0 {
                        self.push('/');
                    }
                    match segment {
                        "*" | "**" => self.push_parameter(name, segment == "**"),
                        text => text.chars().for_each(|c| self.push(c)),
                    }
                }
            }
            // `{proxy+}`, `{+name}`, `{*path}`, `{path:.*}` and the like.
            None => {
                let bare = name.trim_matches(['+', '*']);
                let takes_all = matches!(&*detail.replace(' ', ""), ":path" | ":.*" | ":.+");
                self.push_parameter(bare, bare != name || takes_all || spanning.contains(&name));
            }
        }
    }

    fn push(&mut self, c: char) {
        match (self.pieces.last_mut(), c) {
            (Some(Piece::Slash), '/') => {}
            (_, '/') => self.pieces.push(Piece::Slash),
            (Some(Piece::Text(text)), _) => text.push(c),
            _ => self.pieces.push(Piece::Text(c.into())),
        }
    }

    /// Nothing tells where one parameter ends and a touching one starts, so they become one.
    fn push_parameter(&mut self, name: &str, spans: bool) {
        match self.pieces.last_mut() {
            Some(Piece::Parameter { spans: earlier, .. }) => *earlier |= spans,
            _ => self.pieces.push(Piece::Parameter { name: parameter_name(name), spans }),
        }
    }
}

impl fmt::Display for Template {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names = HashSet::new();
        for (count, piece) in (1..).zip(&self.pieces) {
            match piece {
                Piece::Slash => formatter.write_str("/")?,
                Piece::Text(text) => formatter.write_str(text)?,
                Piece::Parameter { name, .. } => {
                    let (mut unique, mut number) = (name.clone(), 1);
                    while !names.insert(unique.clone()) {
                        number += 1;
                        unique = format!("{name}_{number}");
                    }
                    let is_rest = self.ends_in_rest && count == self.pieces.len();
                    write!(formatter, "{{{}{unique}}}", if is_rest { "*" } else { "" })?;
                }
            }
        }
        Ok(())
    }
}

impl Piece {
    fn is_tenancy(&self) -> bool {
        matches!(self, Self::Parameter { name, .. } if tenancy_name(name).is_some())
    }
}

/// One spelling for each text that the router reads alike when it ignores case.
fn fold_case(text: &str) -> String {
    let decoded = Vec::from_iter(percent_decode_str(text)).to_ascii_lowercase();
    percent_encoding::percent_encode(&decoded, percent_encoding::NON_ALPHANUMERIC).to_string()
}

/// Where the brace that `text` starts with is closed. A regular expression inside can have its own.
fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 1;
    let closes = |byte: u8| {
        depth += i32::from(byte == b'{') - i32::from(byte == b'}');
        depth == 0
    };
    Some(1 + text.strip_prefix('{')?.bytes().position(closes)?)
}

fn parameter_name(name: &str) -> String {
    match tenancy_name(name) {
        Some(known) => known.to_owned(),
        None if name.is_empty() => "_".to_owned(),
        None => name.replace(|c: char| !c.is_alphanumeric() && c != '-', "_"),
    }
}

/// `tenantId` becomes `tenant_id`, so that keygate enforces it.
fn tenancy_name(name: &str) -> Option<&'static str> {
    let letters = |name: &str| name.replace(['_', '-'], "").to_lowercase();
    Field::ALL.map(Field::name).into_iter().find(|known| letters(known) == letters(name))
}
