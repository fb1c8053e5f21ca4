//! The ids that tie a request to a tenant, and their names.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Field {
    Tenant,
    Reseller,
    Workspace,
}

impl Field {
    pub const ALL: [Self; 3] = [Self::Tenant, Self::Reseller, Self::Workspace];

    pub fn name(self) -> &'static str {
        match self {
            Self::Tenant => "tenant_id",
            Self::Reseller => "reseller_id",
            Self::Workspace => "workspace_id",
        }
    }
}

/// What the fields are called in one API.
#[derive(Clone, Debug)]
pub struct Names {
    all: Vec<Name>,
    /// In bytes. No spelling of a name is shorter.
    pub(super) shortest: usize,
    pub(super) most_underscores: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Name {
    pub text: String,
    pub field: Field,
    /// Whether it is the one that stamping writes.
    pub is_stamped: bool,
}

impl Default for Names {
    fn default() -> Self {
        Self::new(|_| Vec::new())
    }
}

impl Names {
    /// A field's own name always counts. The first of the `given` ones is stamped in its place.
    pub fn new(mut given: impl FnMut(Field) -> Vec<String>) -> Self {
        let of_field = |field: Field| {
            let texts = given(field).into_iter().chain([field.name().to_owned()]);
            texts.enumerate().map(move |(at, text)| Name { text, field, is_stamped: at == 0 })
        };
        let mut all: Vec<_> = Field::ALL.into_iter().flat_map(of_field).collect();
        // Of two names that differ only in case, the stamped one has to be found.
        all.sort_by_key(|name| !name.is_stamped);
        let texts = || all.iter().map(|name| &name.text);
        Self {
            shortest: texts().map(String::len).min().unwrap_or(0),
            most_underscores: texts().map(|text| text.matches('_').count()).max().unwrap_or(0),
            all,
        }
    }

    pub fn field(&self, name: &str) -> Option<Field> {
        self.find(name.as_bytes()).map(|name| name.field)
    }

    pub(super) fn stamped(&self) -> &[Name] {
        &self.all[..Field::ALL.len()]
    }

    /// The name that some parser would take an unescaped one for: Go and .NET fold case, also
    /// across scripts, C ends a string at NUL, and several drop what they cannot decode.
    pub(super) fn find(&self, name: &[u8]) -> Option<&Name> {
        let matching = |name: &[u8]| {
            self.all.iter().find(|known| known.text.as_bytes().eq_ignore_ascii_case(name))
        };
        if name.iter().all(|byte| (1..0x80).contains(byte)) {
            return matching(name);
        }
        let fold = |c| match c {
            '\u{17f}' => Some('s'),
            '\u{212a}' => Some('k'),
            '\u{130}' | '\u{131}' => Some('i'),
            char::REPLACEMENT_CHARACTER => None,
            c => Some(c),
        };
        let name = String::from_utf8_lossy(name);
        let folded: String = name.chars().take_while(|c| *c != '\0').filter_map(fold).collect();
        matching(folded.as_bytes())
    }
}
