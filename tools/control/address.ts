import { createHash } from "node:crypto";
import { statSync } from "node:fs";
import { basename, dirname } from "node:path";
import { fileId } from "../../driver/host/descriptor.js";
import { encodeName } from "../../format/file-name.js";
import { realPlace } from "../snapshot/top-note.js";

const ADDRESS_BYTES = 108;

/**
 * Where the server that writes to `image` takes commands. An abstract socket leaves nothing behind after a crash.
 * It goes by the folder and the name, which a snapshot does not change. It is as long as an address can be, since
 * versions of Node differ in whether they pad a shorter one.
 */
export function controlAddressOf(image: string): string {
  const place = realPlace(image);
  const key = `${fileId(statSync(dirname(place), { bigint: true }))}/${basename(place)}`;
  return `\0svd-control-${createHash("sha256").update(encodeName(key)).digest("hex")}`.padEnd(ADDRESS_BYTES, "\0");
}
