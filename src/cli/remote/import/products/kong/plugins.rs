//! What Kong's plugins forbid a consumer, as a key's settings or as the reason to refuse it.

use ipnet::IpNet;

use super::entities::{Consumer, Plugin, Workspace};
use crate::cli::remote::import::columns::shown;
use crate::cli::remote::import::formats::tree::Node;
use crate::cli::remote::import::options::Import;
use crate::cli::remote::import::products::limits::{self, Limit, MONTH, whole};
use crate::cli::remote::import::row::{Notes, Record};
use crate::keys::parse_range;
use crate::keys::time::{DAY, HOUR};

const WINDOWS: [(&str, u64); 6] = [
    ("second", 1),
    ("minute", 60),
    ("hour", HOUR),
    ("day", DAY),
    ("month", MONTH),
    ("year", 365 * DAY),
];
const MOST_RANGES: usize = 256;
/// Words in the names of plugins that watch or reshape traffic, and refuse none.
const HARMLESS: [&str; 11] = [
    "log",
    "syslog",
    "loggly",
    "transformer",
    "prometheus",
    "statsd",
    "datadog",
    "zipkin",
    "opentelemetry",
    "correlation",
    "cache",
];

pub(super) fn is_harmless(plugin: &Plugin<'_>) -> bool {
    plugin.name.split('-').any(|word| HARMLESS.contains(&word))
}

/// Plugins for all consumers belong to the API, and not to a key. But for these, which say who may call.
fn binds_everyone(plugin: &Plugin<'_>) -> bool {
    plugin.name == "acl" || (plugin.name == "ip-restriction" && !plugin.is_partial)
}

pub(super) fn note_general(workspace: &Workspace<'_>, import: &Import, notes: &mut Notes) {
    let general = workspace.general_plugins.iter().map(|&place| &workspace.plugins[place]);
    for plugin in general.filter(|plugin| !binds_everyone(plugin) && !is_harmless(plugin)) {
        if plugin.name != "key-auth" && !import.ignores(&plugin.name) {
            notes.add(&format!(
                "the plugin {} applies to routes and not to a consumer, so it is NOT carried over",
                shown(&plugin.name)
            ));
        }
    }
    if workspace
        .consumers
        .iter()
        .any(|one| one.entries.is_empty() && one.credentials.is_empty() && !one.plugins.is_empty())
    {
        notes.add("a plugin names a consumer that is not in the file, and is left out");
    }
}

pub(super) fn apply(
    record: &mut Record,
    consumer: &Consumer<'_>,
    workspace: &Workspace<'_>,
    import: &Import,
    notes: &mut Notes,
) {
    let (mut rates, mut has_addresses) = (Vec::new(), false);
    for plugin in in_force(consumer, workspace).into_iter().filter(|one| !import.ignores(&one.name))
    {
        let name = shown(&plugin.name);
        let mut fault = None;
        match &*plugin.name {
            "acl" if admits(plugin, consumer) => {}
            "acl" => fault = Some("keeps this consumer from routes that its scopes might open"),
            _ if is_harmless(plugin) => notes.add(&format!("the plugin {name} is left out")),
            "request-termination" if !plugin.setting("trigger").is_empty() => {
                notes.add(&format!("the plugin {name} is left out where it waits for a trigger"));
            }
            _ if plugin.is_partial => fault = Some("restricts this consumer on some routes only"),
            "request-termination" => record.add("suspended", true),
            "ip-restriction" if has_addresses => fault = Some("applies to this consumer twice"),
            "ip-restriction" => {
                has_addresses = true;
                match addresses(plugin) {
                    Ok(ranges) => record.add("ip_allowlist", ranges),
                    Err(cause) => fault = Some(cause),
                }
            }
            "rate-limiting" | "rate-limiting-advanced" => rates.extend(rate_limits(plugin)),
            _ => fault = Some("may restrict this consumer, and keygate has nothing like it"),
        }
        if let Some(fault) = fault {
            record.refuse(format!(
                "the plugin {name} {fault}; --ignore {name} imports the key without it"
            ));
        }
    }
    if !rates.is_empty() && consumer.credentials.len() > 1 {
        notes.add("a consumer's rate limit goes to each of its keys, which no longer share it");
    }
    limits::apply(record, &rates, import);
}

