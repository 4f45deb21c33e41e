// Checks the bodies of control requests. An unknown key is refused: a misspelt `readOnly` must not pass.
import { SvdError } from "../../format/error.js";
import type { JobRequest, JobType, NewExport, SnapshotRequest } from "../../tools/control/api.js";

const MAX_SNAPSHOT_DISKS = 256;

type Kind = [description: string, fits: (value: unknown) => boolean];

const isText = (value: unknown): value is string => typeof value === "string" && !value.includes("\0");
const oneOf = (...words: string[]): Kind => [words.join(" or "), (value) => words.includes(value as string)];
const TEXT: Kind = ["a string", isText];
const TEXTS: Kind = ["a list of strings", (value) => Array.isArray(value) && value.every(isText)];
const PATH: Kind = ["an absolute path", (value) => isText(value) && value.startsWith("/")];
const FLAG: Kind = ["true or false", (value) => typeof value === "boolean"];
const COUNT: Kind = ["a whole number, 0 or more", (value) => Number.isSafeInteger(value) && Number(value) >= 0];
const DISKS: Kind = [
  `a list of 1 to ${MAX_SNAPSHOT_DISKS} disks`,
  (value) => Array.isArray(value) && value.length > 0 && value.length <= MAX_SNAPSHOT_DISKS,
];
const SELECTOR = { export: TEXT, image: PATH };

function checked<T>(body: unknown, required: Record<string, Kind>, optional: Record<string, Kind> = {}): T {
  const refuse = (reason: string): never => {
    throw new SvdError("INVALID_ARGUMENT", reason);
  };
  if (typeof body !== "object" || body === null || Array.isArray(body)) return refuse("expected a JSON object");
  const given = new Map(Object.entries(body).filter(([, value]) => value !== null));
  const kinds = new Map(Object.entries({ ...required, ...optional }));
  for (const [key, [description, fits]] of kinds) {
    if ((given.has(key) || key in required) && !fits(given.get(key))) refuse(`"${key}" must be ${description}`);
  }
  for (const key of given.keys()) if (!kinds.has(key)) refuse(`unknown key "${key}"`);
  return Object.fromEntries(given) as T;
}

export function parseNewExport(body: unknown): NewExport {
  const flags = { readOnly: FLAG, throwaway: FLAG, persistent: FLAG };
  const settings = {
    format: oneOf("qcow2", "raw", "vmdk", "vhdx", "vpc", "vdi"),
    description: TEXT,
    bitmaps: TEXTS,
    vhostUserPath: PATH,
    serial: TEXT,
    ...flags,
  };
  return checked(body, { name: TEXT, image: PATH }, settings);
}

export function parseSnapshots(body: unknown): SnapshotRequest[] {
  const { disks } = checked<{ disks: unknown[] }>(body, { disks: DISKS });
  return disks.map((disk) => checked(disk, { newTop: PATH }, SELECTOR));
}

export function parseJob(body: unknown): JobRequest {
  const type = oneOf("stream", "commit", "drop");
  const common = { ...SELECTOR, speed: COUNT };
  switch ((body as { type?: JobType } | null)?.type) {
    case "drop":
      return checked(body, { type, layer: TEXT }, { ...common, delete: FLAG });
    case "commit":
      return checked(body, { type }, { ...common, base: TEXT, top: TEXT });
    default:
      return checked(body, { type }, { ...common, base: TEXT });
  }
}
