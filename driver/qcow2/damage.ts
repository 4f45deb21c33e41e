import { SvdError } from "../../format/error.js";

export function damagedImage(file: string, reason: string): SvdError {
  return new SvdError("CORRUPT", `the image is damaged: ${reason}`, { file, hint: "svd check tells more." });
}