/// Of plugins with one name, the consumer's own overrides its groups', and those the general one.
fn in_force<'w, 'a>(consumer: &Consumer<'_>, workspace: &'w Workspace<'a>) -> Vec<&'w Plugin<'a>> {
    let plugin = |place: &usize| &workspace.plugins[*place];
    let of_groups =
        consumer.groups.iter().filter_map(|group| workspace.plugins_of_group.get(group));
    let mut of_groups: Vec<_> = of_groups.flatten().collect();
    of_groups.sort();
    of_groups.dedup();
    let levels: [Vec<_>; 3] = [
        consumer.plugins.iter().map(plugin).collect(),
        of_groups.into_iter().map(plugin).collect(),
        workspace.general_plugins.iter().map(plugin).filter(|one| binds_everyone(one)).collect(),
    ];
    let mut found = Vec::<&Plugin<'_>>::new();
    for mut level in levels {
        level.retain(|one| !found.iter().any(|over| over.name == one.name && !over.is_partial));
        found.extend(level);
    }
    found
}

/// `allow` and `deny`, also under the names that they had before Kong 2.1.
fn lists(plugin: &Plugin<'_>) -> [Vec<String>; 2] {
    [["allow", "whitelist"], ["deny", "blacklist"]].map(|names| {
        let items = names.into_iter().flat_map(|name| plugin.setting(name).items());
        items.map(|item| item.text().unwrap_or_default()).collect()
    })
}

pub(super) fn denies_a_group(plugin: &Plugin<'_>) -> bool {
    let [_, denied] = lists(plugin);
    plugin.name == "acl" && !denied.is_empty()
}

fn admits(acl: &Plugin<'_>, consumer: &Consumer<'_>) -> bool {
    let counts_groups =
        acl.setting("include_consumer_groups").text().is_some_and(|on| on == "true");
    let is_in = |group: &String| {
        consumer.acls.contains(group) || (counts_groups && consumer.groups.contains(group))
    };
    let [allowed, denied] = lists(acl);
    (allowed.is_empty() || allowed.iter().any(is_in)) && !denied.iter().any(is_in)
}

/// The ranges that are allowed, less those that are denied.
fn addresses(plugin: &Plugin<'_>) -> Result<Vec<String>, &'static str> {
    let [mut allowed, denied] = lists(plugin);
    if allowed.is_empty() && denied.is_empty() {
        return Err("has no list of addresses in this file");
    }
    if allowed.is_empty() {
        allowed = vec!["0.0.0.0/0".to_owned(), "::/0".to_owned()];
    }
    let parse = |list: Vec<String>| {
        let ranges = list.iter().map(|text| parse_range(text));
        ranges.collect::<Result<Vec<_>, _>>().or(Err("lists something that is not an address"))
    };
    let (mut open, denied, mut kept) = (parse(allowed)?, parse(denied)?, Vec::new());
    open.reverse();
    while let Some(range) = open.pop() {
        if denied.iter().any(|hole| hole.contains(&range)) {
            continue;
        }
        match denied.iter().any(|hole| range.contains(hole)) {
            true => open.extend(halves(range).into_iter().rev()),
            false => kept.push(range.to_string()),
        }
        if kept.len() > MOST_RANGES {
            return Err("needs more ranges than a key's ip_allowlist holds");
        }
    }
    if kept.is_empty() { Err("allows no address") } else { Ok(kept) }
}

fn halves(range: IpNet) -> Vec<IpNet> {
    range.subnets(range.prefix_len() + 1).into_iter().flatten().collect()
}

fn rate_limits(plugin: &Plugin<'_>) -> Vec<Option<Limit>> {
    let number = |node: &Node| whole(&node.to_value());
    let named = WINDOWS.iter().filter(|(name, _)| !plugin.setting(name).is_empty());
    let named =
        named.map(|(name, seconds)| Limit::new(number(plugin.setting(name)), Some(*seconds)));
    let (maxima, windows) =
        (plugin.setting("limit").items(), plugin.setting("window_size").items());
    let listed = maxima.iter().enumerate();
    let listed = listed.map(|(at, max)| Limit::new(number(max), windows.get(at).and_then(number)));
    let limits: Vec<_> = named.chain(listed).collect();
    if limits.is_empty() { vec![None] } else { limits }
}
