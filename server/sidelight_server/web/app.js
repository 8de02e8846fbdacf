// The page: it signs in, moves between views, and keeps the grid in step with the server's list of cameras.
//
// The part of the URL after the # says which view is open. Everything on the page belongs to one person with one set
// of rights. When either changes, the page is loaded again.

import { closeAccess, showAccess } from "./access.js";
import * as api from "./api.js";
import { showViewBetween } from "./between.js";
import { byId } from "./dom.js";
import { asSentence } from "./format.js";
import { clearGallery, refreshGallery } from "./gallery.js";
import { refreshRecording, showRecording } from "./playback.js";
import { CameraTile } from "./tile.js";
import { showImage } from "./zoom.js";

const POLL_INTERVAL_MS = 1000;
// A view is named by the id of its element.
const VIEW_FOR_PARAMETER = {
  image: "image",
  images: "gallery",
  recording: "playback",
  access: "access",
};
const NAVIGATION_LINK_FOR_VIEW = {
  cameras: "to-cameras",
  playback: "to-cameras",
  gallery: "to-images",
  image: "to-images",
  access: "to-access",
};

const hashParameters = () => new URLSearchParams(location.hash.slice(1));
const tiles = new Map(); // by camera
// Tabs share the cookie, so each notifies the others when it has changed that.
const otherTabs = new BroadcastChannel("sidelight-session");

let openView = null;
let person; // undefined until the server has said; null when signed out
let isReloading = false;
let isSigningIn = false; // meanwhile the old cookie may be refused, before the new one has come

// Who is signed in.

/** Load the page again, which drops every stream, every picture, and every response that is on its way. */
function reloadPage() {
  isReloading = true;
  document.documentElement.style.visibility = "hidden";
  showPerson(null);
  location.reload();
}

function setPerson(next) {
  if (isReloading || isSigningIn) return;
  const hasChanged = person?.stamp !== next?.stamp;
  if (person && hasChanged) reloadPage();
  else if (person === undefined || hasChanged) showPerson(next);
}

/** Ask who the cookie stands for now. A response that a sign-in has overtaken is dropped. */
async function checkPerson() {
  const before = person;
  const next = await api.whoAmI().catch((error) => {
    if (error instanceof api.UnauthorizedError) return null;
    throw error;
  });
  if (person === before) setPerson(next);
}

function showPerson(next) {
  person = next;
  byId("sign-in").hidden = Boolean(person);
  byId("controls").hidden = !person;
  byId("sections").hidden = !person;
  document.body.dataset.may = person?.may.join(" ") ?? "";
  showRolePreview();
  byId("who").textContent = person?.name ?? "";
  if (person) {
    showCurrentView();
    return;
  }
  clearGallery();
  byId("alarm").textContent = "";
  showCameras([]);
  byId("token").focus();
}

/** Show the menu with which an admin sees the whole viewer as another role does. */
async function showRolePreview() {
  const menu = byId("view-as");
  const previewed = person?.as_role;
  menu.hidden = !(previewed || person?.may.includes("admin"));
  byId("role-preview").textContent = previewed ? `This is what the role ${previewed} sees.` : "";
  if (menu.hidden) return;
  const roles = previewed ? [{ name: previewed }] : await api.listRoles().catch(() => []);
  const options = roles
    .filter(({ name }) => name !== person?.role)
    .map(({ name }) => new Option(`View as ${name}`, name));
  menu.replaceChildren(new Option("View as myself", ""), ...options);
  menu.value = previewed ?? "";
}

async function signIn(token) {
  try {
    isSigningIn = true;
    const next = await api.signIn(token).finally(() => {
      isSigningIn = false;
    });
    setPerson(next);
    otherTabs.postMessage(null);
    byId("token").value = "";
    byId("refusal").textContent = "";
    await refresh();
  } catch (error) {
    byId("refusal").textContent = signInFailureText(error);
  }
}

function signInFailureText(error) {
  if (error instanceof api.UnauthorizedError)
    return "That token is not valid here. A camera's token cannot sign in.";
  if (error instanceof api.RefusedError) return asSentence(error.message);
  return "The server cannot be reached.";
}

// The views.

function currentView() {
  if (!person) return null;
  const parameters = hashParameters();
  const parameter = Object.keys(VIEW_FOR_PARAMETER).find((name) => parameters.has(name));
  return VIEW_FOR_PARAMETER[parameter] ?? "cameras";
}

