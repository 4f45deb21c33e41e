// The one object that is readable without the key: the format's version, and the master key, locked.
import { createHash, randomBytes, scrypt } from "node:crypto";
import { SvdError } from "../format/error.js";
import { MiB } from "../format/units.js";
import { checkFormatVersion } from "./damage.js";
import { KEY_SIZE, Keyring } from "./keyring.js";

/** Nothing can be read without the config, so it is stored twice. */
export const CONFIG_KEYS = ["config", "config.spare"] as const;

const FORMAT = "svd repository";
const VERSION = 1;
/** More passes rather than more memory: these 32 MiB count in the peak of every job. */
const SCRYPT_COST = { N: 2 ** 15, r: 8, p: 3 };
const MAX_SCRYPT_MEMORY = 1024 * MiB;
const MAX_SCRYPT_PASSES = 16;

interface Lock {
  scrypt: typeof SCRYPT_COST;
  salt: string;
  masterKey: string;
  /** How often the key has been changed, so that a mirror can tell the later lock. */
  serial?: number;
}

export interface Config {
  format: typeof FORMAT;
  version: number;
  /** Random hex. Copies of a repository share it. */
  id: string;
  encryption: Lock | null;
}

const digest = (text: string): string => createHash("sha256").update(text).digest("hex");

/** A line of JSON, then a line with its SHA-256, which tells a damaged config from a wrong key. */
export function encodeConfig(config: Config): Buffer {
  const line = JSON.stringify(config);
  return Buffer.from(`${line}\n${digest(line)}\n`);
}

export function decodeConfig(stored: Buffer): Config {
  const line = stored.toString().split("\n", 1)[0];
  if (!stored.equals(Buffer.from(`${line}\n${digest(line)}\n`)) || !line.startsWith(`{"format":"${FORMAT}",`)) {
    throw new SvdError("CORRUPT", "damaged, or not the config of an svd repository");
  }
  const config: Config = JSON.parse(line);
  checkFormatVersion("repository", config.version, VERSION);
  return config;
}

async function stretch(key: Buffer | string, salt: string, { N, r, p }: Lock["scrypt"]): Promise<Keyring> {
  if (!(128 * N * r <= MAX_SCRYPT_MEMORY && p <= MAX_SCRYPT_PASSES)) {
    throw new SvdError("LIMIT", "the config asks for too costly a key derivation");
  }
  const options = { N, r, p, maxmem: 2 * MAX_SCRYPT_MEMORY };
  return new Promise((resolve, reject) =>
    scrypt(key, Buffer.from(salt, "hex"), KEY_SIZE, options, (error, stretched) =>
      error ? reject(error) : resolve(new Keyring(stretched, true)),
    ),
  );
}

async function lock(id: string, masterKey: Buffer, key: Buffer | string): Promise<Lock> {
  if (key.length === 0) throw new SvdError("INVALID_ARGUMENT", "the key is empty");
  const salt = randomBytes(16).toString("hex");
  const sealed = (await stretch(key, salt, SCRYPT_COST)).seal("master key", id, masterKey);
  return { scrypt: SCRYPT_COST, salt, masterKey: sealed.toString("hex") };
}

/** The same master key under another key. */
export async function relock(config: Config, keyring: Keyring, key: Buffer | string): Promise<Config> {
  const serial = (config.encryption?.serial ?? 0) + 1;
  return { ...config, encryption: { ...(await lock(config.id, keyring.masterKey, key)), serial } };
}

export async function newConfig(key: Buffer | string | undefined): Promise<Config> {
  const id = randomBytes(16).toString("hex");
  const encryption = key === undefined ? null : await lock(id, randomBytes(KEY_SIZE), key);
  return { format: FORMAT, version: VERSION, id, encryption };
}

export async function unlock({ id, encryption }: Config, key: Buffer | string | undefined): Promise<Keyring> {
  if (!encryption) {
    if (key === undefined) return new Keyring(Buffer.from(id, "hex"), false);
    // Or whoever can replace the config could have the next backup stored in the clear.
    throw new SvdError("WRONG_KEY", "a key was given, but the repository is not encrypted", {
      hint: "Leave out --key-file, and unset SVD_KEY and SVD_KEY_FILE.",
    });
  }
  const hint = "Give its key through --key-file, SVD_KEY_FILE or SVD_KEY.";
  if (key === undefined) throw new SvdError("WRONG_KEY", "the repository is encrypted, and no key was given", { hint });
  const outer = await stretch(key, encryption.salt, encryption.scrypt);
  try {
    return new Keyring(outer.unseal("master key", id, Buffer.from(encryption.masterKey, "hex")), true);
  } catch {
    throw new SvdError("WRONG_KEY", "wrong key for this repository", { hint });
  }
}
