import { mkdir, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { errnoOf } from "../../format/error.js";

export async function isFolder(path: string): Promise<boolean> {
  return (await stat(path).catch(() => undefined))?.isDirectory() === true;
}

/** Returns false if it was there already, or another process was quicker. */
export async function makeFolder(path: string, mode?: number): Promise<boolean> {
  try {
    await mkdir(path, { mode });
    return true;
  } catch (error) {
    if (await isFolder(path)) return false;
    throw error;
  }
}

/**
 * As `mkdir -p`, and returns the first folder that it made. Node's own goes round for ever where a folder that exists
 * answers ENOENT, as /proc does.
 */
export async function makeFolders(path: string, mode?: number): Promise<string | undefined> {
  const makeLast = async (): Promise<string | undefined> => ((await makeFolder(path, mode)) ? path : undefined);
  try {
    return await makeLast();
  } catch (error) {
    if (errnoOf(error) !== "ENOENT" || dirname(path) === path) throw error;
  }
  const firstMade = await makeFolders(dirname(path), mode);
  const lastMade = await makeLast();
  return firstMade ?? lastMade;
}
