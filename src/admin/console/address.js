// Where the reader is: `#/SECTION/ID?tenant=ID`, and the filters of that entry in the history.

import { caller, openedTenant } from "./api.js";

export function here() {
  const [path, query] = location.hash.split("?");
  const [, section, id] = path.split("/");
  return { section, id, tenant: new URLSearchParams(query).get("tenant") };
}

/**
 * @param {string} path
 * @param {string | null} [tenant] Where the operator goes; by default, the tenant that is open.
 */
export function addressOf(path, tenant = openedTenant()?.id) {
  return tenant && caller().operator ? `#/${path}?${new URLSearchParams({ tenant })}` : `#/${path}`;
}

/**
 * Gives a filter the value it had before a reload or the Back button.
 * @template {HTMLInputElement | HTMLSelectElement} C
 * @param {string} name
 * @param {C} control
 * @param {(value: string) => boolean} [isPrivate] Such a value is not remembered.
 */
export function remembered(name, control, isPrivate = () => false) {
  const value = history.state?.[name];
  const offered =
    control instanceof HTMLInputElement || [...control.options].some((o) => o.value === value);
  if (typeof value === "string" && offered) control.value = value;
  control.addEventListener("input", () =>
    history.replaceState(
      { ...history.state, [name]: isPrivate(control.value) ? "" : control.value },
      "",
    ),
  );
  return control;
}
