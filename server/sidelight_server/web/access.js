// The admin's view: the tokens of cameras and people, the roles, and the latest of the audit log.

import * as api from "./api.js";
import { byId, cloneTemplate, plainButton } from "./dom.js";
import { asSentence, formatTime } from "./format.js";

let onRolesChanged;

/** Open the view. `rolesChanged` is called whenever a role has been set or deleted. */
export function showAccess(rolesChanged) {
  onRolesChanged = rolesChanged;
  return refreshAccess();
}

/** Clear the view, so that a new token is on the page only until the view is left. */
export function closeAccess() {
  byId("issued").hidden = true;
  byId("secret").textContent = "";
  byId("access-fault").textContent = "";
  for (const list of ["holders", "roles", "entries"]) byId(list).replaceChildren();
}

async function refreshAccess() {
  const roles = await api.listRoles();
  showRoleChoices(roles.map(({ name }) => name));
  byId("roles").replaceChildren(...roles.map(roleRow));
  showAudit(await api.latestAudit());
  const tokens = await api.listTokens();
  byId("holders").replaceChildren(...tokens.map(tokenRow));
}

/** Make a request, and then show either the new state or the error, in the element `faultId`. */
async function applyChange(request, faultId = "access-fault") {
  try {
    await request();
    byId(faultId).textContent = "";
    await refreshAccess();
  } catch (error) {
    byId(faultId).textContent = error.message;
  }
}

function tableRow(...cells) {
  const row = document.createElement("tr");
  for (const cell of cells) row.insertCell().append(...[cell].flat());
  return row;
}

// Tokens.

function showRoleChoices(names) {
  const menu = byId("new-role");
  const selected = menu.value;
  menu.replaceChildren(...["camera", ...names].map((name) => new Option(name)));
  menu.value = names.includes(selected) ? selected : "camera";
}

function tokenRow(token) {
  const row = cloneTemplate("holder");
  const [title, name, role, created] = row.cells;
  row.dataset.holder = token.name;
  title.textContent = token.title;
  name.textContent = token.name;
  role.textContent = token.expires
    ? `${token.role}, until ${formatTime(token.expires)}`
    : token.role;
  created.textContent = formatTime(token.created);
  row.querySelector(".rename").onclick = () => {
    const newTitle = prompt(`What is ${token.name} to be called?`, token.title);
    if (newTitle !== null) applyChange(() => api.renameHolder(token.id, newTitle));
  };
  row.querySelector(".revoke").onclick = () => {
    const isConfirmed = confirm(`Revoke this token of ${token.title}? That cannot be undone.`);
    if (isConfirmed) applyChange(() => api.revokeToken(token.id));
  };
  return row;
}

async function addToken() {
  const issued = await api.addToken(
    byId("new-name").value.trim(),
    byId("new-role").value,
    byId("new-expiry").value,
  );
  const signInLink = `${new URL(".", document.baseURI)}#token=${issued.token}`;
  const instruction = issued.command
    ? `Run this on ${issued.name}`
    : `Give ${issued.name} this link`;
  byId("secret").textContent = issued.command ?? signInLink;
  byId("issued-words").textContent = `${instruction}. It will not be shown again.`;
  byId("issued").hidden = false;
  byId("new-name").value = "";
  byId("copy").textContent = "Copy";
}

async function copySecret() {
  getSelection().selectAllChildren(byId("secret"));
  // Only a page over HTTPS or on this machine has a clipboard to write to.
  const isWritten = await navigator.clipboard?.writeText(byId("secret").textContent).then(
    () => true,
    () => false,
  );
  const isCopied = isWritten || document.execCommand("copy");
  byId("copy").textContent = isCopied ? "Copied" : "Press Ctrl-C";
}

// Roles.

function changeRoles(request) {
  return applyChange(async () => {
    await request();
    await onRolesChanged();
  }, "role-fault");
}

function roleRow(role) {
  const definition = role.source === "built-in" ? "Built in" : JSON.stringify(role.definition);
  return tableRow(role.name, definition, roleActions(role));
}

function roleActions({ name, source, definition }) {
  if (source === "config") return "In the config file";
  if (name === "admin") return "";
  const edit = plainButton("Edit", () => {
    byId("role-name").value = name;
    byId("role-json").value = JSON.stringify(definition);
    byId("role-json").focus();
  });
  const remove = plainButton("Delete", () => changeRoles(() => api.deleteRole(name)));
  return [edit, " ", source === "api" ? remove : ""];
}

function putRole() {
  const definition = JSON.parse(byId("role-json").value.trim() || "{}");
  return api.putRole(byId("role-name").value.trim(), definition);
}

// The audit log.

function showAudit({ entries, faults }) {
  const warning = `The log has been tampered with. ${faults.map(asSentence).join(" ")}`;
  byId("audit-fault").textContent = faults.length ? warning : "";
  byId("entries").replaceChildren(...entries.map(auditRow));
}

function auditRow({ time, who, action, subject, detail }) {
  const row = tableRow(formatTime(time), who, `${action.replaceAll("_", " ")} ${subject}`, detail);
  row.classList.toggle("unmask", action === "unmask");
  return row;
}

byId("new-token").onsubmit = (event) => {
  event.preventDefault();
  applyChange(addToken);
};
byId("copy").onclick = copySecret;
byId("role-form").onsubmit = (event) => {
  event.preventDefault();
  changeRoles(putRole);
};
