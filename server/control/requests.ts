// Checks the bodies of control requests. An unknown key is refused: a misspelt `readOnly` must not pass.
import { SvdError } from "../../format/error.js";
import { RULES } from "../../format/retention.js";
import type {
  JobRequest,
  JobType,
  NewExport,
  ResizeRequest,
  RollbackRequest,
  SnapshotRequest,
  SnapshotsRequest,
} from "../../tools/control/api.js";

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

export function parseSnapshots(body: unknown): SnapshotsRequest {
  const request = checked<{ disks: unknown[]; name?: string }>(
    body,
    { disks: DISKS },
    { name: TEXT, guestAgent: PATH },
  );
  const disks = request.disks.map((disk) => checked<SnapshotRequest>(disk, {}, { ...SELECTOR, newTop: PATH }));
  const moved = disks.filter(({ newTop }) => newTop !== undefined).length;
  if (moved === 0 || (moved === disks.length && request.name === undefined)) return { ...request, disks };
  throw new SvdError("INVALID_ARGUMENT", '"newTop" is for every disk or for none, and cannot go with "name"');
}

export function parseResize(body: unknown): ResizeRequest {
  return checked(body, { size: ["a whole number", Number.isSafeInteger] }, { ...SELECTOR, relative: FLAG });
}

export function parseRollback(body: unknown): RollbackRequest {
  return checked(body, { image: PATH, name: TEXT });
}

export function parseJob(body: unknown): JobRequest {
  const type = oneOf("stream", "commit", "drop", "prune");
  const common = { ...SELECTOR, speed: COUNT };
  switch ((body as { type?: JobType } | null)?.type) {
    case "drop":
      return checked(body, { type, layer: TEXT }, { ...common, delete: FLAG });
    case "prune": {
      const rules = Object.fromEntries(RULES.map((rule) => [rule, COUNT]));
      return checked(body, { type }, { ...common, ...rules, names: TEXTS, keepNamed: FLAG, dryRun: FLAG });
    }
    case "commit":
      return checked(body, { type }, { ...common, base: TEXT, top: TEXT });
    default:
      return checked(body, { type }, { ...common, base: TEXT });
  }
}
