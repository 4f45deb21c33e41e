// Plays a program that calls qemu-img and qemu-nbd: once with QEMU's own, and once with links to svd.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, symlinkSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished } from "vitest";
import { attempt, run, SVD, start } from "./process.js";
import { qemu } from "./qemu.js";
import { scratch } from "./scratch.js";

export function makeLinks() {
  const bin = scratch();
  for (const name of ["qemu-img", "qemu-nbd"]) symlinkSync(SVD, bin(name));
  return bin;
}

export async function until(holds) {
  while (!holds()) await sleep(10);
}

export const pick = (object, ...keys) => Object.fromEntries(keys.map((key) => [key, object[key]]));
export const digest = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** Words are split at spaces, and an interpolated value stays one word: line`info ${name}`. */
export function line(texts, ...values) {
  const marked = texts.reduce((all, text, i) => `${all}\0${i - 1}\0${text}`);
  return marked
    .trim()
    .split(/\s+/)
    .map((word) => word.replace(/\0(\d+)\0/g, (_, i) => values[i]));
}

function stage(path) {
  const at = scratch();
  const options = { cwd: at(), env: { ...process.env, PATH: path } };
  const seen = [];
  const note = (what, value) => seen.push([what, JSON.parse(JSON.stringify(value).replaceAll(at(), "."))]);
  const call = ([program, ...args]) => attempt(program, args, options);
  /** It must succeed, and say nothing on stderr. */
  const ok = async (words) => {
    const { code, stdout, stderr } = await call(words);
    expect({ words, code, stderr }).toEqual({ words, code: 0, stderr: "" });
    return stdout;
  };
  return {
    at,
    seen,
    note,
    call,
    ok,
    json: async (words) => JSON.parse(await ok(words)),
    start: ([program, ...args]) => start(program, args, options),
    /** Every record on stdout must be one of progress, rising from 0 to 100. Returns what follows them. */
    async withProgress(words) {
      const records = (await ok(words)).split("\r");
      const rest = records.pop();
      const shares = records.map((record) => Number(/^ {4}\((\d+\.\d\d)\/100%\)$/.exec(record)[1]));
      expect([shares[0], shares.at(-1), shares]).toEqual([0, 100, shares.toSorted((a, b) => a - b)]);
      return rest.trim();
    },
    /** Notes what QEMU itself reads from a file. */
    async noteDisk(name, format = "qcow2") {
      if (format === "qcow2") await qemu.check(at(name));
      note(`the disk ${name}`, digest(await qemu.read(at(name), "-f", format)));
    },
    /** Notes what a client finds at a URI. */
    async noteExport(uri, ...contexts) {
      await run("nbdcopy", ["-C1", uri, at("download")]);
      note("the export", digest(readFileSync(at("download"))));
      for (const context of contexts)
        note(context, JSON.parse(await run("nbdinfo", ["--json", `--map=${context}`, uri])));
    },
    /** For a server that has forked: waits for it to end, by itself or by `signal`. */
    daemon(pidFile) {
      const pid = Number(readFileSync(at(pidFile), "utf8"));
      // A zombie has no program.
      const isAlive = () => existsSync(`/proc/${pid}/exe`);
      onTestFinished(() => void (isAlive() && process.kill(pid, "SIGKILL")));
      return async (signal) => {
        if (signal) process.kill(pid, signal);
        await until(() => !isAlive());
        note("the ID file stays", existsSync(at(pidFile)));
      };
    },
  };
}

export async function expectSameAsQemu(play) {
  const [theirs, ours] = [process.env.PATH, `${makeLinks()()}:${process.env.PATH}`].map(stage);
  await play(theirs);
  await play(ours);
  expect(theirs.seen.length).toBeGreaterThan(0);
  expect(ours.seen).toEqual(theirs.seen);
}
