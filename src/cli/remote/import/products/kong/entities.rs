//! Gathers what belongs to each consumer, whether it is nested there or refers to it from elsewhere.

use std::collections::{HashMap, HashSet};

use crate::cli::remote::import::formats::tree::Node;

#[derive(Default)]
pub(super) struct Consumer<'a> {
    /// Its username or, failing that, its custom id or id.
    pub name: String,
    pub entries: Vec<&'a Node>,
    pub credentials: Vec<&'a Node>,
    pub acls: Vec<String>,
    pub groups: Vec<String>,
    /// Places in [`Workspace::plugins`].
    pub plugins: Vec<usize>,
}

pub(super) struct Plugin<'a> {
    pub name: String,
    /// Its own settings, then the shared ones that `_config` names.
    configs: [&'a Node; 2],
    /// It applies to some routes or services only.
    pub is_partial: bool,
}

impl<'a> Plugin<'a> {
    pub fn setting(&self, name: &str) -> &'a Node {
        let [own, shared] = self.configs.map(|config| config.get(name));
        if own.is_empty() { shared } else { own }
    }
}

#[derive(Default)]
pub(super) struct Workspace<'a> {
    pub consumers: Vec<Consumer<'a>>,
    /// Those that are enabled.
    pub plugins: Vec<Plugin<'a>>,
    pub plugins_of_group: HashMap<String, Vec<usize>>,
    /// The groups whose members the file gives.
    pub listed_groups: HashSet<String>,
    /// Those that name no consumer or group.
    pub general_plugins: Vec<usize>,
    /// By id and by username.
    places: HashMap<String, usize>,
    /// By id.
    group_names: HashMap<String, String>,
}

/// What a plugin is nested in.
#[derive(Clone, Default)]
struct Parent {
    consumer: Option<usize>,
    group: Option<String>,
    is_partial: bool,
}

/// The entities in an answer of the Admin API, which may be a single one.
pub(super) fn page(document: &Node) -> &[Node] {
    if document.has("data") { document.get("data").items() } else { document.items() }
}

pub(super) fn is_credential(entity: &Node) -> bool {
    entity.has("key")
        && !entity.has("name")
        && (entity.get("consumer").has("id") || (entity.has("consumer_id") && entity.has("id")))
}

pub(super) fn is_plugin(entity: &Node) -> bool {
    entity.has("config")
}

pub(super) fn is_acl(entity: &Node) -> bool {
    entity.has("group")
}

/// The answer of `/consumer_groups/ID`, which has a group's members.
fn is_group(document: &Node) -> bool {
    document.get("consumer_group").has("name") && !is_plugin(document)
}

fn is_consumer(entity: &Node) -> bool {
    entity.has("username") || entity.has("custom_id") || entity.has("keyauth_credentials")
}

/// A reference is a name or id, or an object that has one.
fn reference(node: &Node) -> Option<String> {
    let mut names = ["username", "name", "id", "custom_id"].into_iter();
    node.text().or_else(|| names.find_map(|name| node.get(name).text()))
}

fn named_consumer(entity: &Node) -> Option<String> {
    reference(entity.get("consumer")).or_else(|| entity.get("consumer_id").text())
}

