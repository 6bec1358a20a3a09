// The page's one way of drawing. What users wrote goes in as text nodes, and never as HTML.
import { api, changes, identity, session, tellOtherTabs } from "./client.js";

/** The claims of the user who is on the screen. @type {any} */
let shown;
let latestDraw = 0;

/** @type {(selector: string) => any} */
const find = (selector) => document.querySelector(selector);
const say = (message = "") => (find("#message").textContent = message);
const when = (/** @type {string} */ time) => new Date(time).toLocaleString();

/** @type {(tag: string, properties: object, ...children: (Node | string)[]) => HTMLElement} */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @type {(text: string, details?: string, ...controls: Node[]) => HTMLElement} */
const item = (text, details = "", ...controls) =>
  make("li", {}, make("div", {}, make("span", {}, text), make("small", {}, details)), ...controls);

/** @type {(text: string, path: string, body: object) => HTMLElement} */
const button = (text, path, body) => make("button", { onclick: handler(() => ask(path, body)) }, text);

// Doing something

/**
 * Calls the API for the user and the organisation that the page shows.
 * @type {(path: string, body?: object) => Promise<any>}
 */
const ask = (path, body) => api({ sid: shown.sid, orgId: find("#organisations").value }, path, body);

/**
 * Shows the error of some work, unless the session that it was for has ended.
 * @param {() => unknown} work
 */
async function reporting(work) {
  const { sid } = identity();
  try {
    await work();
  } catch (error) {
    if (!sid || sid === identity().sid) say(/** @type {Error} */ (error).message);
  }
}

/**
 * Makes a handler that does something, once at a time, and then draws the page again.
 * @param {(event: any) => unknown} work
 */
function handler(work) {
  return async (/** @type {any} */ event) => {
    event.preventDefault();
    const control = event.currentTarget;
    if (control.ariaBusy) return;
    control.ariaBusy = "true";
    say();
    await reporting(() => work(event));
    control.ariaBusy = null;
    await draw();
  };
}

/**
 * Makes the handler of a form with a text field. The field is emptied at once, so that the user can type on, and a
 * refusal puts the text back.
 * @param {(text: string, form: any) => unknown} work
 */
function textHandler(work) {
  return handler(async ({ target: form }) => {
    const [text, { sid }] = [form.typed.value, shown];
    form.typed.value = "";
    try {
      await work(text, form);
    } catch (error) {
      if (sid === identity().sid) form.typed.value = [text, form.typed.value].filter(Boolean).join(" ");
      throw error;
    }
  });
}

// The second click of a double click would press whichever button the first has brought under the pointer.
addEventListener(
  "click",
  (event) => {
    if (event.detail < 2 || !(event.target instanceof HTMLButtonElement)) return;
    event.preventDefault();
    event.stopPropagation();
  },
  { capture: true },
);

// Drawing

/** @param {any} session a row of jwt.my_sessions */
function deviceItem({ id, device, created_at, refreshed_at, is_current }) {
  const among = (/** @type {string[]} */ ...names) => names.find((name) => device.name?.includes(name));
  const browser = among("Firefox", "Edg", "Chrome", "Safari")?.replace("Edg", "Edge");
  const system = among("iPhone", "iPad", "Android", "Windows", "Mac", "Linux");
  // The end of the id tells two like devices apart: each shows its own beside "this device".
  const name = `${browser && system ? `${browser} on ${system}` : (device.name ?? "Unnamed")} #${id.slice(-4)}`;
  const details = `Logged in ${when(created_at)}, last seen ${when(refreshed_at)}`;
  if (is_current) return item(`${name}, this device`, details);
  return item(name, details, button("Log out", "devices/logout", { id }));
}

/** @param {any} key a row of jwt.my_api_keys */
function keyItem({ id, name, hint, scope, expires_at, last_used_at }) {
  const used = last_used_at ? `Last used ${when(last_used_at)}` : "Never used";
  const details = `${used}, expires ${expires_at ? when(expires_at) : "never"}, for ${scope}`;
  return item(`${name} (${hint})`, details, button("Revoke", "keys/revoke", { id }));
}

