// What a user does with the web example in headless Chromium. The request comes as JSON on standard input.
import { text } from "node:stream/consumers";
import { chromium } from "playwright-core";

export const request = JSON.parse(await text(process.stdin));
export const browser = await chromium.launch({ executablePath: request.chromium });
/** The errors that the pages have thrown. */
export const errors = [];

export const press = (place, name) => place.getByRole("button", { name, exact: true }).click();
export const shows = (page, words) => page.getByText(words, { exact: true }).waitFor();
export const isLoggedOut = (page) => page.locator("#login").waitFor();
export const notesOf = (page) => page.locator("#notes li").allTextContents();
export const choose = (page, name) => page.getByLabel("Organisation", { exact: true }).selectOption(name);
export const isIn = (page, name) =>
  page.locator("#organisations option:checked", { hasText: name }).waitFor({ state: "attached" });

/** A tab that is `deaf` misses what other tabs tell it, as one that the browser has frozen does. */
export async function openTab(device, { deaf = false } = {}) {
  const page = await device.newPage();
  page.setDefaultTimeout(60_000);
  page.on("pageerror", (error) => errors.push(error.message));
  if (deaf) await page.addInitScript(`Object.defineProperty(BroadcastChannel.prototype, "onmessage", { set() {} })`);
  await page.goto(request.origin);
  return page;
}

export async function logIn(page, button, email, password = "correct horse") {
  await page.getByLabel("Email address").fill(email);
  await page.getByLabel("Password").fill(password);
  await press(page, button);
  await page.locator("main").waitFor();
  return page;
}

/** A tab on a device of its own. */
export async function enter(button, email, password) {
  const device = await browser.newContext({ viewport: { width: 800, height: 640 } });
  return logIn(await openTab(device), button, email, password);
}

/** Another tab on the same device, logged in by its cookie. */
export async function tabBeside(page, options) {
  const tab = await openTab(page.context(), options);
  await tab.locator("main").waitFor();
  return tab;
}

export async function addNote(page, note) {
  await page.getByLabel("New note").fill(note);
  await press(page, "Add");
  await shows(page.locator("#notes"), note);
}

export async function addOrganisation(page, name) {
  await page.getByLabel("New organisation").fill(name);
  await press(page, "Create");
  await isIn(page, name);
}

/** Gives the key that the page shows. */
export async function addKey(page, name) {
  await page.getByLabel("New key").fill(name);
  await press(page, "Make key");
  await page.locator("#keys li", { hasText: name }).waitFor();
  return page.locator("#secret output").textContent();
}

/** A slow line: the server answers the next request for `path`, but the page gets the answer only at `deliver()`. */
export async function holdAnswer(page, path) {
  const answered = Promise.withResolvers();
  // The route stays: when a page's last route is removed, Chromium lets go of every request that it holds.
  let isTaken = false;
  await page.route(`**${path}`, async (route) => {
    if (isTaken) return route.fallback();
    isTaken = true;
    answered.resolve({ route, response: await route.fetch() });
  });
  return {
    answered: answered.promise,
    async deliver() {
      const { route, response } = await answered.promise;
      const finished = page.waitForEvent("requestfinished", (each) => each === route.request());
      await route.fulfill({ response });
      await finished;
      await page.waitForTimeout(300); // for whatever the page does with it
    },
  };
}
