// What help calls the value of a flag. Flags that end alike take the same kind of value, in every command.
import type { Flag } from "./command.js";

/** By the last words of a flag's name. The first match holds. */
const BY_ENDING: [ending: RegExp, value: string][] = [
  [/^(socket|control|vhost-user|guest-agent|qmp)$|-socket$/, "PATH"],
  [/(^|-)(dir|folder|confine|certificates)$/, "FOLDER"],
  [/(^|-)(file|backing|base|top|from|overlay|state|psk)$/, "FILE"],
  [/(^|-)(size|length|offset|granularity|limit)$/, "SIZE"],
  [/(^|-)(every|within|timeout)$/, "DURATION"],
  [/(^|-)(repo|replica)$/, "REPOSITORY"],
  [/(^|-)(bitmap|snapshot)$/, "NAME"],
  [/(^|-)options$/, "KEY=VALUE,..."],
  [/^speed$/, "RATE"],
];

/** Longer lists of choices go into the description. */
const MOST_CHOICE_CHARACTERS = 12;

/** The flag's own `value`, or its few choices, or what its name implies, or else the last word of its name. */
export function valueName(name: string, { value, type, choices }: Flag): string {
  if (value) return value;
  if (choices) return choices.join("|").length <= MOST_CHOICE_CHARACTERS ? choices.join("|") : "MODE";
  if (type === "number") return "N";
  return BY_ENDING.find(([ending]) => ending.test(name))?.[1] ?? name.replace(/.*-/, "").toUpperCase();
}
