// Every key comes from one master key, by purpose. docs/backup-format.md states the constructions.
import { createCipheriv, createDecipheriv, createHash, hkdfSync, randomBytes } from "node:crypto";
import { SvdError } from "../format/error.js";

export const KEY_SIZE = 32;
const NONCE_SIZE = 12;
const TAG_SIZE = 16;

function checksum(purpose: string, context: string, content: Buffer[]): Buffer {
  const sum = createHash("sha256").update(`${purpose}\0${context}\0`);
  for (const piece of content) sum.update(piece);
  return sum.digest().subarray(0, TAG_SIZE);
}

/** Seals with AES-256-GCM; in a repository without a key, with a checksum, so that callers treat both alike. */
export class Keyring {
  readonly encrypted: boolean;
  readonly #masterKey: Buffer;
  readonly #keys = new Map<string, Buffer>();

  constructor(masterKey: Buffer, encrypted: boolean) {
    this.#masterKey = masterKey;
    this.encrypted = encrypted;
  }

  /** A getter, so that printing a repository does not show it. */
  get masterKey(): Buffer {
    return this.#masterKey;
  }

  /** 32 bytes that belong to this repository and purpose. Secret only if `encrypted`. */
  deriveKey(purpose: string): Buffer {
    let key = this.#keys.get(purpose);
    if (!key) {
      key = Buffer.from(hkdfSync("sha256", this.masterKey, "", `svd ${purpose}`, KEY_SIZE));
      this.#keys.set(purpose, key);
    }
    return key;
  }

  /** `context`, usually the object's key, is authenticated but not stored: the result opens nowhere else. */
  seal(purpose: string, context: string, content: Buffer): Buffer {
    return Buffer.concat(this.sealPieces(purpose, context, [content]));
  }

  /** As `seal`, from pieces to pieces, which may be among those given. */
  sealPieces(purpose: string, context: string, content: Buffer[]): Buffer[] {
    if (!this.encrypted) return [...content, checksum(purpose, context, content)];
    const nonce = randomBytes(NONCE_SIZE);
    const cipher = createCipheriv("aes-256-gcm", this.deriveKey(purpose), nonce).setAAD(Buffer.from(context));
    return [nonce, ...content.map((piece) => cipher.update(piece)), cipher.final(), cipher.getAuthTag()];
  }

  /** Anything but what `seal` made of the same purpose and context is CORRUPT. */
  unseal(purpose: string, context: string, sealed: Buffer): Buffer {
    const content = this.#open(purpose, context, sealed);
    if (content) return content;
    throw new SvdError("CORRUPT", `damaged (${this.encrypted ? "it fails authentication" : "wrong checksum"})`);
  }

  #open(purpose: string, context: string, sealed: Buffer): Buffer | undefined {
    const start = this.encrypted ? NONCE_SIZE : 0;
    if (sealed.length < start + TAG_SIZE) return undefined;
    const [body, tag] = [sealed.subarray(start, -TAG_SIZE), sealed.subarray(-TAG_SIZE)];
    if (!this.encrypted) return tag.equals(checksum(purpose, context, [body])) ? body : undefined;
    const decipher = createDecipheriv("aes-256-gcm", this.deriveKey(purpose), sealed.subarray(0, start));
    const content = decipher.setAAD(Buffer.from(context)).setAuthTag(tag).update(body);
    try {
      decipher.final();
      return content;
    } catch {
      return undefined;
    }
  }
}
