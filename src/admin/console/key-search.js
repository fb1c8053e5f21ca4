// Reads what was typed to find a key. A secret goes in a request's body, never in its address.

import { call } from "./api.js";

/** @import { Key } from "./api.js" */

// Exact, since other products' secrets begin with `key_` too.
const ID = /^key_[a-z0-9]{20}$/;
const OURS = /^[a-z]k_(live|test)_/;
// An imported secret has any shape, so every long run of ASCII may be one.
const LONG_RUN = /[!#-&(-~]{16,}/g;
const SAFE_START = 8;

/** @param {string} text */
const tidy = (text) => text.trim().replace(/\.{3}/, "…");

/** @param {string} text */
function possibleSecrets(text) {
  return (tidy(text).match(LONG_RUN) ?? []).filter((run) => !ID.test(run));
}

/**
 * Too little to give a secret away. Names that begin alike mostly differ in their last number.
 * @param {string} run
 */
function safePart(run) {
  const numbered = run.split(/[^A-Za-z0-9]+/).filter((word) => /\d/.test(word));
  return (numbered.at(-1) ?? run).slice(0, SAFE_START);
}

/** @param {string} text */
export const mayHoldSecret = (text) => possibleSecrets(text).length > 0;

/** @param {string} text */
export const isOurSecret = (text) => possibleSecrets(text).some((run) => OURS.test(run));

/**
 * A search of one tenant: the API's `q`, and which of the answers to keep.
 * @param {string} text
 * @returns {Promise<{q: string, keep: (key: Key) => boolean}>}
 */
export async function tenantSearch(text) {
  const runs = possibleSecrets(text);
  if (runs.length === 0) return { q: tidy(text), keep: () => true };
  const secret = runs.find((run) => OURS.test(run)) ?? runs[0];
  const { key_id } = await call("POST", "/v1/keys/validate", { key: secret });
  if (key_id) return { q: key_id, keep: () => true };
  // Only a working key validates, but any has a hint.
  if (OURS.test(secret)) {
    const ending = secret.slice(-4);
    return { q: ending, keep: (key) => Boolean(key.hint?.endsWith(ending)) };
  }
  return {
    q: tidy(text).replace(LONG_RUN, safePart),
    keep: (key) => runs.every((run) => key.name.toLowerCase().includes(run.toLowerCase())),
  };
}

/**
 * A search of all tenants. What is neither an id nor a hint is a secret.
 * @param {string} text
 * @returns {{id?: string, hint?: string, secret?: string}}
 */
export function operatorSearch(text) {
  const bare = text.trim().replace(/^(["'`])(.*)\1$/, "$2");
  if (!bare) return {};
  if (ID.test(bare)) return { id: bare };
  if (bare.length === 4 || /^(\w{8})?….{4}$/.test(tidy(bare))) return { hint: tidy(bare) };
  return { secret: bare.replace(/^(authorization:\s*)?bearer\s+|^x-api-key:\s*/i, "") };
}
