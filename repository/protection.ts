// A version that `forget` may not remove has one more copy of its manifest. That copy lies where an svd that knows
// nothing of protection takes it for a version in use, so such an svd can hide the version, but collects none of its data.
import { diskKeys, MANIFESTS } from "./backup/layout.js";
import { manifestCopies, PROTECTED } from "./backup/manifest.js";
import { readSound } from "./backup/sealed.js";
import { MANIFESTS_PREFIX, manifestKey, PROTECTED_SUFFIX } from "./image/objects.js";
import type { Repository } from "./repository.js";
import { listAll, type StoredObject } from "./store/store.js";
import { checkWhole } from "./whole-object.js";

interface Version {
  kind: "backup" | "image";
  name: string;
  id: string;
}

function protectionKey({ keyring }: Repository, { kind, name, id }: Version): string {
  return kind === "backup"
    ? diskKeys(keyring, name).manifests + PROTECTED + id
    : manifestKey({ name: name + PROTECTED_SUFFIX, id });
}

export function isProtectionKey(key: string): boolean {
  return key.startsWith(MANIFESTS) ? `${key.split("/")[2]}/` === PROTECTED : key.includes(`${PROTECTED_SUFFIX}/`);
}

/** Both manifests of each protected image among `listed`. */
export function protectedImageCopies(listed: StoredObject[]): string[][] {
  return listed.filter(({ key }) => isProtectionKey(key)).map(({ key }) => [key.replace(PROTECTED_SUFFIX, ""), key]);
}

/** Tells which versions are protected now: of all names, or `only` of one. */
export async function loadProtection(repository: Repository, only?: string): Promise<(version: Version) => boolean> {
  const kinds = ["backup", "image"] as const;
  const prefixes =
    only === undefined
      ? [MANIFESTS, MANIFESTS_PREFIX]
      : kinds.map((kind) => protectionKey(repository, { kind, name: only, id: "" }));
  const listed = await Promise.all(prefixes.map((prefix) => listAll(repository.store, prefix)));
  const keys = new Set(listed.flat().map(({ key }) => key));
  return (version) => keys.has(protectionKey(repository, version));
}

/** The caller holds the maintenance lease. */
export async function setProtection(repository: Repository, version: Version, wanted: boolean): Promise<void> {
  const { store, keyring } = repository;
  const key = protectionKey(repository, version);
  const copies =
    version.kind === "backup" ? manifestCopies(diskKeys(keyring, version.name), version.id) : [manifestKey(version)];
  const manifest = await readSound(repository, [...copies, key], async (fetch) => {
    const data = await fetch();
    await checkWhole(store, key, data, repository);
    return data;
  });
  // The others as well, in case the protected copy is the last one.
  for (const copy of wanted ? [key] : copies) await store.put(copy, manifest);
  if (!wanted) await store.delete(key);
}
