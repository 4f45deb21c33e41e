import { existsSync } from "node:fs";

/** Reads `[PART=]PATH`. A file whose own name has that form is taken as it is. */
export function labelled(text: string): { name: string | undefined; path: string } {
  const [, name, path = text] = (existsSync(text) ? undefined : /^([\w.-]+)=(.+)$/s.exec(text)) ?? [];
  return { name, path };
}