impl<'a> Workspace<'a> {
    pub fn of(documents: &[&'a Node]) -> Self {
        let mut workspace = Self::default();
        // A reference may come before what it names.
        let lists = documents
            .iter()
            .flat_map(|file| ["consumer_groups", "consumer_group"].map(|name| file.get(name)));
        for group in lists.flat_map(Node::items) {
            workspace.group_names.extend(group.get("id").text().zip(group.get("name").text()));
        }
        for document in documents {
            let answered = page(document).iter().filter(|entity| {
                is_consumer(entity) && !entity.has("_format_version") && reference(entity).is_some()
            });
            for entry in document.get("consumers").items().iter().chain(answered) {
                workspace.declare(entry, document);
            }
        }
        for document in documents {
            workspace.gather(document);
        }
        workspace
    }

    fn declare(&mut self, entry: &'a Node, document: &'a Node) {
        let [username, custom_id, id] =
            ["username", "custom_id", "id"].map(|name| entry.get(name).text());
        let name = username.or(custom_id).or(id.clone()).unwrap_or_default();
        let place = self.place(name);
        self.places.extend(id.map(|id| (id, place)));
        let groups = ["groups", "consumer_groups"].iter().flat_map(|name| entry.get(name).items());
        let groups: Vec<_> = groups.filter_map(|group| self.group(group)).collect();

        let consumer = &mut self.consumers[place];
        consumer.entries.push(entry);
        consumer.groups.extend(groups);
        consumer.credentials.extend(entry.get("keyauth_credentials").items());
        consumer.acls.extend(
            entry
                .get("acls")
                .items()
                .iter()
                .filter_map(|acl| acl.get("group").text().or(acl.text())),
        );
        self.add_plugins(entry, &Parent { consumer: Some(place), ..Parent::default() }, document);
    }

    fn gather(&mut self, document: &'a Node) {
        let answered = |is_wanted: fn(&Node) -> bool| {
            page(document).iter().filter(move |entity| is_wanted(entity))
        };
        let listed = document.get("keyauth_credentials").items().iter();
        let is_nested = is_consumer(document) && reference(document).is_some();
        for credential in listed.filter(|_| !is_nested).chain(answered(|entity| entity.has("key")))
        {
            self.consumer(named_consumer(credential)).credentials.push(credential);
        }
        let listed = document.get("acls").items().iter().filter(|_| !is_nested);
        for acl in listed.chain(answered(is_acl)) {
            self.consumer(named_consumer(acl)).acls.extend(acl.get("group").text());
        }
        for member in document.get("consumer_group_consumers").items() {
            let group = self.group(member.get("consumer_group"));
            self.consumer(named_consumer(member)).groups.extend(group);
        }
        let listed = document.get("consumer_group_plugins").items().iter();
        for plugin in listed.chain(answered(is_plugin)) {
            self.add_plugin(plugin, &Parent::default(), document);
        }
        if is_nested {
            return;
        }
        let answered = Some(document).filter(|document| is_group(document));
        for entry in document.get("consumer_groups").items().iter().chain(answered) {
            let group = self.group(entry);
            self.listed_groups.extend(group.clone());
            for member in entry.get("consumers").items() {
                self.consumer(named_consumer(member).or(reference(member)))
                    .groups
                    .extend(group.clone());
            }
            self.add_plugins(entry, &Parent { group, ..Parent::default() }, document);
        }
        if answered.is_some() {
            return;
        }
        self.add_plugins(document, &Parent::default(), document);
        let services = document.get("services").items();
        let routes =
            services.iter().chain([document]).flat_map(|holder| holder.get("routes").items());
        for holder in services.iter().chain(routes) {
            self.add_plugins(holder, &Parent { is_partial: true, ..Parent::default() }, document);
        }
    }

    fn add_plugins(&mut self, holder: &'a Node, parent: &Parent, document: &'a Node) {
        for plugin in holder.get("plugins").items() {
            self.add_plugin(plugin, parent, document);
        }
    }

    fn add_plugin(&mut self, entry: &'a Node, parent: &Parent, document: &'a Node) {
        let is_off = |text: String| matches!(&*text.to_lowercase(), "false" | "no" | "off");
        if entry.get("enabled").text().is_some_and(is_off) {
            return;
        }
        let shared =
            document.get("_plugin_configs").get(&entry.get("_config").text().unwrap_or_default());
        let targets = ["service", "route", "service_id", "route_id"];
        let place = self.plugins.len();
        self.plugins.push(Plugin {
            name: entry.get("name").text().unwrap_or_default(),
            configs: [entry.get("config"), shared],
            is_partial: parent.is_partial || targets.iter().any(|name| !entry.get(name).is_empty()),
        });
        let consumer =
            parent.consumer.or_else(|| named_consumer(entry).map(|name| self.place(name)));
        match (consumer, parent.group.clone().or_else(|| self.group(entry.get("consumer_group")))) {
            (Some(consumer), _) => self.consumers[consumer].plugins.push(place),
            (None, Some(group)) => self.plugins_of_group.entry(group).or_default().push(place),
            (None, None) => self.general_plugins.push(place),
        }
    }

    fn group(&self, node: &Node) -> Option<String> {
        let name = reference(node.get("consumer_group")).or_else(|| reference(node))?;
        Some(self.group_names.get(&name).cloned().unwrap_or(name))
    }

    fn consumer(&mut self, name: Option<String>) -> &mut Consumer<'a> {
        let place = self.place(name.unwrap_or_default());
        &mut self.consumers[place]
    }

    /// A consumer that the file only refers to is known by that reference.
    fn place(&mut self, name: String) -> usize {
        *self.places.entry(name).or_insert_with_key(|name| {
            self.consumers.push(Consumer { name: name.clone(), ..Consumer::default() });
            self.consumers.len() - 1
        })
    }
}
