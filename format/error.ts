import { constants } from "node:os";

/** Why an operation failed. Programs may rely on these; messages are for people. */
export type ErrorCode =
  | "INVALID_ARGUMENT"
  | "NOT_FOUND"
  | "EXISTS"
  | "DENIED"
  | "LOCKED"
  | "CONFLICT"
  | "READ_ONLY"
  | "UNSUPPORTED"
  | "LIMIT"
  | "CORRUPT"
  | "WRONG_KEY"
  | "NO_SPACE"
  | "IO"
  | "UNAVAILABLE"
  | "PROTOCOL"
  | "CANCELLED";

export interface ErrorDetails {
  /** The file, URI or object that the error is about. The message starts with it. */
  file?: string;
  /** The way out, if there is one. */
  hint?: string;
  cause?: unknown;
}

/** Every failure that svd foresees. */
export class SvdError extends Error {
  override readonly name = "SvdError";
  readonly code: ErrorCode;
  readonly file: string | undefined;
  readonly hint: string | undefined;

  constructor(code: ErrorCode, reason: string, { file, hint, cause }: ErrorDetails = {}) {
    super(file === undefined ? reason : `${file}: ${reason}`, cause === undefined ? undefined : { cause });
    this.code = code;
    this.file = file;
    this.hint = hint;
  }
}

const SYSTEM_ERRORS: Record<string, [ErrorCode, string]> = {
  ENOENT: ["NOT_FOUND", "no such file or directory"],
  ENOTDIR: ["NOT_FOUND", "a part of the path is not a directory"],
  EEXIST: ["EXISTS", "already exists"],
  EACCES: ["DENIED", "permission denied"],
  EPERM: ["DENIED", "operation not permitted"],
  EROFS: ["READ_ONLY", "read-only file system"],
  EISDIR: ["INVALID_ARGUMENT", "is a directory"],
  ELOOP: ["INVALID_ARGUMENT", "too many levels of symbolic links"],
  ENAMETOOLONG: ["INVALID_ARGUMENT", "file name too long"],
  ENOSPC: ["NO_SPACE", "no space left on device"],
  EDQUOT: ["NO_SPACE", "disk quota exceeded"],
  EFBIG: ["NO_SPACE", "file too large for its file system"],
  EMFILE: ["LIMIT", "too many open files"],
  ENFILE: ["LIMIT", "too many open files in the system"],
  EIO: ["IO", "input/output error"],
  EADDRINUSE: ["EXISTS", "address already in use"],
  ECONNREFUSED: ["UNAVAILABLE", "connection refused"],
  ABORT_ERR: ["CANCELLED", "cancelled"],
};

/** The `code` of a system error, such as ENOENT. */
export function errnoOf(error: unknown): string | undefined {
  const { code, name, errno } = (error ?? {}) as { code?: unknown; name?: unknown; errno?: unknown };
  if (name === "AbortError") return "ABORT_ERR";
  // Node has no name for this one, and calls it "Unknown system error".
  if (errno === -constants.errno.EDQUOT) return "EDQUOT";
  return typeof code === "string" && !(error instanceof SvdError) ? code : undefined;
}

/** Turns anything thrown into an SvdError, and names `file` in it unless it names one already. */
export function toSvdError(error: unknown, file?: string): SvdError {
  if (error instanceof SvdError) {
    if (error.file !== undefined || file === undefined) return error;
    return new SvdError(error.code, error.message, { file, hint: error.hint, cause: error.cause });
  }
  const [code, reason] = SYSTEM_ERRORS[errnoOf(error) ?? ""] ?? [
    "IO",
    error instanceof Error ? error.message : String(error),
  ];
  return new SvdError(code, reason, { file: file ?? (error as { path?: string } | undefined)?.path, cause: error });
}
