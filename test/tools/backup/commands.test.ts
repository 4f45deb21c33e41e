import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { KiB, MiB } from "../../../format/units.js";
import { openRepository, openVersion, verifyRepository } from "../../../src/repository.js";
import { chunks } from "../../support/backups.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { attemptSvd, run, serve, start, startSvd, svd } from "../../support/process.js";
import { qemu } from "../../support/qemu.js";
import { startS3 } from "../../support/s3.js";
import { scratch } from "../../support/scratch.js";

const json = async (args, options) => JSON.parse(await svd([...args, "--output", "json"], options));
const filesIn = (folder) => (existsSync(folder) ? readdirSync(folder, { recursive: true }) : []);

async function expectRefusal(args, message, options) {
  const { code, stderr } = await attemptSvd(args, options);
  expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
  expect(stderr).not.toContain("    at ");
}

test("a running disk is backed up to S3 under a key, night after night, and QEMU reads what is restored", async () => {
  const [at, s3] = [scratch(), await startS3()];
  onTestFinished(() => s3.stop());
  writeFileSync(at("key"), "a passphrase\n");
  const [repo, here] = [
    "s3://bucket/vms",
    { cwd: at(), env: { ...process.env, AWS_ENDPOINT_URL: s3.endpoint, SVD_KEY_FILE: "key" } },
  ];
  await svd(["repo", "init", repo], here);
  await qemu.create(at("vm.qcow2"), { size: "8M" });
  const { uri } = await serve(["--socket", at("nbd"), "--control", at("ctl"), "vm.qcow2"], here);
  const nights = [];
  for (const write of ["write -P 1 0 5M", "write -P 2 1M 4k"]) {
    await run("qemu-io", ["-f", "raw", "-c", write, uri]);
    nights.push(await json(["backup", "--control", "ctl", "--name", "vm", "vm.qcow2", repo], here));
  }
  expect(nights.map(({ readBytes }) => readBytes)).toEqual([5 * MiB, 64 * KiB]);
  expect(nights[1].frozen).toBe(nights[0].top);

  await svd(["restore", repo, `vm@${nights[0].id}`, "first.raw"], here);
  await svd(["restore", repo, "vm", "latest.qcow2"], here);
  expectSameBytes(readFileSync(at("first.raw")), Buffer.concat([Buffer.alloc(5 * MiB, 1)], 8 * MiB));
  await qemu.check(at("latest.qcow2"));
  await qemu.img("compare", "-f", "qcow2", at("latest.qcow2"), uri);
  await expectRefusal(["repo", "list", "--key-file", "first.raw", repo], "too large for a key", here);
  writeFileSync(at("key"), "another");
  await expectRefusal(["restore", repo, "vm", "never.raw"], "s3://bucket/vms: wrong key", here);
});

test("the repo commands handle backups and published images alike", async () => {
  const at = scratch();
  const [repo, content] = [at("repo"), noise(1 * MiB)];
  writeFileSync(at("disk"), content);
  await svd(["repo", "init", repo]);
  for (const name of ["a", "a", "b"]) await svd(["backup", "--name", name, at("disk"), repo]);
  await svd(["publish", "--name", "golden", at("disk"), repo]);
  expect(await svd(["repo", "list", repo])).toMatch(/^VERSION.*\n(a@\S+ +backup.*1 MiB.*\n){2}b@.*\ngolden@\S+ +image/);
  expect(await json(["repo", "optimize", repo])).toMatchObject({ sharedBytes: 1 * MiB });
  await svd(["restore", "-O", "raw", repo, "golden", at("golden")]);
  expectSameBytes(readFileSync(at("golden")), content);
  await expectRefusal(["restore", repo, "a", at("golden")], "already exists");
  expect((await attemptSvd(["restore", repo, "a", scratch()("a.vmdk")])).stderr).toContain(
    "a qcow2 image, in spite of",
  );

  await expectRefusal(["repo", "forget", repo, "a"], "not clear which versions");
  await expectRefusal(["repo", "forget", repo, "a", "--keep-last", "0"], "keep nothing");
  const plan = await json(["repo", "forget", repo, "a", "--keep-daily", "0", "--keep-last", "1", "--dry-run"]);
  expect([plan.forgotten.length, plan.kept.length]).toEqual([1, 1]);
  expect(await json(["repo", "forget", repo, "a", "--keep-last", "1"])).toEqual(plan);
  await svd(["repo", "forget", repo, "golden", "--all"]);
  expect((await json(["repo", "gc", "--grace", "0", repo])).freedBytes).toBeGreaterThan(1 * MiB);
  expect(await json(["repo", "stats", repo])).toMatchObject({
    disks: [{ versions: 1 }, { versions: 1 }],
    images: { versions: 0 },
  });

  const verdicts = [];
  for (const copy of ["a", "b"]) {
    const folder = at("repo/popular", copy, "containers");
    const file = `${folder}/${filesIn(folder)[0]}`;
    writeFileSync(file, readFileSync(file).fill(0, 500_000, 500_010));
    const { code, stdout } = await attemptSvd(["repo", "verify", repo]);
    verdicts.push([code, ...new Set(stdout.match(/harms \w+/g))]);
  }
  expect(verdicts).toEqual([
    [3, "harms no"],
    [2, "harms a", "harms b"],
  ]);
  await expectRefusal(["restore", "--force", repo, "a", at("golden")], "damaged");
  expectSameBytes(readFileSync(at("golden")), content);
  expect(readdirSync(at()).sort()).toEqual(["disk", "golden", "repo"]);
});

test("the lock of a backup that was killed holds up nothing on its own host", async () => {
  const at = scratch();
  await svd(["repo", "init", at("repo")]);
  // A disk that never answers keeps the job running for as long as the test likes.
  start("nbdkit", ["-f", "-U", at("nbd"), "-P", at("pid"), "--filter=delay", "pattern", "1M", "delay-read=600"]);
  while (!existsSync(at("pid"))) await sleep(20);
  const job = startSvd(["backup", "-f", "raw", "--name", "vm", `nbd+unix:///?socket=${at("nbd")}`, at("repo")]);
  while (filesIn(at("repo/locks")).length === 0 && job.child.exitCode === null) await sleep(20);
  expect(await job.stop("SIGKILL")).toMatchObject({ signal: "SIGKILL" });
  await svd(["repo", "gc", at("repo")]);
  expect(filesIn(at("repo/locks"))).toEqual([]);
});

test.each([
  ["plain", undefined],
  ["encrypted", "fixture"],
])("a %s repository of format 1 opens", async (kind, key) => {
  const copy = scratch()("repo");
  cpSync(fileURLToPath(new URL(`../../fixtures/backups-v1-${kind}`, import.meta.url)), copy, { recursive: true });
  const repository = await openRepository(copy, { key });
  const expected = { a: Buffer.concat([chunks(0, 1), Buffer.alloc(4096), noise(512, 2)]), b: chunks(0, 3) };
  for (const [name, content] of Object.entries(expected)) {
    expectSameBytes(await readDisk(await openVersion(repository, name)), content);
  }
  expect(await verifyRepository(repository)).toMatchObject({ versions: 2, damage: [] });
});
