// The admin API, and the session that calls it. Pages never see the token.

import { keepToken } from "./storage.js";

/**
 * @typedef {{max: number, window: string}} RateLimit
 *
 * @typedef {object} Key
 * @property {string} id
 * @property {string} name
 * @property {string} type
 * @property {string} mode
 * @property {"active" | "rotating" | "suspended" | "revoked" | "expired"} status
 * @property {string | null} hint
 * @property {string | null} role
 * @property {string | null} role_id
 * @property {string[]} scopes
 * @property {string | null} workspace_id
 * @property {string[] | null} ip_allowlist
 * @property {RateLimit | null} rate_limit
 * @property {Record<string, string[]> | null} resources
 * @property {Record<string, string> | null} metadata
 * @property {boolean | null} retrievable
 * @property {string | null} rotated_from
 * @property {string} created_at
 * @property {string | null} last_used_at
 * @property {string | null} expires_at
 * @property {string | null} valid_until
 * @property {string | null} revoked_at
 * @property {string | null} suspended_at
 * @property {"tenant" | "operator" | null} suspended_by
 * @property {string} [tenant_id] In the operator's lists across tenants.
 */

/** @typedef {Key & {secret: string}} KeyWithSecret */

/**
 * @typedef {object} Role
 * @property {string} id
 * @property {string} name
 * @property {string | null} description
 * @property {string[]} scopes
 * @property {boolean} global
 */

/**
 * @typedef {object} Tenant
 * @property {string} id
 * @property {string} name
 * @property {string | null} reseller_id
 * @property {Record<string, RateLimit> | null} rate_limits
 * @property {boolean} totp
 * @property {"active" | "suspended" | "deleted"} status
 * @property {string} created_at
 * @property {string | null} suspended_at
 */

/**
 * @typedef {object} Caller
 * @property {boolean} operator
 * @property {string | null} tenant_id
 * @property {string | null} key_id
 * @property {string | null} mode
 * @property {string | null} workspace_id
 * @property {string[]} scopes
 * @property {string[]} publishable_scopes
 * @property {{name: string, scopes: string[]}[]} presets
 * @property {boolean} sealing
 */

/** @typedef {Record<string, string | null | undefined>} Query */

const PAGE_SIZE = 50;
const DEAD = ["unauthenticated", "key_invalid", "key_revoked", "key_expired", "key_suspended"];

export class ApiError extends Error {
  /** @param {{code: string, message: string}} error */
  constructor({ code, message }) {
    super(message);
    this.code = code;
  }
}

/** @type {{token: string, caller: Caller, tenant: Tenant | null} | null} */
let session = null;

/** What a call needs from the person at the screen. The app fills these in. */
export const hooks = {
  /** @type {(retry: (code: string) => Promise<unknown>) => Promise<unknown>} */
  secondFactor: () => Promise.reject(new Error("A one-time code is required.")),
  /** @type {(reason: string) => void} */
  refused: () => {},
};

/** @param {string} token */
export async function signIn(token) {
  // fetch throws on a header that is not Latin-1, as a pasted hint's ellipsis is.
  if (!/^[ -~]+$/.test(token)) throw new Error("That is not a complete key or token.");
  const identity = await send("GET", "/v1/keys/self", { Authorization: `Bearer ${token}` });
  session = { token, caller: identity, tenant: null };
  keepToken(token);
}

export function signOut() {
  session = null;
  keepToken(null);
}

export function signedIn() {
  return session !== null;
}

function current() {
  if (!session) throw new Error("You are signed out.");
  return session;
}

export function caller() {
  return current().caller;
}

/** The tenant that the operator has opened. */
export function openedTenant() {
  return current().tenant;
}

/** Whether calls act in one tenant. */
export function inTenant() {
  return !caller().operator || openedTenant() !== null;
}

/** @param {string} id */
export function tenantPath(id) {
  return `/operator/tenants/${encodeURIComponent(id)}`;
}

/** @param {Tenant | null} tenant */
export function openTenant(tenant) {
  current().tenant = tenant;
}

/**
 * Carries the session over to the successor of the key that signed in.
 * @param {KeyWithSecret} successor
 */
export function followRotation(successor) {
  if (successor.rotated_from !== caller().key_id) return;
  current().token = successor.secret;
  caller().key_id = successor.id;
  keepToken(successor.secret);
}

/**
 * @param {string} method
 * @param {string} target
 * @param {object} [body]
 * @param {string} [tenant] Where the operator acts; by default, the tenant that is open.
 * @returns {Promise<any>}
 */
export async function call(method, target, body, tenant = openedTenant()?.id) {
  const { token } = current();
  /** @type {Record<string, string>} */
  const headers = { Authorization: `Bearer ${token}` };
  if (tenant && target.startsWith("/v1/")) headers["X-Keygate-Tenant-Id"] = tenant;
  try {
    return await send(method, target, headers, body);
  } catch (error) {
    if (hasCode(error, "otp_required")) {
      return hooks.secondFactor((code) =>
        send(method, target, { ...headers, "X-Keygate-OTP": code }, body),
      );
    }
    // A late answer about an earlier token says nothing of this session.
    if (refusesToken(error) && session?.token === token)
      hooks.refused(/** @type {Error} */ (error).message);
    throw error;
  }
}

/** @param {unknown} error */
export function refusesToken(error) {
  return hasCode(error, ...DEAD);
}

/**
 * @param {unknown} error
 * @param {string[]} codes
 */
export function hasCode(error, ...codes) {
  return error instanceof ApiError && codes.includes(error.code);
}

/**
 * @param {string} path
 * @param {Query} query Empty values are left out.
 */
export function get(path, query) {
  const search = new URLSearchParams();
  for (const [name, value] of Object.entries(query)) if (value) search.set(name, value);
  return call("GET", `${path}?${search}`);
}

/**
 * @param {string} path
 * @param {string | null} cursor
 * @param {Query} [filters]
 * @param {number} [limit]
 * @returns {Promise<{data: any[], next_cursor: string | null}>}
 */
export function listPage(path, cursor, filters, limit = PAGE_SIZE) {
  return get(path, { ...filters, cursor, limit: String(limit) });
}

/** @returns {Promise<Role[]>} */
export async function allRoles() {
  let page = await listPage("/v1/roles", null);
  const roles = page.data;
  while (page.next_cursor) {
    page = await listPage("/v1/roles", page.next_cursor);
    roles.push(...page.data);
  }
  return roles;
}

/**
 * @param {string} method
 * @param {string} target
 * @param {Record<string, string>} headers
 * @param {object} [body]
 */
async function send(method, target, headers, body) {
  const response = await fetch(target, {
    method,
    headers: body ? { ...headers, "Content-Type": "application/json" } : headers,
    body: body && JSON.stringify(body),
    cache: "no-store",
  }).catch(() => {
    throw new Error("keygate cannot be reached. Check the connection and try again.");
  });
  const answer = await response.json().catch(() => null);
  if (response.ok && answer) return answer;
  if (answer?.error?.code) throw new ApiError(answer.error);
  throw new Error(`The answer (HTTP ${response.status}) did not come from keygate's admin API.`);
}
