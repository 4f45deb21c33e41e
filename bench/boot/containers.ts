// How many chunks three container images on one base have in common.
import { readFileSync, rmSync } from "node:fs";
import { listImageVersions, manifestKey, readManifest } from "../../repository/image/objects.js";
import { FolderStore } from "../../repository/store/folder.js";
import { type Entry, tar, writeOciLayout } from "../../test/support/container.js";
import { systemFiles, takeFiles } from "../backup/images.js";
import { figure, svd } from "../measure.js";
import type { Row, Setting } from "./setting.js";

const [BASE_BYTES, APP_BYTES] = [200e6, 20e6];
const CHANGES = 10;

export async function measureSharing({ at }: Setting): Promise<Row[]> {
  const files = systemFiles();
  const take = (bytes: number): Entry[] =>
    takeFiles(files, bytes).map(({ path }) => ({ path, content: readFileSync(path) }));
  const base = take(BASE_BYTES);
  const baseLayer = tar(base);
  rmSync(at("containers"), { recursive: true, force: true });
  await svd("repo", "init", at("containers"));
  for (const app of [1, 2, 3]) {
    // Each also rewrites some files from all over the base, and deletes some.
    const touched = Array.from({ length: 2 * CHANGES }, (_, n) => base[Math.floor((n * base.length) / 21) + app].path);
    const changes = touched.map((path, n) =>
      n % 2 === 0 ? { path, content: `changed by ${app}` } : { path: path.replace(/[^/]+$/, ".wh.$&") },
    );
    const layout = writeOciLayout(at("layout"), [{ layers: [baseLayer, tar([...take(APP_BYTES), ...changes])] }]);
    await svd("publish", "--name", `app${app}`, layout, at("containers"));
    rmSync(layout, { recursive: true });
  }

  const store = new FolderStore(at("containers"));
  const images: Set<string>[] = [];
  for (const version of await listImageVersions(store)) {
    images.push(new Set([...(await readManifest(store, manifestKey(version))).entries()].map(({ name }) => name)));
  }
  const common = [...images[0]].filter((name) => images.every((image) => image.has(name))).length;
  const meanChunks = images.reduce((sum, image) => sum + image.size, 0) / images.length;
  const stored = new Set(images.flatMap((image) => [...image])).size;
  return [
    {
      measure: "chunks in common among three container images on one base",
      ours: `${common} of ${figure(meanChunks)} each, ${stored} stored`,
      baseline: `unshared: ${meanChunks * images.length} stored`,
      result: `${figure((100 * common) / meanChunks)}%`,
    },
  ];
}
