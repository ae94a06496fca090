// Requests to the daemon. A 404 gives null; anything else that is not a 200 throws.

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(4000) });
  if (response.status === 404) return null;
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

const json = async (path) => (await get(path))?.json() ?? null;

export const status = () => json("api/status");
export const details = (kind, id) => json(`api/${kind}s?${new URLSearchParams({ id })}`);
export const history = () => json("map/history");
export const attention = () => json("map/attention");
export const servers = (order, descending) => json(`map/servers?order=${order}${descending ? "&descending" : ""}`);
export const idsAt = (kind, lat, lon) => json(`map/at?${new URLSearchParams({ kind, lat, lon })}`);

// The layout is described in frame.py.
export async function frame() {
  const numbers = new Int32Array(await (await get("map/frame")).arrayBuffer());
  const [serverCount, , stride, pauseMs] = numbers;
  const usersStart = 4 + 4 * serverCount;
  return { servers: numbers.subarray(4, usersStart), users: numbers.subarray(usersStart), stride, pauseMs };
}
