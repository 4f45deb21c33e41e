import { once } from "node:events";
import { createServer } from "node:tls";
import { expect, onTestFinished, test } from "vitest";
import { RedisNode } from "../../../repository/cache/redis-node.js";

test.each([
  ["localhost", ["localhost"]],
  ["127.0.0.1", []],
])("the TLS greeting to a cache server at %s names %j", async (host, expected) => {
  const names = [];
  const server = createServer({
    SNICallback(name, done) {
      names.push(name);
      done(null);
    },
  }).listen(0, host);
  onTestFinished(() => void server.close());
  await once(server, "listening");
  // The server has no certificate, so the handshake ends after the greeting.
  const greeted = once(server, "tlsClientError");
  const [node] = await RedisNode.connectAll([`rediss://${host}:${server.address().port}`]);
  await greeted;
  await node.close();
  expect(names).toEqual(expected);
});