/** Open the view that the URL names, and close the others. */
function showCurrentView() {
  const view = currentView();
  const parameters = hashParameters();
  for (const id of Object.keys(NAVIGATION_LINK_FOR_VIEW)) byId(id).hidden = id !== view;
  byId("overlay-switch").hidden = view !== "cameras";
  for (const link of byId("sections").children) {
    link.ariaCurrent = link.id === NAVIGATION_LINK_FOR_VIEW[view] ? "page" : null;
  }

  const playedTile = view === "playback" ? tiles.get(parameters.get("recording")) : null;
  showRecording(playedTile?.camera ?? null);
  byId("playback-name").textContent = playedTile?.title ?? "";
  byId("to-live").href = `#camera=${playedTile?.camera ?? ""}`;

  if (view !== openView) {
    openView = view;
    if (view === "access") {
      showAccess(showRolePreview).catch((error) => {
        byId("access-fault").textContent = error.message;
      });
    } else {
      closeAccess();
    }
  }
  showImage(view === "image" ? parameters.get("image") : null, parameters.get("region"));
  arrangeGrid(view, tiles.get(parameters.get("camera")), parameters.get("group"));
}

/** Show one tile if one is selected, or else one camera group's, or else all. */
function arrangeGrid(view, selectedTile, group) {
  byId("back").hidden = !selectedTile && !group;
  byId("grid").classList.toggle("single", Boolean(selectedTile) || tiles.size === 1);
  for (const tile of tiles.values()) {
    if (selectedTile) tile.element.hidden = tile !== selectedTile;
    else tile.element.hidden = Boolean(group) && tile.group !== group;
    tile.player.showsCodedBlocks = byId("overlay").checked;
    tile.fitStream();
  }
  const isGroupView = view === "cameras" && group;
  showViewBetween(isGroupView ? [...tiles.values()].filter((tile) => tile.group === group) : []);
}

function showCameras(cameras) {
  for (const [name, tile] of tiles) {
    if (cameras.some((camera) => camera.name === name)) continue;
    tile.remove();
    tiles.delete(name);
  }
  const grid = byId("grid");
  cameras.forEach((camera, position) => {
    if (!tiles.has(camera.name)) {
      const tile = new CameraTile(camera.name);
      tiles.set(camera.name, tile);
      grid.insertBefore(tile.element, grid.children[position] ?? null);
    }
    tiles.get(camera.name).update(camera);
  });
  byId("empty").hidden = cameras.length > 0 || !person;
  showCurrentView();
}

function showAlarm(troubles) {
  const text = troubles.map(asSentence).join(" ");
  // A screen reader announces an alert each time that it is written.
  if (byId("alarm").textContent !== text) byId("alarm").textContent = text;
}

/** Bring the page up to date with the server. */
async function refresh() {
  try {
    if (person !== null) await checkPerson();
    if (document.hidden) return;
    const listing = person ? await api.listCameras() : null;
    // The person may have signed out while that was on its way.
    const isCurrent = person && listing;
    if (isCurrent) showCameras(listing.cameras);
    showAlarm(isCurrent ? listing.troubles : []);
    await refreshRecording();
    if (currentView() === "gallery") await refreshGallery();
    byId("trouble").hidden = true;
  } catch (error) {
    if (error instanceof api.UnauthorizedError) setPerson(null);
    if (error instanceof api.RefusedError) {
      showCameras([]);
      byId("empty").hidden = true;
      byId("alarm").textContent = asSentence(error.message);
    }
    byId("trouble").hidden =
      error instanceof api.UnauthorizedError || error instanceof api.RefusedError;
  }
}

/** Act on the URL. A sign-in link holds its token after the #, which browsers never send or pass on. */
async function followLink() {
  const token = hashParameters().get("token");
  if (token) {
    history.replaceState(null, "", location.pathname);
    await signIn(token);
  }
  showCurrentView();
  if (currentView() === "gallery") await refresh();
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  signIn(byId("token").value);
};
byId("sign-out").onclick = () =>
  api.signOut().then(() => {
    otherTabs.postMessage(null);
    setPerson(null);
  }, refresh);
byId("view-as").onchange = async ({ target }) => {
  await api.previewRole(target.value);
  if (currentView() === "access") location.hash = "";
  otherTabs.postMessage(null);
  reloadPage();
};
otherTabs.onmessage = () =>
  checkPerson().catch(() => {
    if (person) reloadPage();
  });
byId("overlay").onchange = showCurrentView;
document.onvisibilitychange = () => {
  showCurrentView();
  if (person && !document.hidden) refresh();
};
window.onhashchange = followLink;
byId("camera-command").textContent =
  `sidelight camera /dev/video0 --name porch --server ${api.webSocketUrl(".")} --token TOKEN`;

await followLink();
while (true) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL_MS));
}
