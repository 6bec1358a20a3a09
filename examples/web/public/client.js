// The page's one way of sending. The access token is only in this tab's memory, and is renewed whenever it is refused.
let accessToken = "";
/** @type {Promise<void> | undefined} */
let refreshing;
const otherTabs = new BroadcastChannel("session");

/** Fires "session" when this tab's session starts, ends or is replaced, and "news" when another tab has changed it. */
export const changes = new EventTarget();

/**
 * The claims of this tab's token. They decide nothing but what to send and draw: the database checks the token.
 * @returns {Record<string, string | undefined>}
 */
export function identity() {
  return accessToken ? JSON.parse(atob(accessToken.split(".")[1].replaceAll("-", "+").replaceAll("_", "/"))) : {};
}

function setToken(token = "") {
  const { sid } = identity();
  accessToken = token;
  if (identity().sid !== sid) changes.dispatchEvent(new Event("session"));
}

/** Call this after a login, a logout or a switch of organisation. */
export const tellOtherTabs = () => otherTabs.postMessage(identity().sid);

otherTabs.onmessage = ({ data: sid }) => {
  if (sid !== identity().sid) setToken();
  changes.dispatchEvent(new Event("news"));
};

/**
 * A POST if there is a body, and otherwise a GET.
 * @type {(path: string, body?: object) => Promise<{ status: number, answer: any }>}
 */
async function send(path, body) {
  try {
    const response = await fetch(path, {
      method: body ? "POST" : "GET",
      headers: { "Content-Type": "application/json", Authorization: `Bearer ${accessToken}` },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(30_000),
    });
    return { status: response.status, answer: await response.json() };
  } catch {
    throw new Error("The server did not answer. Check your connection.");
  }
}

/**
 * Signs up, logs in, refreshes or logs out. Tabs take turns, so that a late answer cannot put an old cookie back.
 * @param {string} action
 */
export async function session(action, body = {}) {
  await navigator.locks.request("cookie", async () => {
    const { status, answer } = await send(`/session/${action}`, body);
    const isLoggedOut = action === "refresh" && status === 401;
    if (status !== 200 && !isLoggedOut) throw new Error(answer.message);
    setToken(answer.access_token);
  });
}

/**
 * Calls the API, but only while this tab's token has the claims in `meant`. All tabs share the cookie, so a refresh can
 * bring the token of another user or organisation. An answer that outlives its session is dropped.
 * @param {Record<string, string>} meant
 * @param {string} path
 * @param {object} [body]
 */
export async function api(meant, path, body) {
  function attempt() {
    const isMeant = Object.entries(meant).every(([name, value]) => (identity()[name] ?? "") === value);
    if (isMeant) return send(`/api/${path}`, body);
    throw new Error("Nothing was done, because the organisation has changed. Check it, and try again.");
  }
  let reply = await attempt();
  if (reply.status === 401) {
    // Requests that fail together share one refresh.
    await (refreshing ??= session("refresh").finally(() => (refreshing = undefined)));
    reply = await attempt();
  }
  if (identity().sid !== meant.sid) throw new Error("You were logged out.");
  if (reply.status !== 200) throw new Error(reply.answer.message);
  return reply.answer;
}
