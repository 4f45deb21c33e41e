// even-spread.ts SOCKET REPO REPLICA…: serves the image `data` as `svd serve` does, hedging included, but
// with a policy of equal weights, which the command line does not offer.
import { Export } from "../../server/export.js";
import { NbdServer } from "../../server/nbd/server.js";
import { openRepositoryDisk } from "../../src/repository.js";

const [socketPath, repository, ...replicas] = process.argv.slice(2);
const disk = await openRepositoryDisk(repository, "data", {
  key: process.env.SVD_KEY,
  replicas,
  memoryCacheSize: 0,
  replicaPolicy: { weigh: (all) => all.map(() => 1) },
});
const server = new NbdServer({});
server.addExport(new Export({ name: "", disk }));
await server.listen({ socketPath });
console.log(server.uri());
process.once("SIGTERM", () => server.close().then(() => disk.close()));
