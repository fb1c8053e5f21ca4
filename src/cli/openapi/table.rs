//! The drafted routes. Operations that the gateway cannot tell apart share one demand, which asks
//! all that each of them does.

use std::collections::{BTreeSet, HashMap};

use toml::Value;

use super::access::Access;
use super::template::{Span, Template};

const PREAMBLE: &str = "\
# Drafted from an OpenAPI document. Review it, and add `resource`, `resource_is` and
# `body = \"stamp\"` where they apply.";
const SHARED: &str = "# Shared by operations that look alike, so it asks what each of them does.";
const WIDER: &str = "# Wider than in the document, whose path a route cannot say exactly.";
const STREAM: &str = "body = \"stream\" # Not always JSON, so not checked for tenancy.";

/// `None` for all.
type Method = Option<String>;

#[derive(Clone, PartialEq)]
pub(super) struct Demand {
    pub access: Access,
    pub streams: bool,
    pub keeps_authorization: bool,
}

#[derive(Default)]
pub(super) struct Table {
    families: Vec<Family>,
    /// Places in `families`, by method and [`Template::outline`].
    index: HashMap<(Method, Vec<String>), Vec<usize>>,
}

/// Routes that differ at most in the case of their letters. The gateway refuses a request that
/// could be read as two routes with different rules.
struct Family {
    method: Method,
    /// Never empty.
    spellings: Vec<Template>,
    demand: Demand,
    /// It asks more than one of its operations does.
    is_shared: bool,
    is_wider: bool,
}

impl Table {
    pub fn new(operations: impl Iterator<Item = (Method, Template, Demand)>) -> Self {
        let (mut table, mut spanning) = (Self::default(), Vec::new());
        for (method, template, demand) in operations {
            match template.span() {
                Some(Span::Exact(wide)) => {
                    spanning.push((table.place(&method, wide, &demand), method, template, demand));
                }
                // What is wider than its operation is never public.
                Some(Span::Wider(wide)) if !demand.access.is_public() => {
                    table.place(&method, template, &demand);
                    let at = table.place(&method, wide, &demand);
                    table.families[at].is_wider = true;
                }
                _ => _ = table.place(&method, template, &demand),
            }
        }
        // A value with no slash cannot be another operation, so it need not ask as much.
        spanning.retain(|(at, method, template, demand)| {
            table.families[*at].demand != *demand && table.family_of(method, template).is_none()
        });
        for (_, method, template, demand) in spanning {
            table.place(&method, template, &demand);
        }
        table
    }

    /// A route that would let an unplaced operation's requests through on its own terms.
    pub fn catching(&self, method: Option<&str>, path: &str) -> Option<&Template> {
        let takes = |family: &&Family| match (family.method.as_deref(), method) {
            (None, _) | (_, None) | (Some("GET"), Some("HEAD")) => true,
            (ours, theirs) => ours == theirs,
        };
        let mut templates = self.families.iter().filter(takes).flat_map(|family| &family.spellings);
        templates.find(|template| template.covers(path))
    }

    /// What deserves a second look.
    pub fn notes(&self) -> Vec<String> {
        let note = |what: &str, applies: fn(&Family) -> bool| {
            let families = self.families.iter().filter(|family| applies(family));
            let count: usize = families.map(|family| family.spellings.len()).sum();
            (count > 0).then(|| format!("routes that {what}: {count}"))
        };
        let notes = [
            note("are public", |family| family.demand.access.is_public()),
            note("ask what several operations do", |family| family.is_shared),
            note("take more paths than their operations have", |family| family.is_wider),
        ];
        notes.into_iter().flatten().collect()
    }

    pub fn to_toml(&self, sources: &[String]) -> String {
        let scopes = self.families.iter().flat_map(|family| family.demand.access.scopes());
        let catalog = BTreeSet::from_iter(scopes).into_iter();
        let mut lines = vec![PREAMBLE.to_owned()];
        if !sources.is_empty() {
            lines.push(format!("\n[auth]\nsources = {}", Value::from(sources.to_vec())));
        }
        lines.push("\n[scopes]\ncatalog = [".to_owned());
        lines.extend(catalog.map(|scope| format!("  {},", Value::from(scope.as_str()))));
        lines.push("]".to_owned());
        for family in &self.families {
            lines.extend(family.spellings.iter().flat_map(|template| family.to_toml(template)));
        }
        lines.join("\n")
    }

    /// Gives the place of the route's family.
    fn place(&mut self, method: &Method, template: Template, demand: &Demand) -> usize {
        if let Some(at) = self.family_of(method, &template) {
            self.families[at].join(template, demand);
            return at;
        }
        if let Some(rival) = self.find(method, &template, Template::is_same_shape) {
            // A request that fits both stays with the rival.
            let rival = &mut self.families[rival];
            rival.ask_too(demand);
            let (looser, demand) = (template.loosened(&rival.spellings[0]), rival.demand.clone());
            let at = self.place(method, looser, &demand);
            self.families[at].is_wider = true;
            return at;
        }
        let at = self.families.len();
        self.index.entry((method.clone(), template.outline())).or_default().push(at);
        self.families.push(Family {
            method: method.clone(),
            spellings: vec![template],
            demand: demand.clone(),
            is_shared: false,
            is_wider: false,
        });
        at
    }

    fn family_of(&self, method: &Method, template: &Template) -> Option<usize> {
        self.find(method, template, Template::eq)
    }

    /// Compares without regard to case or names.
    fn find(
        &self,
        method: &Method,
        template: &Template,
        is_like: fn(&Template, &Template) -> bool,
    ) -> Option<usize> {
        let mut candidates = self.index.get(&(method.clone(), template.outline()))?.iter().copied();
        let folded = template.folded();
        candidates.find(|at| is_like(&self.families[*at].spellings[0].folded(), &folded))
    }
}

impl Family {
    fn join(&mut self, template: Template, demand: &Demand) {
        self.ask_too(demand);
        match self.spellings.iter_mut().find(|known| known.is_same_shape(&template)) {
            Some(known) => known.adopt_tenancy(&template),
            None => self.spellings.push(template),
        }
    }

    fn ask_too(&mut self, demand: &Demand) {
        self.is_shared |= self.demand.access != demand.access;
        self.demand.access = self.demand.access.and(&demand.access);
        self.demand.streams |= demand.streams;
        self.demand.keeps_authorization |= demand.keeps_authorization;
    }

    fn to_toml(&self, template: &Template) -> Vec<String> {
        let Demand { access, streams, keeps_authorization } = &self.demand;
        let lines = [
            Some("\n[[routes]]".to_owned()),
            self.method.as_ref().map(|method| format!("methods = [\"{method}\"]")),
            self.is_wider.then(|| WIDER.to_owned()),
            Some(format!("path = {}", Value::from(template.to_string()))),
            self.is_shared.then(|| SHARED.to_owned()),
            Some(access.to_toml()),
            (*streams && !access.is_public()).then(|| STREAM.to_owned()),
            keeps_authorization.then(|| "keep_authorization = true".to_owned()),
        ];
        lines.into_iter().flatten().collect()
    }
}
