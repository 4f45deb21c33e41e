import { createHash } from "node:crypto";
import { setMaxListeners } from "node:events";
import { readFile } from "node:fs/promises";
import type { Readable } from "node:stream";
import { type CompletedPart, S3 } from "@aws-sdk/client-s3";
import { inParallel, throwIfCancelled } from "../../driver/job.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { decodeText } from "../../format/text.js";
import { MiB } from "../../format/units.js";
import { fromS3Error } from "./s3-errors.js";
import { checkKey, type GetOptions, isKey, objectName, type Store, type StoredObject, tooShort } from "./store.js";

/** S3 wants at least 5 MiB in every part but the last. */
const PART_SIZE = 8 * MiB;
const MULTIPART_ABOVE = 2 * PART_SIZE;
const PARTS_AT_ONCE = 4;
const CONNECT_TIMEOUT_MS = 10_000;
const SILENCE_TIMEOUT_MS = 30_000;
/** Without a logger, the SDK writes its warnings to the console. */
const SILENT = { debug() {}, info() {}, warn() {}, error() {} };

interface Address {
  bucket: string;
  /** Empty, or ends in a slash. */
  prefix: string;
  endpoint?: string;
  region?: string;
  /** Whether the bucket is named in the path or, for `virtual`, in the host name. */
  addressing?: string;
}

function parseAddress(location: string): Address {
  const refuse = (reason: string): never => {
    throw new SvdError("INVALID_ARGUMENT", reason, {
      file: location,
      hint: "The form is s3://BUCKET[/PREFIX][?endpoint=URL][&region=NAME][&addressing=path|virtual].",
    });
  };
  const [, path, query] = /^s3:\/\/([^?]*)\??(.*)$/is.exec(location) ?? refuse("not an S3 address");
  const [bucket, ...folders] = path.split("/");
  if (!/^[\w.-]+$/.test(bucket)) refuse("no valid bucket name");
  if (folders.some((folder) => folder === "." || folder === "..")) refuse("a prefix cannot hold '.' or '..'");
  const { endpoint, region, addressing, ...others } = Object.fromEntries(new URLSearchParams(query));
  for (const name of Object.keys(others)) refuse(`unknown setting '${name}'`);
  if (endpoint !== undefined && !(/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint))) {
    refuse("the endpoint must be an http:// or https:// URL");
  }
  if (addressing !== undefined && !/^(path|virtual)$/.test(addressing)) refuse("addressing must be path or virtual");
  return { bucket, prefix: folders.map((folder) => folder && `${folder}/`).join(""), endpoint, region, addressing };
}

/** Buckets with Object Lock demand Content-MD5, and every S3 server knows it. */
function checkedBody(data: Buffer): { Body: Buffer; ContentMD5: string } {
  return { Body: data, ContentMD5: createHash("md5").update(data).digest("base64") };
}

/** The SDK takes a 200 for success even if it holds nothing, a proxy's page, or an error that ends in a newline. */
function stated<T>(field: T | undefined, what: string): T {
  if (field === undefined) throw new SvdError("UNAVAILABLE", `the server's answer lacks ${what}`);
  return field;
}

class S3Store implements Store {
  readonly location: string;
  readonly keepsNoData = true;
  readonly #client: S3;
  readonly #address: Address;

  constructor(client: S3, address: Address) {
    this.location = `s3://${address.bucket}/${address.prefix}`.slice(0, -1);
    this.#client = client;
    this.#address = address;
  }

  put(key: string, data: Buffer): Promise<void> {
    return this.#request(key, async (object) => {
      if (data.length > MULTIPART_ABOVE) await this.#putInParts(object, data);
      else stated((await this.#client.putObject({ ...object, ...checkedBody(data) })).ETag, "an ETag");
    });
  }

