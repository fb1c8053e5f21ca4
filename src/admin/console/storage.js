// Keeps the token across a reload. It stays in this tab, and nothing else uses browser storage.

const ITEM = "keygate.session";
// Long enough for a reload or a restart; too short for whoever reopens a closed tab later.
const LONGEST_ABSENCE = 5 * 60_000;

/** @param {string | null} token None forgets it. */
export function keepToken(token) {
  write(token ? { token } : null);
}

/** The token of this tab's sign-in, unless the console has been away for too long. */
export function keptToken() {
  const kept = read();
  const stale = kept?.leftAt !== undefined && Date.now() - kept.leftAt > LONGEST_ABSENCE;
  const token = (!stale && kept?.token) || null;
  keepToken(token);
  return token;
}

export function noteLeaving() {
  const kept = read();
  if (kept) write({ ...kept, leftAt: Date.now() });
}

/** @typedef {{token: string, leftAt?: number}} Kept */

/** @returns {Kept | null} */
function read() {
  try {
    return JSON.parse(sessionStorage.getItem(ITEM) ?? "null");
  } catch {
    return null;
  }
}

/** @param {Kept | null} kept */
function write(kept) {
  try {
    if (kept) sessionStorage.setItem(ITEM, JSON.stringify(kept));
    else sessionStorage.removeItem(ITEM);
  } catch {
    // Where the browser blocks storage, the session lasts until a reload.
  }
}
