// Draws the page. What users wrote goes in as text nodes, and never as HTML.
import { api, Refusal, session } from "./client.js";

/** @type {(selector: string) => any} */
const find = (selector) => document.querySelector(selector);

/** @type {(tag: string, properties: object, ...children: (Node | string)[]) => HTMLElement} */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @type {(text: string, ...controls: Node[]) => HTMLElement} */
const item = (text, ...controls) => make("li", {}, make("span", {}, text), ...controls);

/**
 * Makes a handler that does something and then draws the page again.
 * @param {(event: any) => unknown} work
 */
function handler(work) {
  return async (/** @type {Event} */ event) => {
    event.preventDefault();
    let message = "";
    try {
      await work(event);
    } catch (error) {
      message = /** @type {Error} */ (error).message;
    }
    await draw();
    find("#message").textContent ||= message;
  };
}

/** @param {{ id: string, device: { name?: string }, refreshed_at: string, is_current: boolean }} session */
function deviceItem({ id, device: { name }, refreshed_at, is_current }) {
  const browser = name?.match(/Firefox|Edg|Chrome|Safari/g)?.find((each) => each !== "Safari") ?? name ?? "Unnamed";
  const logOut = make("button", { onclick: handler(() => api("devices/logout", { id })) }, "Log out");
  return is_current
    ? item(`${browser}, this device`)
    : item(`${browser}, last seen ${new Date(refreshed_at).toLocaleString()}`, logOut);
}

/** @param {{ id: string, email: string, role: string, disabled: boolean }} user */
function userItem({ id, email, role, disabled }) {
  const roles = ["reader", "editor", "admin"].map((each) => new Option(each, each, false, each === role));
  const onchange = handler(({ target }) => api("users/role", { id, role: target.value }));
  const onclick = handler(() => api("users/disabled", { id, disabled: !disabled }));
  const select = make("select", { ariaLabel: `Role of ${email}`, onchange }, ...roles);
  return item(email, select, make("button", { onclick }, disabled ? "Enable" : "Disable"));
}

async function draw() {
  let page;
  try {
    page = await api("page");
  } catch (error) {
    // Only a 401 means "logged out". After any other failure, the page stays as it is.
    if (!(error instanceof Refusal && error.status === 401)) return (find("#message").textContent = String(error));
  }
  const { me, organisations = [], notes = [], devices = [], users = [] } = page ?? {};
  find("#message").textContent = "";
  find("#login").hidden = Boolean(me);
  find("main").hidden = find("#account").hidden = !me;
  find("#who").textContent = me ? `${me.email} (${me.role})` : "";
  find("#new-note").hidden = me?.role === "reader";
  find("#admin").hidden = me?.role !== "admin";
  const option = (/** @type {any} */ { id, name }) => new Option(name, id, false, id === me.orgId);
  find("#organisations").replaceChildren(...organisations.map(option));
  find("#notes").replaceChildren(...notes.map((/** @type {string} */ note) => item(note)));
  find("#devices").replaceChildren(...devices.map(deviceItem));
  find("#users").replaceChildren(...users.map(userItem));
}

find("#login").onsubmit = handler(async ({ target: form, submitter }) => {
  const account = { email: form.email.value, password: form.password.value, remember: form.remember.checked };
  if (submitter?.name === "sign-up") await session("sign-up", account);
  await session("login", account);
  form.reset();
});
find("#logout").onclick = handler(() => session("logout"));
find("#reload").onclick = handler(() => {});
find("#organisations").onchange = handler(async ({ target }) => {
  await api("switch", { org: target.value });
  await session("refresh"); // for a token that names the new organisation
});
find("#new-organisation").onsubmit = handler(async ({ target: form }) => {
  await api("organisations", { name: form.elements.title.value });
  form.elements.title.value = "";
});
find("#new-note").onsubmit = handler(async ({ target: form }) => {
  await api("notes", { org: find("#organisations").value, body: form.body.value });
  form.reset();
});
await draw();
