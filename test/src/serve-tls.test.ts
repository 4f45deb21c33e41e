import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { expectSameBytes, noise } from "../support/bytes.js";
import { makeLayers } from "../support/daemon.js";
import { attempt, run, serve } from "../support/process.js";
import { scratch } from "../support/scratch.js";

/** Credentials in a folder as QEMU lays it out, and the query with which libnbd uses them. */
const CREDENTIALS = {
  async psk(at) {
    writeFileSync(at("keys.psk"), `alice:${noise(32, at()).toString("hex")}\n`);
    return `tls-psk-file=${at("keys.psk")}`;
  },
  async x509(at) {
    const made = ["-keyout", at("key"), "-out", at("ca-cert.pem"), "-subj", "/CN=localhost", "-nodes"];
    const kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-addext", "subjectAltName=IP:127.0.0.1"];
    await run("openssl", ["req", "-x509", ...kind, ...made]);
    for (const role of ["server", "client"]) {
      copyFileSync(at("ca-cert.pem"), at(`${role}-cert.pem`));
      copyFileSync(at("key"), at(`${role}-key.pem`));
    }
    return `tls-certificates=${at()}`;
  },
};

test.for([
  ["psk", "--tls-psk keys.psk"],
  ["psk", "--object tls-creds-psk,id=t,endpoint=server,dir=. --tls-creds t"],
  ["x509", "--tls-certificates ."],
  ["x509", "--object tls-creds-x509,id=t,endpoint=server,dir=. --tls-creds t"],
])("a client without the %s credentials of %s gets no data and no export names", async ([kind, flags]) => {
  const [at, stranger] = [scratch(), scratch()];
  const model = await makeLayers(at, "a");
  const [right, wrong] = await Promise.all([at, stranger].map(CREDENTIALS[kind]));
  // The stranger trusts the server, so it is the server that says no.
  if (kind === "x509") copyFileSync(at("ca-cert.pem"), stranger("ca-cert.pem"));
  const server = await serve(["-p", "0", "-x", "payroll", ...flags.split(" "), "a"], { cwd: at() });
  const uri = server.uri.replace("nbds://", "nbds://alice@");
  expect(await run("nbdinfo", ["--list", `${uri}?${right}`])).toContain('export="payroll"');
  await run("nbdcopy", [`${uri}?${right}`, at("copy")]);
  expectSameBytes(readFileSync(at("copy")), model);

  for (const other of [`${uri}?${wrong}`, server.uri.replace("nbds:", "nbd:")]) {
    expect(await attempt("nbdinfo", ["--list", other])).toMatchObject({
      code: 1,
      stdout: expect.not.stringContaining("payroll"),
    });
    expect(await attempt("nbdcopy", [other, "-"])).toMatchObject({ code: 1, stdout: "" });
  }
});
