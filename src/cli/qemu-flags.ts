// Flags that only tune QEMU's own I/O. They are accepted, so that scripts written for qemu-img run unchanged.

const CACHE_MODES = ["none", "off", "writeback", "writethrough", "directsync", "unsafe"] as const;

/** `-t`, for a command that writes. */
export const CACHE_FLAG = {
  cache: { alias: "t", type: "string", choices: CACHE_MODES, describe: "Accepted for qemu-img's sake; no effect" },
} as const;

/** `-T`, for a command that reads. */
export const SOURCE_CACHE_FLAG = {
  "source-cache": { ...CACHE_FLAG.cache, alias: "T" },
} as const;
