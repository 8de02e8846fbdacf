// The page: signing in, moving between its views, and keeping the grid in step with the server's list of cameras.

import * as api from "./api.js";
import { closeAccess, showAccess } from "./access.js";
import { showBetween } from "./between.js";
import { sentence } from "./format.js";
import { clearGallery, refreshGallery } from "./gallery.js";
import { refreshRecording, showRecording } from "./playback.js";
import { Tile } from "./tile.js";
import { showImage } from "./zoom.js";

const POLL_MS = 1000;
// Each view, by the word after the # that opens it, and the link that leads to its section.
const VIEWS = { image: "image", images: "gallery", recording: "playback", access: "access" };
const LINKS = { cameras: "to-cameras", playback: "to-cameras", gallery: "to-images", image: "to-images", access: "to-access" };

const find = (id) => document.getElementById(id);
const fragment = () => new URLSearchParams(location.hash.slice(1));
const tiles = new Map();
let shownView = null;
let person; // undefined until the server has said; null when signed out
let isStartingOver = false;
let isSigningIn = false; // meanwhile the old cookie may be refused, before the new one has come
// Tabs share the cookie, so each tells the others when it has changed that.
const otherTabs = new BroadcastChannel("sidelight-session");

/** Loading the page again drops every stream, every picture, and every answer that is on its way. */
function startOver() {
  isStartingOver = true;
  document.documentElement.style.visibility = "hidden";
  showPerson(null);
  location.reload();
}

/** Whatever is on the page belongs to one identity, with one set of rights, and goes with it. */
function setPerson(next) {
  if (isStartingOver || isSigningIn) return;
  if (person && person.stamp !== next?.stamp) startOver();
  else if (person === undefined || person?.stamp !== next?.stamp) showPerson(next);
}

/** Ask who the cookie stands for now. An answer that a sign-in has overtaken is dropped. */
async function checkPerson() {
  const before = person;
  const next = await api.whoAmI().catch((error) => {
    if (error instanceof api.Unauthorised) return null;
    throw error;
  });
  if (person === before) setPerson(next);
}

function showPerson(next) {
  person = next;
  find("sign-in").hidden = Boolean(person);
  find("controls").hidden = find("sections").hidden = !person;
  document.body.dataset.may = person?.may.join(" ") ?? "";
  showTrial();
  find("who").textContent = person?.name ?? "";
  if (person) return arrange();
  clearGallery();
  find("alarm").textContent = "";
  showCameras([]);
  find("token").focus();
}

/** An admin can see the whole viewer as another role does. */
async function showTrial() {
  const [choice, tried] = [find("view-as"), person?.as_role];
  choice.hidden = !(tried || person?.may.includes("admin"));
  find("trial").textContent = tried ? `This is what the role ${tried} sees.` : "";
  if (choice.hidden) return;
  const roles = tried ? [tried] : (await api.listRoles().catch(() => [])).map(({ name }) => name);
  const others = roles.filter((name) => name !== person?.role).map((name) => new Option(`View as ${name}`, name));
  choice.replaceChildren(new Option("View as myself", ""), ...others);
  choice.value = tried ?? "";
}

function showCameras(cameras) {
  for (const [name, tile] of tiles) {
    if (cameras.some((camera) => camera.name === name)) continue;
    tile.remove();
    tiles.delete(name);
  }
  cameras.forEach((camera, place) => {
    if (!tiles.has(camera.name)) {
      tiles.set(camera.name, new Tile(camera.name));
      find("grid").insertBefore(tiles.get(camera.name).element, find("grid").children[place] ?? null);
    }
    tiles.get(camera.name).update(camera);
  });
  find("empty").hidden = cameras.length > 0 || !person;
  arrange();
}

function viewNow() {
  if (!person) return null;
  return VIEWS[Object.keys(VIEWS).find((word) => fragment().has(word))] ?? "cameras";
}