/** @param {{ id: string, email: string, role: string, disabled: boolean }} user */
function userItem({ id, email, role, disabled }) {
  const roles = ["reader", "editor", "admin"].map((each) => new Option(each, each, false, each === role));
  const onchange = handler(({ target }) => ask("users/role", { id, role: target.value }));
  const select = make("select", { ariaLabel: `Role of ${email}`, onchange }, ...roles);
  const toggle = button(disabled ? "Enable" : "Disable", "users/disabled", { id, disabled: !disabled });
  return item(email, "", select, toggle);
}

/** @param {any} page the answer of /api/page, or nothing for no user */
function show({ me, organisations = [], notes = [], devices = [], keys = [], users = [] } = {}) {
  // The user may be typing for the organisation that was on the screen.
  if (shown && me && me.orgId !== shown.orgId && me.orgId !== find("#organisations").value) {
    find("#message").textContent ||= "You are now in another organisation.";
  }
  shown = me;
  find("#login").hidden = Boolean(identity().sid);
  find("main").hidden = find("#account").hidden = !me;
  find("#who").textContent = me ? `${me.email} (${me.role})` : "";
  find("#new-note").hidden = me?.role === "reader";
  find("#admin").hidden = me?.role !== "admin";
  const option = (/** @type {any} */ { id, name }) => new Option(name, id, false, id === me.orgId);
  find("#organisations").replaceChildren(...organisations.map(option));
  find("#notes").replaceChildren(...notes.map((/** @type {string} */ note) => item(note)));
  find("#devices").replaceChildren(...devices.map(deviceItem));
  find("#keys").replaceChildren(...keys.map(keyItem));
  find("#users").replaceChildren(...users.map(userItem));
}

/** Answers can overtake each other, so only the latest request draws. After a failure, the page stays as it is. */
async function draw() {
  const [turn, { sid }] = [++latestDraw, identity()];
  await reporting(async () => {
    const page = sid ? await api({ sid }, "page") : undefined;
    if (turn === latestDraw) show(page);
  });
  if (turn === latestDraw && sid !== identity().sid) await draw();
}

/** Takes up the session that the cookie has now. */
async function resume() {
  await reporting(() => session("refresh"));
  await draw();
}

// Nothing of one user remains for the next: whatever show() does not replace is in a form.
changes.addEventListener("session", () => {
  if (shown) say("The login in this tab has ended. Anything unsaved was discarded.");
  for (const form of document.forms) {
    form.reset();
    form.ariaBusy = null;
  }
  show();
});
changes.addEventListener("news", resume);

// The controls

/** Gets a token that names the organisation which the session has just asked for. */
async function switched() {
  tellOtherTabs();
  await reporting(() => session("refresh"));
}

find("#login").onsubmit = handler(async ({ target: form, submitter }) => {
  const account = { email: form.email.value, password: form.password.value, remember: form.remember.checked };
  if (submitter?.name === "sign-up") await session("sign-up", account);
  await session("login", account);
  tellOtherTabs();
});
find("#logout").onclick = handler(async () => {
  await session("logout");
  tellOtherTabs();
  say();
});
find("#reload").onclick = handler(() => {});
find("#organisations").onchange = handler(({ target }) =>
  api({ sid: shown.sid }, "switch", { org: target.value }).then(switched),
);
find("#new-organisation").onsubmit = textHandler((name) => ask("organisations", { name }).then(switched));
find("#new-note").onsubmit = textHandler((body) => ask("notes", { body }));
find("#count").onclick = handler(async () => say(`Words in these notes: ${(await ask("report")).words}`));
find("#new-key").onsubmit = textHandler(async (name, form) => {
  find("#secret output").value = (await ask("keys", { name, scope: form.scope.value })).api_key;
});
await resume();