  get(key: string, { range, signal }: GetOptions = {}): Promise<Buffer> {
    return this.#request(key, async (object) => {
      throwIfCancelled(signal);
      // A job has many requests under way, and Node would take that for a leak.
      if (signal) setMaxListeners(0, signal);
      // HTTP has no empty range.
      const Range = range?.length ? `bytes=${range.offset}-${range.offset + range.length - 1}` : undefined;
      const response = await this.#client.getObject({ ...object, Range }, { abortSignal: signal });
      const data = await readBody(response.Body as Readable).finally(() => throwIfCancelled(signal));
      // It would fail its checksum, and pass for a damaged object.
      if (/^text\/html/i.test(response.ContentType ?? "") && !response.ETag) {
        throw new SvdError("UNAVAILABLE", "the server sent a web page in place of the object");
      }
      if (!range) return data;
      // A server may ignore the range, or widen it. Only its answer says where the bytes belong.
      const isPart = response.ContentRange !== undefined || response.$metadata.httpStatusCode === 206;
      const start = range.offset - (isPart ? Number(/(\d+)-/.exec(response.ContentRange ?? "")?.[1]) : 0);
      if (!(start >= 0)) throw new SvdError("PROTOCOL", "the server sent another range than was asked for");
      const wanted = data.subarray(start, start + range.length);
      if (wanted.length !== range.length) throw tooShort(this, key, range);
      return wanted;
    });
  }

  async *list(prefix: string): AsyncGenerator<StoredObject> {
    const { bucket, prefix: root } = this.#address;
    let token: string | undefined;
    do {
      const page = await this.#client
        .listObjectsV2({ Bucket: bucket, Prefix: root + prefix, ContinuationToken: token })
        .then((answer) => ({ ...answer, IsTruncated: stated(answer.IsTruncated, "a listing") }))
        .catch((error) => Promise.reject(fromS3Error(error, this.location)));
      for (const { Key = "", Size = 0, LastModified = new Date() } of page.Contents ?? []) {
        const key = Key.slice(root.length);
        if (isKey(key)) yield { key, sizeBytes: Size, modified: LastModified };
      }
      // Garbage collection trusts a listing to be whole.
      if (page.IsTruncated && (!page.NextContinuationToken || page.NextContinuationToken === token)) {
        throw new SvdError("PROTOCOL", "the server cut a listing short, with no way to go on", { file: this.location });
      }
      token = page.IsTruncated ? page.NextContinuationToken : undefined;
    } while (token !== undefined);
  }

  delete(key: string): Promise<void> {
    const deleted = this.#request(key, async (object) => void (await this.#client.deleteObject(object)));
    // Unlike Amazon's, some servers report a missing object, as they do when a delete is retried.
    return deleted.catch((error: SvdError) => (error.code === "NOT_FOUND" ? undefined : Promise.reject(error)));
  }

  async close(): Promise<void> {
    this.#client.destroy();
  }

  async #request<T>(key: string, send: (object: { Bucket: string; Key: string }) => Promise<T>): Promise<T> {
    checkKey(key);
    try {
      return await send({ Bucket: this.#address.bucket, Key: this.#address.prefix + key });
    } catch (error) {
      throw fromS3Error(error, objectName(this, key));
    }
  }

  async #putInParts(object: { Bucket: string; Key: string }, data: Buffer): Promise<void> {
    const { UploadId } = await this.#client.createMultipartUpload(object);
    const upload = { ...object, UploadId: stated(UploadId, "an upload ID") };
    const parts: CompletedPart[] = Array.from({ length: Math.ceil(data.length / PART_SIZE) }, () => ({}));
    try {
      await inParallel(parts.keys(), PARTS_AT_ONCE, async (index) => {
        const body = checkedBody(data.subarray(index * PART_SIZE, (index + 1) * PART_SIZE));
        const { ETag } = await this.#client.uploadPart({ ...upload, PartNumber: index + 1, ...body });
        parts[index] = { ETag: stated(ETag, "an ETag"), PartNumber: index + 1 };
      });
      const whole = await this.#client.completeMultipartUpload({ ...upload, MultipartUpload: { Parts: parts } });
      stated(whole.ETag, "an ETag");
    } catch (error) {
      // Parts are billed until their upload is aborted.
      await this.#client.abortMultipartUpload(upload).catch(() => {});
      throw error;
    }
  }
}

/** The SDK's timeouts do not reliably cover a body that stalls after its headers. */
async function readBody(body: Readable): Promise<Buffer> {
  const stall = setTimeout(
    () => body.destroy(new SvdError("UNAVAILABLE", "the server fell silent")),
    SILENCE_TIMEOUT_MS,
  );
  try {
    const pieces: Buffer[] = [];
    for await (const piece of body) {
      pieces.push(piece);
      stall.refresh();
    }
    return Buffer.concat(pieces);
  } finally {
    clearTimeout(stall);
  }
}

/** As for the AWS CLI, these take the place of the usual authorities. */
async function readCaBundle(): Promise<string | undefined> {
  const file = process.env.AWS_CA_BUNDLE;
  if (!file) return undefined;
  const hint = "AWS_CA_BUNDLE must name a file of certificates in PEM form.";
  const text = await readFile(file).then(
    (bytes) => decodeText(bytes, { fatal: false }),
    (error) => {
      // Not NOT_FOUND, which would pass for a missing object.
      throw new SvdError("INVALID_ARGUMENT", toSvdError(error, file).message, { hint });
    },
  );
  const certificates = text.match(/-----BEGIN [A-Z\d ]*CERTIFICATE-----[^-]+-----END [A-Z\d ]*CERTIFICATE-----/g);
  if (!certificates) throw new SvdError("INVALID_ARGUMENT", "holds no certificate", { file, hint });
  return certificates.join("\n").replace(/\s*\n\s*/g, "\n");
}

/** Credentials, and what the address leaves out, come from the usual AWS settings. */
export async function openS3Store(location: string): Promise<Store> {
  const address = parseAddress(location);
  // The SDK would warn about Node 20 on every command.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
  const defaults = new S3({}).config;
  const customEndpoint = address.endpoint ?? (await defaults.serviceConfiguredEndpoint?.()) ?? undefined;
  const isCustom = Boolean(customEndpoint ?? process.env.AWS_ENDPOINT_URL_S3 ?? process.env.AWS_ENDPOINT_URL);
  const client = new S3({
    logger: SILENT,
    endpoint: address.endpoint,
    region: address.region ?? (await defaults.region().catch(() => "us-east-1")),
    followRegionRedirects: true,
    forcePathStyle: address.addressing ? address.addressing === "path" : isCustom,
    // RetryingStore retries, and also covers bodies that break off.
    maxAttempts: 1,
    // Many S3 servers refuse the SDK's newer checksums.
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
    requestHandler: {
      connectionTimeout: CONNECT_TIMEOUT_MS,
      socketTimeout: SILENCE_TIMEOUT_MS,
      httpsAgent: { ca: await readCaBundle() },
      logger: SILENT,
    },
  });
  return new S3Store(client, address);
}
