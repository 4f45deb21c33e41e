import { writeFileSync } from "node:fs";
import fc from "fast-check";
import { expect, test } from "vitest";
import { changeKey } from "../../repository/change-key.js";
import { decodeConfig, encodeConfig } from "../../repository/config.js";
import { loadKey } from "../../repository/key-file.js";
import { isVersionId, newVersionId, parseVersionName, selectId } from "../../repository/names.js";
import { copyRepository } from "../../repository/replica/copy.js";
import { initRepository, openRepository } from "../../repository/repository.js";
import { noise } from "../support/bytes.js";
import { MemoryStore } from "../support/memory-store.js";
import { scratch } from "../support/scratch.js";

const failure = (code, text) => ({ code, message: expect.stringContaining(text) });

test.each([undefined, "key"])(
  "what is sealed opens only whole, and only where it was sealed (key: %s)",
  async (key) => {
    const store = new MemoryStore();
    const sealed = (await initRepository(store, { key })).keyring.seal("purpose", "here", Buffer.from("content"));
    const { keyring } = await openRepository(store, { key });
    expect(keyring.unseal("purpose", "here", sealed).toString()).toBe("content");
    expect(sealed.includes("content")).toBe(key === undefined);
    expect(() => keyring.unseal("other", "here", sealed)).toThrow("damaged");
    expect(() => keyring.unseal("purpose", "there", sealed)).toThrow("damaged");
    for (const at of sealed.keys()) {
      const flipped = sealed.map((byte, index) => (index === at ? byte ^ 1 : byte));
      expect(() => keyring.unseal("purpose", "here", flipped)).toThrow("damaged");
      expect(() => keyring.unseal("purpose", "here", sealed.subarray(0, at))).toThrow("damaged");
    }
  },
);

test("a wrong key, a missing key and a needless key each get their own error", async () => {
  const [locked, plain] = [new MemoryStore(), new MemoryStore()];
  await initRepository(locked, { key: "right" });
  await initRepository(plain);
  await expect(openRepository(locked, { key: "wrong" })).rejects.toMatchObject(failure("WRONG_KEY", "wrong key"));
  await expect(openRepository(locked)).rejects.toMatchObject(failure("WRONG_KEY", "no key was given"));
  await expect(openRepository(plain, { key: "right" })).rejects.toMatchObject(failure("WRONG_KEY", "not encrypted"));
});

test("a repository survives damage to one copy of its config, and never calls damage a wrong key", async () => {
  const store = new MemoryStore();
  const { id } = await initRepository(store, { key: "key" });
  store.flipBit("config");
  expect((await openRepository(store, { key: "key" })).id).toBe(id);
  await store.delete("config.spare");
  await expect(openRepository(store, { key: "key" })).rejects.toMatchObject(failure("CORRUPT", "memory/config"));
});

test("a new key takes the place of the old, at once or not at all, and reaches a mirror that can check it", async () => {
  const [store, mirror] = [new MemoryStore(), new MemoryStore()];
  const repository = await initRepository(store, { key: "old" });
  await copyRepository(store, mirror);
  const secret = async (place, key) => (await openRepository(place, { key })).keyring.deriveKey("any");
  const failing = store.view(
    (operation, key) => operation === "put" && key === "config" && Promise.reject(new Error("full")),
  );
  await expect(changeKey({ ...repository, store: failing }, "lost")).rejects.toThrow("full");
  await changeKey(await openRepository(store, { key: "old" }), "new");
  expect(await store.get("config.spare")).toEqual(await store.get("config"));
  await expect(secret(store, "old")).rejects.toMatchObject({ code: "WRONG_KEY" });

  const notices = [];
  await copyRepository(store, mirror, { onNotice: (notice) => notices.push(notice) });
  expect(notices).toEqual([expect.stringContaining("keeps the former key")]);
  await copyRepository(store, mirror, { key: "new" });
  expect(await secret(mirror, "new")).toEqual(repository.keyring.deriveKey("any"));
  await expect(changeKey(await initRepository(new MemoryStore()), "new")).rejects.toThrow("not encrypted");
});

test("a newer format is refused", async () => {
  const store = new MemoryStore();
  await initRepository(store);
  await store.put("config", encodeConfig({ ...decodeConfig(await store.get("config")), version: 2 }));
  await expect(openRepository(store)).rejects.toMatchObject(failure("UNSUPPORTED", "format version 2"));
});

test("init needs an empty place, and open a repository", async () => {
  const store = new MemoryStore();
  await expect(openRepository(store)).rejects.toMatchObject(failure("NOT_FOUND", "not an svd repository"));
  await store.put("other", noise(1));
  await expect(initRepository(store)).rejects.toMatchObject(failure("EXISTS", "not empty"));
  await store.delete("other");
  await initRepository(store);
  await expect(initRepository(store)).rejects.toMatchObject(failure("EXISTS", "a repository already"));
  await expect(openRepository("ftp://host/repo")).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
});

test("a key in text is the same however it was saved, and a binary key is taken as it is", async () => {
  const file = scratch()("key");
  const load = (content) => {
    writeFileSync(file, content);
    return loadKey(file);
  };
  const key = "mot de pass\u00e9";
  const utf16 = Buffer.from(`\ufeff${key}\r\n`, "utf16le");
  const forms = [
    `${key}\n`,
    `\ufeff${key}\r\n`,
    ` ${key} \n\n`,
    key.normalize("NFD"),
    utf16,
    Buffer.from(utf16).swap16(),
  ];
  for (const form of forms) expect((await load(form)).toString()).toBe(key);
  const binary = Buffer.concat([noise(31), Buffer.from("\n")]);
  expect(await load(binary)).toEqual(binary);
  await expect(load(" \n")).rejects.toMatchObject(failure("INVALID_ARGUMENT", "empty"));
  await expect(load(noise(70_000))).rejects.toMatchObject({ code: "LIMIT" });
});

test("IDs keep their order whatever the clock does", () => {
  const times = fc.array(fc.integer({ min: 0, max: 3000 }), { minLength: 2 });
  fc.assert(
    fc.property(times, (milliseconds) => {
      const ids = [];
      for (const time of milliseconds) ids.push(newVersionId(new Date(time), ids.at(-1)));
      expect(ids.every(isVersionId)).toBe(true);
      expect([...new Set(ids)].sort()).toEqual(ids);
    }),
  );
});

test("NAME means the latest version, and NAME@ID the only one that starts so", () => {
  const select = (text) => selectId(["21", "22", "10"], parseVersionName(text));
  expect(["vm", "vm@1", "vm@21", "vm@3"].map(select)).toEqual(["22", "10", "21", undefined]);
  expect(() => select("vm@2")).toThrow("could mean 2 versions");
  for (const text of ["", "../x", "a/b", "@1", "vm@", "-x", "x".repeat(101)])
    expect(() => select(text)).toThrow("invalid");
});
