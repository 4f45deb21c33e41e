import { type ErrorCode, errnoOf, SvdError, toSvdError } from "../../format/error.js";

/** Error codes that S3 sends with a 4xx status, and that pass all the same. */
const PASSING_NAMES = new Set(["RequestTimeout", "OperationAborted", "BadDigest", "IncompleteBody", "TimeoutError"]);
/** A resolver that is restarting, and a bucket that is new, both give "no such name" for a while. */
const PASSING_ERRNOS =
  /^(ECONN\w+|EPIPE|ETIMEDOUT|E(HOST|NET)(UNREACH|DOWN)|EAI_\w+|ENOTFOUND|ERR_STREAM_PREMATURE_CLOSE)$/;
const UNKNOWN_AUTHORITY = /SELF_SIGNED|UNABLE_TO_(VERIFY|GET_ISSUER)/;
/** A 200 can still fail: its body breaks off, or reports an error in completing an upload. A new bucket gives 307. */
const PASSING_STATUSES = new Set([200, 307, 408, 429]);
/** Sent with status 400, unlike other faults in credentials. */
const TOKEN_NAMES = new Set(["ExpiredToken", "InvalidToken", "TokenRefreshRequired"]);
const CREDENTIALS_HINT = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.";

/** Sorts the SDK's failures into ours. Only UNAVAILABLE is retried. */
export function fromS3Error(error: unknown, file: string): SvdError {
  if (error instanceof SvdError || errnoOf(error) === "ABORT_ERR") return toSvdError(error, file);
  const { name, message, $metadata } = error as Error & { $metadata?: { httpStatusCode?: number } };
  const status = $metadata?.httpStatusCode ?? 0;
  const said = `${name === "Error" ? "" : `${name}: `}${message || errnoOf(error)}`;
  const fail = (code: ErrorCode, reason: string, hint?: string): SvdError =>
    new SvdError(code, reason, { file, hint, cause: error });

  // Not NOT_FOUND, which would pass for one missing object.
  if (name === "NoSuchBucket") return fail("INVALID_ARGUMENT", "no such bucket", "Create the bucket first.");
  if (name === "NoSuchKey") return fail("NOT_FOUND", "no such object");
  if (name === "CredentialsProviderError") return fail("DENIED", "found no S3 credentials", CREDENTIALS_HINT);
  if (name === "QuotaExceeded" || status === 507) return fail("NO_SPACE", said);
  // The SDK has set its clock by this answer, so the next attempt is signed rightly.
  if (name === "RequestTimeTooSkewed") return fail("UNAVAILABLE", said, "Check this machine's clock.");
  if (name === "InvalidObjectState") return fail("DENIED", said, "Restore the object from its archive storage class.");
  if (status === 401 || status === 403 || TOKEN_NAMES.has(name)) return fail("DENIED", said, CREDENTIALS_HINT);
  if (status === 416) return fail("CORRUPT", "the object is shorter than it should be");
  if (UNKNOWN_AUTHORITY.test(errnoOf(error) ?? "")) {
    return fail("IO", said, "If the server has a certificate authority of its own, name its file in AWS_CA_BUNDLE.");
  }
  const passingStatus = PASSING_STATUSES.has(status) || (status >= 500 && status !== 501);
  const passing = passingStatus || PASSING_NAMES.has(name) || PASSING_ERRNOS.test(errnoOf(error) ?? "");
  return fail(passing ? "UNAVAILABLE" : "IO", said);
}
