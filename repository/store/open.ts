import { SvdError } from "../../format/error.js";
import { FolderStore } from "./folder.js";
import { RetryingStore, type RetryOptions } from "./retry.js";
import type { Store } from "./store.js";

/** Opens a folder, or `s3://BUCKET[/PREFIX][?SETTINGS]`. Nothing is read or written yet. */
export async function openStore(location: string, retry?: RetryOptions): Promise<Store> {
  if (/^s3:\/\//i.test(location)) {
    const { openS3Store } = await import("./s3.js");
    return new RetryingStore(await openS3Store(location), retry);
  }
  if (location === "" || /^([a-z][a-z\d+.-]*:\/\/|s3:)/i.test(location)) {
    throw new SvdError("INVALID_ARGUMENT", `'${location}' is neither a folder nor s3://BUCKET/PREFIX`);
  }
  return new FolderStore(location);
}
