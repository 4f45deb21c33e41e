import fc from "fast-check";
import { expect, test } from "vitest";
import { formatNbdUri, isNbdUri, parseNbdUri } from "../../../format/nbd/uri.js";

test.each([
  ["nbd://example.com", { host: "example.com", port: 10809 }, ""],
  ["nbd://example.com:99//disk", { host: "example.com", port: 99 }, "/disk"],
  ["NBD+TCP://me@[::1]:5/a%20b/../c+d", { host: "::1", port: 5 }, "a b/../c+d"],
  ["nbd:///", { host: "localhost", port: 10809 }, ""],
  ["nbd+unix://?socket=a+b=c", { socketPath: "a+b=c" }, ""],
  ["nbd+unix:///disk?socket=%00/abstract", { socketPath: "\0/abstract" }, "disk"],
])("%s is understood", (uri, endpoint, exportName) => {
  expect(isNbdUri(uri)).toBe(true);
  expect(parseNbdUri(uri)).toEqual({ endpoint, exportName, tls: false });
});

test.each([
  ["nbd+unix:///disk", "socket parameter is missing"],
  ["nbd+unix://host/?socket=s", "has no host"],
  ["nbd://host/?socket=s", "unknown parameter socket"],
  ["nbd://host/?tls-type=psk", "unknown parameter tls-type"],
  ["nbd://host:65536", "port is malformed"],
  ["nbd://::1/", "port is malformed"],
  ["nbd://host/100%", "%25"],
  ["nbd://host/%00", "NUL"],
  ["nbd://host/a#b", "not an NBD URI"],
  ["nbd+vsock://2", "vsock is not supported"],
])("%s is refused", (uri, reason) => {
  expect(() => parseNbdUri(uri)).toThrow(reason);
});

test("file names are not taken for URIs", () => {
  expect(["nbd.qcow2", "nbd:disk", "./nbd://x", "/dev/nbd0"].filter(isNbdUri)).toEqual([]);
});

test("any address survives being written as a URI", () => {
  const text = fc.string({ unit: "grapheme" });
  const endpoint = fc.oneof(
    fc.record({ socketPath: text.filter(Boolean) }),
    fc.record({ host: fc.oneof(fc.ipV4(), fc.ipV6(), fc.domain()), port: fc.integer({ min: 1, max: 65535 }) }),
  );
  const addresses = fc.record({ endpoint, exportName: text, tls: fc.boolean() });
  fc.assert(fc.property(addresses, (address) => void expect(parseNbdUri(formatNbdUri(address))).toEqual(address)));
});
