// Access to the page that all views share.

export const byId = (id) => document.getElementById(id);

/** Return a new copy of the element in a <template>. */
export const cloneTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);

export function plainButton(label, onclick) {
  return Object.assign(document.createElement("button"), {
    className: "plain",
    textContent: label,
    onclick,
  });
}

/** Return whether the person who is signed in has a permission, such as "export". */
export const hasPermission = (permission) =>
  document.body.dataset.may.split(" ").includes(permission);
