// The manual as data. A block fenced `sh` is run by the tests; one that cannot be (installing, a real VM, another
// host) is fenced `shell`, and is only parsed.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../../", import.meta.url));
export const MANUAL = readdirSync(join(ROOT, "docs"))
  .filter((name) => name.endsWith(".md"))
  .map((name) => `docs/${name}`);
export const PAGES = ["README.md", ...MANUAL];

const FENCED = /^ *```(\w*)\n(.*?)^ *```$/gms;

export function readPage(page) {
  const text = readFileSync(join(ROOT, page), "utf8");
  return {
    blocks: [...text.matchAll(FENCED)].map(([, language, code]) => ({ language, code })),
    prose: text.replace(FENCED, ""),
  };
}

/** The arguments of each call of svd in some shell code. Nothing is expanded. */
export function svdCalls(code) {
  const calls = code.replaceAll("\\\n", " ").matchAll(/(?:^ *|\$ |[(|;&] *|\[ |\/bin\/|npx )svd (.*)/gm);
  return [...calls].map(([, rest]) => {
    const words = rest.match(/(?:'[^']*'|"[^"]*"|[^\s'"|;&<>()])+|\S/g);
    const end = words.findIndex((word) => /^[#|;&<>)\]]/.test(word));
    return words.slice(0, end < 0 ? undefined : end).map((word) => word.replace(/'([^']*)'|"([^"]*)"/g, "$1$2"));
  });
}
