import { SvdError } from "../../format/error.js";

export const MAX_SOCKET_PATH_BYTES = process.platform === "linux" ? 107 : 103;

/** Refuses a path that Node would cut short without a word, and so reach another socket. */
export function checkSocketPath(path: string): void {
  const length = Buffer.byteLength(path);
  if (length > 0 && length <= MAX_SOCKET_PATH_BYTES) return;
  const reason = `a socket's path has 1 to ${MAX_SOCKET_PATH_BYTES} bytes, and this one has ${length}`;
  throw new SvdError("INVALID_ARGUMENT", reason, { file: path, hint: "Use a shorter or a relative path." });
}
