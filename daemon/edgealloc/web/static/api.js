// Requests to the daemon, by relative addresses so that a proxy may serve it under any path.

const PATIENCE_MS = 8000;
const SIGN_IN = "its token is needed, so reload this page";

// The daemon could not be asked. The message says why, in words for the page.
export class Failure extends Error {}
const unanswered = () => Promise.reject(new Failure("no answer"));

// Returns the body and the pause that the daemon asks for, which grows with what the answer costs it.
async function get(path, query = {}, read = "json") {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(`${path}?${new URLSearchParams(query)}`, { signal }).catch(unanswered);
  if (response.ok) return [await response[read]().catch(unanswered), 1000 * response.headers.get("Edgealloc-Pause")];
  const said = await response.json().catch(() => null); // a proxy's own errors are pages
  if (said && response.status === 404) return [null];
  throw new Failure(response.status === 401 ? SIGN_IN : said?.error ?? `the proxy answers ${response.status}`);
}

const json = async (path, query) => (await get(path, query))[0]; // null for what the daemon does not know

export const status = () => json("map/status");
export const details = (kind, id) => json(`api/${kind}s`, { id });
export const picked = (spot) => json("map/at", spot);

export async function list(name, query) {
  const [page, pauseMs] = await get(`map/${name}`, query);
  return { ...page, pauseMs: Math.max(1000, pauseMs) };
}

// The layout is described in frame.py.
export async function frame() {
  const [bytes, pauseMs] = await get("map/frame", {}, "arrayBuffer"), numbers = new Int32Array(bytes);
  const [serverCount, stride] = numbers, usersStart = 2 + 4 * serverCount;
  return { servers: numbers.subarray(2, usersStart), users: numbers.subarray(usersStart), stride, pauseMs: Math.max(500, pauseMs) };
}
