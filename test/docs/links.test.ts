import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { MANUAL, PAGES, ROOT, readPage } from "./pages.js";

const localLinks = (text) =>
  [...text.replace(/`[^`]*`/g, "").matchAll(/\]\(([^)\s]+)\)|\bsrc="([^"]+)"/g)]
    .map(([, link, image]) => link ?? image)
    .filter((target) => !/^\w+:/.test(target));

/** As GitHub makes them from headings. */
const anchorsOf = (page) =>
  [...readPage(page).prose.matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );

test("every link leads to a file, and to a heading in it", () => {
  const links = PAGES.flatMap((page) => localLinks(readPage(page).prose).map((link) => ({ page, link })));
  const broken = links.filter(({ page, link }) => {
    const [path, anchor] = link.split("#");
    const target = path ? join(dirname(page), path) : page;
    return !existsSync(join(ROOT, target)) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
  });
  expect(links.length).toBeGreaterThan(MANUAL.length);
  expect(broken).toEqual([]);
});

test("every file of the project that a page names exists", () => {
  const PATH = /`((?:src|flows|server|tools|repository|driver|format|guest|test|bench|scripts)\/[a-z0-9/.-]*)`/g;
  const paths = PAGES.flatMap((page) => [...readPage(page).prose.matchAll(PATH)].map(([, path]) => path));
  expect(paths).toContain("driver/disk.ts");
  expect(paths.filter((path) => !existsSync(join(ROOT, path)))).toEqual([]);
});

test("the README lists every page", () => {
  const listed = localLinks(readPage("README.md").prose.split("## Documentation")[1]);
  expect(MANUAL.filter((page) => !listed.includes(page))).toEqual([]);
});
