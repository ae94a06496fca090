// The address holds what is shown, as in #view=servers&only=slow&server=s7, so that it can be sent to someone.

export const KINDS = ["user", "server", "room"];
const NOTHING_SELECTED = Object.fromEntries(KINDS.map((kind) => [kind, null]));

export const current = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

// Returns the present address with these changes. A null removes its key.
export const changed = (changes) => (
  `#${new URLSearchParams(Object.entries({ ...current(), ...changes }).filter(([, value]) => value !== null))}`
);

export const ofView = (view, filters) => changed({ view, only: null, for: null, order: null, descending: null, page: null, ...filters });
export const ofSelection = (kind, id) => changed({ ...NOTHING_SELECTED, ...(kind && { [kind]: id }) });

export function selection() {
  const state = current(), kind = KINDS.find((each) => each in state);
  return kind ? { kind, id: state[kind] } : null;
}
