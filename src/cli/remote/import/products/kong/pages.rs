//! What pages of the Admin API show to be missing from them. A dump is always whole.

use super::entities::{self, Workspace};
use super::plugins::{denies_a_group, is_harmless};
use crate::cli::remote::import::columns::shown;
use crate::cli::remote::import::formats::tree::Node;
use crate::cli::remote::import::options::Import;
use crate::cli::remote::import::row::Notes;
use crate::cli::remote::import::wrapper::{MORE_PAGES, says_more};

/// Why any key in these pages may have a restriction that they do not show.
pub(super) fn gap(
    documents: &[&Node],
    workspace: &Workspace<'_>,
    import: &Import,
    notes: &mut Notes,
) -> Option<String> {
    let last_page = |is_wanted: fn(&Node) -> bool| {
        documents.iter().copied().rfind(|document| entities::page(document).iter().any(is_wanted))
    };
    if says_more(last_page(entities::is_credential)?) {
        notes.add(MORE_PAGES);
    }
    if workspace.plugins.is_empty() {
        notes.add("/key-auths does not show what plugins restrict a consumer; append the pages of /consumers and /plugins to the file, or use deck gateway dump");
    }
    let (plugins, acls) = (last_page(entities::is_plugin), last_page(entities::is_acl));
    for (name, page) in [("plugins", plugins), ("acls", acls)] {
        if page.is_some_and(says_more) && !import.ignores(name) {
            return Some(format!(
                "the last page of /{name} says that more follow, and those may restrict this key; \
                 append them, or pass --ignore {name}"
            ));
        }
    }

    let is_empty_page = |page: &&Node| page.has("data") && page.get("data").is_empty();
    let has_acls = acls.is_some() || documents.iter().any(is_empty_page);
    if !has_acls && !import.ignores("acl") && workspace.plugins.iter().any(denies_a_group) {
        return Some("the plugin acl denies a group, whose members the file does not show; append the pages of /acls, or pass --ignore acl".to_owned());
    }
    let unlisted = workspace
        .plugins_of_group
        .iter()
        .filter(|(group, _)| !workspace.listed_groups.contains(*group));
    let unlisted = unlisted.flat_map(|(_, places)| places).map(|&place| &workspace.plugins[place]);
    let names = unlisted.filter(|plugin| !is_harmless(plugin) && !import.ignores(&plugin.name));
    let name = shown(names.map(|plugin| &plugin.name).min()?);
    Some(format!(
        "the plugin {name} applies to a consumer group, whose members the file does not show; \
         append the answer of /consumer_groups/ID, or pass --ignore {name}"
    ))
}
