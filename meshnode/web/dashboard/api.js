// The node's HTTP API, and this tab's token for it.

const TOKEN = "meshnode.token";

export class AwayError extends Error {}
export class SignInError extends Error {}

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** The user that the token names. */
export function user() {
  const claims = sessionStorage.getItem(TOKEN).split(".")[1];
  return JSON.parse(atob(claims.replaceAll("-", "+").replaceAll("_", "/"))).sub;
}

export async function signIn(code) {
  const response = await send("/sign-in", { method: "POST", body: JSON.stringify({ code }) });
  sessionStorage.setItem(TOKEN, (await response.json()).token);
}

/** A template tag for paths, in which each value stays one segment. */
export function path(parts, ...values) {
  if (values.some((value) => value === "." || value === "..")) {
    throw new Error("A browser cannot ask for a name that is only dots. Use the command line.");
  }
  return String.raw(parts, ...values.map(encodeURIComponent));
}

/** Leaves out the parameters that have no value. */
export function query(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value != null && value !== "");
  return given.length ? `?${new URLSearchParams(given)}` : "";
}

export async function request(route, options = {}) {
  const token = sessionStorage.getItem(TOKEN);
  if (token === null) throw new SignInError("This tab is not signed in.");
  const headers = { Authorization: `Bearer ${token}`, ...options.headers };
  try {
    return await send(`/api/v1/${route}`, { ...options, headers });
  } catch (error) {
    const hasEnded = error instanceof SignInError && sessionStorage.getItem(TOKEN) === token;
    if (hasEnded) sessionStorage.removeItem(TOKEN);
    throw error;
  }
}

async function send(url, options) {
  const response = await fetch(url, { cache: "no-store", ...options }).catch(() => {
    throw new AwayError("The daemon does not answer.");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  const message = body?.error?.message ?? `the daemon answered ${response.status}`;
  const error = new (response.status === 401 ? SignInError : Error)(message);
  throw Object.assign(error, { status: response.status });
}

export async function get(route, parameters = {}) {
  return (await request(route + query(parameters))).json();
}

/** For values that may be written back: a number that JavaScript would alter keeps its digits. */
export async function getExactly(route, parameters = {}) {
  const text = await (await request(route + query(parameters))).text();
  return JSON.parse(text, (_, value, context) => {
    const isAltered = typeof value === "number" && context && String(value) !== context.source;
    return isAltered ? JSON.rawJSON(context.source) : value;
  });
}

/** The items of a short list, from up to ten pages. */
export async function getAll(route, parameters = {}) {
  const items = [];
  for (let page = 1; page <= 10; page++) {
    const { data, pagination } = await get(route, { ...parameters, page, limit: 100 });
    items.push(...data);
    if (!pagination.hasNext) break;
  }
  return items;
}

/** Returns the change's `result`. */
export async function change(method, route, body = {}) {
  const headers = { "Idempotency-Key": crypto.getRandomValues(new Uint32Array(4)).join("-") };
  const response = await request(route, { method, headers, body: JSON.stringify(body) });
  return (await response.json()).result;
}

export const post = (route, body) => change("POST", route, body);
