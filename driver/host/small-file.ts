import { open } from "node:fs/promises";

/** All of a file, which may be a pipe; or undefined if it holds more than `maxBytes`. */
export async function readSmallFile(path: string, maxBytes: number): Promise<Buffer | undefined> {
  const pieces: Buffer[] = [];
  for await (const piece of (await open(path, "r")).createReadStream({ end: maxBytes })) pieces.push(piece);
  const content = Buffer.concat(pieces);
  return content.length > maxBytes ? undefined : content;
}
