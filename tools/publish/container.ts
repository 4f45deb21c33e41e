// Finds the layers of one image in an OCI layout or in what `docker save` writes.
import { createHash } from "node:crypto";
import { SvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";
import type { Bundle } from "./bundle.js";
import { ByteReader, type Bytes, decompress } from "./byte-stream.js";

const LARGEST_JSON = 16 * MiB;
const MOST_LAYERS = 1024;
const MOST_MANIFESTS = 4096;
const ARCHITECTURES: Record<string, string> = { x64: "amd64", ia32: "386", ppc64: "ppc64le" };

export interface ImageChoice {
  /** A tag, where there are several images. */
  tag?: string;
  /** `OS/ARCHITECTURE[/VARIANT]`, where there are several. By default, Linux on this host's architecture. */
  platform?: string;
}

/** @internal */
export interface Layer {
  name: string;
  /** The tar archive, unpacked. It fails at its end if it is not what the image says. */
  open(): Promise<Bytes>;
}

interface Candidate {
  tags: string[];
  platform: string;
  layers: { name: string; digest: string }[];
}

type Json = Record<string, unknown>;

function invalid(what: string): SvdError {
  return new SvdError("CORRUPT", `not a valid container image: ${what}`);
}

function asObject(value: unknown): Json {
  return typeof value === "object" && value !== null ? (value as Json) : {};
}

function asList(value: unknown, what: string): unknown[] {
  if (Array.isArray(value)) return value;
  throw invalid(`${what} is not a list`);
}

function asDigest(value: unknown): string {
  if (typeof value === "string" && /^(sha256:[\da-f]{64}|sha512:[\da-f]{128})$/.test(value)) return value;
  throw invalid("a digest is neither SHA-256 nor SHA-512");
}

const blobName = (digest: string): string => `blobs/${digest.replace(":", "/")}`;

async function* verified(bytes: Bytes, digest: string, name: string): Bytes {
  const [algorithm, expected] = digest.split(":");
  const hash = createHash(algorithm);
  for await (const piece of bytes) {
    hash.update(piece);
    yield piece;
  }
  if (hash.digest("hex") !== expected) throw new SvdError("CORRUPT", `${name} does not match its digest`);
}

async function readJson(bundle: Bundle, name: string, digest?: string): Promise<unknown> {
  const bytes = await bundle(name);
  if (!bytes) return undefined;
  const reader = new ByteReader(digest ? verified(bytes, digest, name) : bytes);
  const content = await reader.read(LARGEST_JSON + 1).finally(() => reader.close());
  if (content.length > LARGEST_JSON) throw new SvdError("LIMIT", `${name} is larger than 16 MiB`);
  try {
    return JSON.parse(new TextDecoder().decode(content));
  } catch {
    throw invalid(`${name} is not JSON`);
  }
}

function candidate(tags: unknown[], config: unknown, layerNames: string[]): Candidate {
  const { os = "linux", architecture, variant, rootfs } = asObject(config);
  const digests = asList(asObject(rootfs).diff_ids, "the config's rootfs.diff_ids").map(asDigest);
  if (digests.length !== layerNames.length) throw invalid("the config and the manifest list different layers");
  if (digests.length > MOST_LAYERS) throw new SvdError("LIMIT", `the image has more than ${MOST_LAYERS} layers`);
  return {
    tags: [...new Set(tags.filter((tag) => typeof tag === "string"))],
    platform: [os, architecture, variant].filter((part) => typeof part === "string" && part !== "").join("/"),
    layers: layerNames.map((name, at) => ({ name, digest: digests[at] })),
  };
}

async function ociCandidates(bundle: Bundle, index: unknown): Promise<Candidate[]> {
  const found = new Map<string, Candidate>();
  const queue = asList(asObject(index).manifests, "manifests").map((entry) => ({ entry, tags: [] as unknown[] }));
  for (const { entry, tags: inherited } of queue) {
    if (queue.length > MOST_MANIFESTS) throw new SvdError("LIMIT", `there are over ${MOST_MANIFESTS} manifests`);
    const annotations = asObject(asObject(entry).annotations);
    const own = [annotations["io.containerd.image.name"], annotations["org.opencontainers.image.ref.name"]];
    const tags = [...inherited, ...own];
    const digest = asDigest(asObject(entry).digest);
    // An index may name platforms that were not saved.
    const { manifests, config, layers } = asObject(await readJson(bundle, blobName(digest), digest));
    if (manifests) for (const inner of asList(manifests, "manifests")) queue.push({ entry: inner, tags });
    // Signatures and attestations are manifests too.
    if (!config || annotations["vnd.docker.reference.type"] !== undefined) continue;
    if (!/image\.(config\.)?v1\+json$/.test(String(asObject(config).mediaType))) continue;
    const configDigest = asDigest(asObject(config).digest);
    const content = await readJson(bundle, blobName(configDigest), configDigest);
    if (content === undefined) throw invalid(`${blobName(configDigest)} is missing`);
    const layerNames = asList(layers ?? [], "layers").map((layer) => blobName(asDigest(asObject(layer).digest)));
    // Often only the index states the variant.
    const described = { ...asObject(content), ...asObject(asObject(entry).platform) };
    found.set(digest, candidate([...(found.get(digest)?.tags ?? []), ...tags], described, layerNames));
  }
  return [...found.values()];
}

async function dockerCandidates(bundle: Bundle, manifest: unknown): Promise<Candidate[]> {
  const images = asList(manifest, "manifest.json").map(asObject);
  if (images.length > MOST_MANIFESTS) throw new SvdError("LIMIT", `there are over ${MOST_MANIFESTS} images`);
  const found: Candidate[] = [];
  for (const { Config, RepoTags, Layers } of images) {
    const config = await readJson(bundle, String(Config));
    if (config === undefined) throw invalid(`the config ${Config} is missing`);
    found.push(candidate(asList(RepoTags ?? [], "RepoTags"), config, asList(Layers ?? [], "Layers").map(String)));
  }
  return found;
}

/** The variant that an architecture has when none is stated. */
const withoutBaseline = (platform: string): string => platform.replace(/(?<=\/amd64)\/v1$|(?<=\/arm64)\/v8$/, "");

/** One image may be listed several times: under several tags, or with its layers compressed in several ways. */
function areAlike(images: Candidate[]): boolean {
  return new Set(images.map(({ layers }) => layers.map(({ digest }) => digest).join())).size === 1;
}

function choose(all: Candidate[], { tag, platform }: ImageChoice): Candidate {
  const hasTag = (image: Candidate): boolean =>
    image.tags.some((own) => [tag, `${tag}:latest`].some((wanted) => own === wanted || own.endsWith(`/${wanted}`)));
  const tagged = tag === undefined ? all : all.filter(hasTag);
  const wanted = platform ?? `linux/${ARCHITECTURES[process.arch] ?? process.arch}`;
  const exact = tagged.filter((image) => withoutBaseline(image.platform) === withoutBaseline(wanted));
  const fitting = exact.length > 0 ? exact : tagged.filter((image) => image.platform.startsWith(`${wanted}/`));
  const matches = platform === undefined && areAlike(tagged) ? tagged : fitting;
  if (areAlike(matches)) return matches[0];
  if (all.length === 0) throw invalid("it holds no image");
  const choices = all.slice(0, 20).map((image) => `${image.tags[0] ?? "(no tag)"} for ${image.platform}`);
  throw new SvdError("INVALID_ARGUMENT", matches.length > 1 ? "holds several images" : "holds no such image", {
    hint: `Choose with --tag and --platform: ${choices.join(", ")}.`,
  });
}

/** Base first. @internal */
export async function findLayers(bundle: Bundle, choice: ImageChoice): Promise<Layer[]> {
  const index = await readJson(bundle, "index.json");
  const manifest = index === undefined ? await readJson(bundle, "manifest.json") : undefined;
  if (index === undefined && manifest === undefined) {
    throw new SvdError("INVALID_ARGUMENT", "not a container image: it has neither index.json nor manifest.json", {
      hint: "Give an OCI layout, the output of docker save (not docker export), or an uncompressed disk image.",
    });
  }
  const all = index === undefined ? await dockerCandidates(bundle, manifest) : await ociCandidates(bundle, index);
  return choose(all, choice).layers.map(({ name, digest }) => ({
    name,
    async open() {
      const bytes = await bundle(name);
      if (!bytes) throw invalid("the layer is missing");
      return verified(decompress(bytes), digest, "its content");
    },
  }));
}
