// Flags that mean the same in every command that has them.

export const OUTPUT_FLAG = {
  output: { type: "string", choices: ["human", "json"], default: "human", describe: "How to print the result" },
} as const;

export const QUIET_FLAG = {
  quiet: { alias: "q", type: "boolean", describe: "Print only errors" },
} as const;

/** For long work. A terminal gets a progress bar even without the flag. */
export const PROGRESS_FLAGS = {
  ...QUIET_FLAG,
  progress: { alias: "p", type: "boolean", describe: "Show progress, even when not on a terminal" },
} as const;

export const CONFINE_FLAG = {
  confine: { type: "string", describe: "Refuse backing files, data files and extents outside this folder" },
  "follow-urls": { type: "boolean", describe: "Follow names in an image that lead to a server" },
} as const;

/** For a command that opens an image. */
export const IMAGE_FLAGS = {
  format: { alias: "f", type: "string", describe: "qcow2, raw, vmdk, vhdx, vpc or vdi (default: probe)" },
  "image-opts": { type: "boolean", describe: "An image is given as QEMU's options: driver=qcow2,file.filename=PATH" },
  ...CONFINE_FLAG,
} as const;

/** For a command whose source may be a download. */
export const DOWNLOAD_FLAGS = {
  sha256: { type: "string", value: "HEX", describe: "Refuse the source unless it has this SHA-256" },
  "unpack-limit": { type: "string", describe: "Most that a packed source may unpack to, such as 2T" },
} as const;

export const FORCE_SHARE_FLAG = {
  "force-share": { alias: "U", type: "boolean", describe: "Read an image that another process is writing" },
} as const;

export const CONTROL_FLAG = {
  control: { type: "string", describe: "Control socket of the server that has the image (default: find it)" },
} as const;

export const SPEED_FLAG = {
  speed: { alias: ["r", "rate-limit"], type: "string", describe: "Most bytes to copy in a second, such as 50M" },
} as const;

export const KEY_FLAG = {
  "key-file": { type: "string", describe: "File with the repository's key (default: $SVD_KEY_FILE, or $SVD_KEY)" },
} as const;

export const MEMORY_FLAGS = {
  regions: {
    type: "string",
    value: "FILE",
    describe: "File from svd-regions, which tells what each page of memory is for",
  },
  salt: { type: "string", describe: "Share memory only with images of the same salt" },
} as const;
