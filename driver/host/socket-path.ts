import { SvdError } from "../../format/error.js";
import { hasStrayBytes } from "../../format/file-name.js";

export const MAX_SOCKET_PATH_BYTES = process.platform === "linux" ? 107 : 103;

/** Refuses a path that Node would cut short or change without a word, and so reach another socket. */
export function checkSocketPath(path: string): void {
  if (hasStrayBytes(path)) {
    throw new SvdError("INVALID_ARGUMENT", "a socket's path must be UTF-8", {
      file: path,
      hint: "Use a relative path.",
    });
  }
  const length = Buffer.byteLength(path);
  if (length > 0 && length <= MAX_SOCKET_PATH_BYTES) return;
  const reason = `a socket's path has 1 to ${MAX_SOCKET_PATH_BYTES} bytes, and this one has ${length}`;
  throw new SvdError("INVALID_ARGUMENT", reason, { file: path, hint: "Use a shorter or a relative path." });
}
