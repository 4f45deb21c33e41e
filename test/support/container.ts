// Container images made from lists of entries, and ext4 images read back with debugfs.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";

const TYPES = { file: "0", hardlink: "1", symlink: "2", character: "3", block: "4", directory: "5", fifo: "6" };

export interface Entry {
  path: string;
  kind?: keyof typeof TYPES;
  content?: string | Buffer;
  link?: string;
  mode?: number;
  uid?: number;
  gid?: number;
  mtime?: number;
  device?: [number, number];
  xattrs?: Record<string, Buffer>;
}

function member(type: string, body: Buffer, { mode = 0o644, device = [0, 0] }: Partial<Entry> = {}): Buffer {
  const header = Buffer.alloc(512);
  const octal = (value: number, at: number, length: number) =>
    header.write(value.toString(8).padStart(length, "0"), at);
  header.write("x");
  octal(mode, 100, 7);
  octal(body.length, 124, 11);
  header.write(`        ${type}`, 148);
  header.write("ustar\x0000", 257);
  octal(device[0], 329, 7);
  octal(device[1], 337, 7);
  const checksum = header.reduce((sum, byte) => sum + byte, 0);
  octal(checksum, 148, 7);
  return Buffer.concat([header, body, Buffer.alloc(-body.length & 511)]);
}

function paxRecord([key, value]: [string, unknown]): Buffer {
  const rest = Buffer.concat(
    [` ${key}=`, Buffer.isBuffer(value) ? value : String(value), "\n"].map((part) => Buffer.from(part)),
  );
  const length = rest.length + String(rest.length + String(rest.length).length).length;
  return Buffer.concat([Buffer.from(String(length)), rest]);
}

/** A pax archive, with names exactly as given. */
export function tar(entries: Entry[]): Buffer {
  const members = entries.flatMap((entry) => {
    const { path, kind = "file", content = "", link = "", uid = 0, gid = 0, mtime = 1, xattrs = {} } = entry;
    const attributes = Object.entries(xattrs).map(([name, value]): [string, Buffer] => [`SCHILY.xattr.${name}`, value]);
    const records = [...Object.entries({ path, linkpath: link, uid, gid, mtime }), ...attributes].map(paxRecord);
    return [member("x", Buffer.concat(records)), member(TYPES[kind], Buffer.from(content), entry)];
  });
  return Buffer.concat([...members, Buffer.alloc(1024)]);
}

export const digestOf = (content: Buffer): string => `sha256:${createHash("sha256").update(content).digest("hex")}`;

function configOf(layers: Buffer[], architecture = "amd64"): string {
  return JSON.stringify({ os: "linux", architecture, rootfs: { type: "layers", diff_ids: layers.map(digestOf) } });
}

interface Image {
  layers: Buffer[];
  tag?: string;
  architecture?: string;
  /** Stated in the index only. */
  variant?: string;
}

export function writeOciLayout(folder: string, images: Image[], compress = (layer: Buffer): Buffer => layer): string {
  mkdirSync(join(folder, "blobs/sha256"), { recursive: true });
  const blob = (kind: string, content: Buffer) => {
    const digest = digestOf(content);
    writeFileSync(join(folder, "blobs", digest.replace(":", "/")), content);
    return { mediaType: `application/vnd.oci.image.${kind}`, digest, size: content.length };
  };
  const manifests = images.map(({ layers, tag, architecture, variant }) => {
    const config = blob("config.v1+json", Buffer.from(configOf(layers, architecture)));
    const manifest = { schemaVersion: 2, config, layers: layers.map((layer) => blob("layer.v1.tar", compress(layer))) };
    const annotations = { "org.opencontainers.image.ref.name": tag };
    return {
      ...blob("manifest.v1+json", Buffer.from(JSON.stringify({ ...manifest, annotations }))),
      annotations,
      platform: { variant },
    };
  });
  writeFileSync(join(folder, "oci-layout"), JSON.stringify({ imageLayoutVersion: "1.0.0" }));
  writeFileSync(join(folder, "index.json"), JSON.stringify({ schemaVersion: 2, manifests }));
  return folder;
}

/** As `docker save` wrote it before it took up the OCI layout. */
export function dockerArchive(layers: Buffer[]): Buffer {
  const Layers = layers.map((_, at) => `${at}/layer.tar`);
  return tar([
    ...layers.map((content, at): Entry => {
      const first = layers.findIndex((layer) => layer.equals(content));
      return first < at
        ? { path: Layers[at], kind: "symlink", link: `../${Layers[first]}` }
        : { path: Layers[at], content };
    }),
    { path: "config.json", content: configOf(layers) },
    { path: "manifest.json", content: JSON.stringify([{ Config: "config.json", RepoTags: ["app:latest"], Layers }]) },
  ]);
}

export function debugfs(image: string, command: string): string {
  return execFileSync("/sbin/debugfs", ["-R", command, image], { encoding: "utf8", stdio: "pipe" });
}
