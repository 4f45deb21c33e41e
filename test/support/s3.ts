// An S3 server on loopback. It does not need vitest, so benchmarks use it too.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const BUCKET = "bucket";
const SERVER = `
  const S3rver = require("s3rver");
  const configureBuckets = [{ name: "${BUCKET}" }];
  new S3rver({ address: "127.0.0.1", port: 0, silent: true, directory: process.argv[1], configureBuckets })
    .run()
    .then(({ port }) => console.log(String(port)));
  process.stdin.on("end", () => process.exit()).resume();
`;

/** Settings that keep the SDK away from the user's accounts, and from instance metadata. */
const S3_ENVIRONMENT = {
  AWS_ACCESS_KEY_ID: "S3RVER",
  AWS_SECRET_ACCESS_KEY: "S3RVER",
  AWS_REGION: "us-east-1",
  AWS_EC2_METADATA_DISABLED: "true",
  AWS_CONFIG_FILE: "/dev/null",
  AWS_SHARED_CREDENTIALS_FILE: "/dev/null",
};

export interface S3Server {
  endpoint: string;
  /** For `openStore` or the CLI. Pass another endpoint to go through a proxy. */
  location(prefix: string, endpoint?: string): string;
  stop(): Promise<void>;
}

/** Starts the server, and puts its credentials in `process.env`, for this process and its children. */
export async function startS3(): Promise<S3Server> {
  for (const name of Object.keys(process.env)) if (name.startsWith("AWS_")) delete process.env[name];
  Object.assign(process.env, S3_ENVIRONMENT);
  const folder = mkdtempSync(join(tmpdir(), "svd-s3-"));
  // s3rver makes the tokens of paged listings with DES.
  const child = spawn(process.execPath, ["--openssl-legacy-provider", "--no-deprecation", "-e", SERVER, folder], {
    cwd: fileURLToPath(new URL(".", import.meta.url)),
    stdio: ["pipe", "pipe", "inherit"],
  });
  const exited = once(child, "exit");
  const failed = exited.then(() => Promise.reject(new Error("the S3 server did not start")));
  const [port] = await Promise.race([once(child.stdout, "data"), failed]);
  const ownEndpoint = `http://127.0.0.1:${Number.parseInt(String(port), 10)}`;
  return {
    endpoint: ownEndpoint,
    location: (prefix, endpoint = ownEndpoint) => `s3://${BUCKET}/${prefix}?endpoint=${endpoint}`,
    async stop() {
      child.kill("SIGKILL");
      await exited;
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