function arrange() {
  const view = viewNow();
  for (const name of Object.keys(LINKS)) find(name).hidden = name !== view;
  find("overlay-switch").hidden = view !== "cameras";
  for (const link of find("sections").children) link.ariaCurrent = link.id === LINKS[view] ? "page" : null;
  const recorded = view === "playback" ? tiles.get(fragment().get("recording")) : null;
  showRecording(recorded ? recorded.element.dataset.name : null);
  find("playback-name").textContent = recorded?.title ?? "";
  find("to-live").href = `#camera=${recorded?.element.dataset.name ?? ""}`;
  if (view !== shownView) {
    shownView = view;
    if (view === "access") showAccess(showTrial).catch((error) => (find("access-fault").textContent = error.message));
    else closeAccess();
  }
  showImage(view === "image" ? fragment().get("image") : null, fragment().get("region"));
  const chosen = tiles.get(fragment().get("camera"));
  const group = fragment().get("group");
  find("back").hidden = !chosen && !group;
  find("grid").classList.toggle("single", Boolean(chosen) || tiles.size === 1);
  for (const tile of tiles.values()) {
    tile.element.hidden = chosen ? tile !== chosen : Boolean(group) && tile.group !== group;
    tile.player.overlay = find("overlay").checked;
    tile.fit();
  }
  showBetween([...tiles.values()].filter((tile) => view === "cameras" && group && tile.group === group));
}

async function refresh() {
  try {
    if (person !== null) await checkPerson();
    if (document.hidden) return;
    const state = person && (await api.listCameras());
    if (person && state) showCameras(state.cameras);
    const alarm = person && state ? state.troubles.map(sentence).join(" ") : "";
    if (find("alarm").textContent !== alarm) find("alarm").textContent = alarm;
    await refreshRecording();
    if (viewNow() === "gallery") await refreshGallery();
    find("trouble").hidden = true;
  } catch (error) {
    if (error instanceof api.Unauthorised) setPerson(null);
    if (error instanceof api.Refused) {
      showCameras([]);
      [find("empty").hidden, find("alarm").textContent] = [true, sentence(error.message)];
    }
    find("trouble").hidden = error instanceof api.Unauthorised || error instanceof api.Refused;
  }
}

async function signIn(token) {
  try {
    isSigningIn = true;
    setPerson(await api.signIn(token).finally(() => (isSigningIn = false)));
    otherTabs.postMessage(null);
    find("token").value = find("refusal").textContent = "";
    await refresh();
  } catch (error) {
    find("refusal").textContent =
      error instanceof api.Unauthorised
        ? "That token is not valid here. A camera's token cannot sign in."
        : error instanceof api.Refused ? sentence(error.message) : "The server cannot be reached.";
  }
}

/** A sign-in link holds its token after the #, which browsers never send or pass on. */
async function followLink() {
  const token = fragment().get("token");
  if (token) {
    history.replaceState(null, "", location.pathname);
    await signIn(token);
  }
  arrange();
  if (viewNow() === "gallery") await refresh();
}

find("sign-in").onsubmit = (event) => {
  event.preventDefault();
  signIn(find("token").value);
};
find("sign-out").onclick = () =>
  api.signOut().then(() => {
    otherTabs.postMessage(null);
    setPerson(null);
  }, refresh);
find("view-as").onchange = async ({ target }) => {
  await api.viewAs(target.value);
  if (viewNow() === "access") location.hash = "";
  otherTabs.postMessage(null);
  startOver();
};
otherTabs.onmessage = () => checkPerson().catch(() => person && startOver());
find("overlay").onchange = arrange;
document.onvisibilitychange = () => {
  arrange();
  if (person && !document.hidden) refresh();
};
window.onhashchange = followLink;
find("camera-command").textContent =
  `sidelight camera /dev/video0 --name porch --server ${api.socketUrl(".")} --token TOKEN`;

await followLink();
for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
