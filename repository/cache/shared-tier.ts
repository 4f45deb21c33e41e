// Sealed chunks on cache servers that many hosts share. Rendezvous hashing gives each chunk five nodes:
// four data stripes and their parity. A read asks all five and goes on with the first four answers, so a
// slow or dead node costs nothing. A stripe says which one it is, so a node that joins or leaves moves
// at most one stripe of a chunk, and the chunk stays readable.
import { createHash } from "node:crypto";
import { SvdError } from "../../format/error.js";
import type { SealedTier } from "./chunk.js";
import { RedisNode } from "./redis-node.js";
import { decodeStripe, encodeStripes, joinStripes, type Stripe } from "./stripes.js";

const STRIPES = 5;
const MOST_NODES = 256;
const CHUNK_LIFETIME_SECONDS = 7 * 86_400;
const chunkKey = (id: string): string => `svd:1:chunk:${id}`;
const boardKey = (topic: string): string => `svd:1:board:${topic}`;

/** What a node said: a stripe, that it has no sound one, or nothing. */
type Answer = Stripe | "missing" | "silent";

export class SharedTier implements SealedTier {
  readonly kind = "shared";
  readonly location = "the shared cache";
  readonly #nodes: RedisNode[];
  readonly #dataStripes: number;

  private constructor(nodes: RedisNode[]) {
    this.#nodes = nodes;
    this.#dataStripes = Math.max(1, Math.min(STRIPES, nodes.length) - 1);
  }

  /** Does not wait for the servers: those that are down are tried again for as long as the tier is open. */
  static async open(urls: string[], onNotice?: (message: string) => void): Promise<SharedTier> {
    if (urls.length > MOST_NODES) throw new SvdError("LIMIT", `a shared cache has at most ${MOST_NODES} nodes`);
    return new SharedTier(await RedisNode.connectAll(urls, onNotice));
  }

  get(id: string): Promise<Buffer | undefined> {
    const nodes = this.#nodesFor(id);
    const stripes: Stripe[] = [];
    let waiting = nodes.length;
    let sealed: Buffer | undefined;
    return new Promise((resolve) => {
      const answers = nodes.map(async (node): Promise<Answer> => {
        const answer = await node.get(chunkKey(id)).then(
          (bytes): Answer => (bytes && decodeStripe(bytes)) ?? "missing",
          (): Answer => "silent",
        );
        waiting--;
        if (typeof answer === "object" && !sealed) {
          stripes.push(answer);
          sealed = joinStripes(stripes);
        }
        if (sealed || waiting === 0 || stripes.length + waiting < this.#dataStripes) resolve(sealed);
        return answer;
      });
      void Promise.all(answers).then((all) => sealed && this.#repair(id, sealed, nodes, all));
    });
  }

  async put(id: string, sealed: Buffer): Promise<void> {
    const stripes = encodeStripes(sealed, this.#dataStripes);
    const nodes = this.#nodesFor(id);
    // Enough to read it back is enough to go on: a frozen node must not hold up what waits for this.
    let [stored, waiting] = [0, nodes.length];
    await new Promise<void>((resolve) => {
      nodes.forEach(async (node, index) => {
        if (await this.#store(node, id, stripes[index])) stored++;
        if (--waiting === 0 || stored === this.#dataStripes) resolve();
      });
    });
  }

  /** Pins a host's note to a board that expires, and returns every note on it, by host. */
  async post(topic: string, host: string, note: string, lifetimeSeconds: number): Promise<Map<string, string>> {
    const nodes = this.#nodesFor(topic).slice(0, 2);
    const boards = await Promise.all(
      nodes.map((node) => node.post(boardKey(topic), host, note, lifetimeSeconds).catch(() => [])),
    );
    return new Map(boards.flat());
  }

  async close(): Promise<void> {
    await Promise.all(this.#nodes.map((node) => node.close()));
  }

  #nodesFor(id: string): RedisNode[] {
    return this.#nodes
      .map((node) => ({ node, score: createHash("sha256").update(`${node.name}\n${id}`).digest() }))
      .sort((a, b) => b.score.compare(a.score))
      .slice(0, STRIPES)
      .map(({ node }) => node);
  }

  #store(node: RedisNode, id: string, stripe: Buffer): Promise<boolean> {
    return node.set(chunkKey(id), stripe, CHUNK_LIFETIME_SECONDS).then(
      () => true,
      () => false,
    );
  }

  /** Gives a node that came back empty its stripe, so that the next failure is survived too. */
  #repair(id: string, sealed: Buffer, nodes: RedisNode[], answers: Answer[]): void {
    const held = new Set<number>();
    const needy = nodes.filter((_, at) => {
      const answer = answers[at];
      if (typeof answer === "string") return answer === "missing";
      if (answer.dataStripes !== this.#dataStripes || held.has(answer.index)) return true;
      held.add(answer.index);
      return false;
    });
    if (needy.length === 0) return;
    const lacking = encodeStripes(sealed, this.#dataStripes).filter((_, index) => !held.has(index));
    for (const [at, node] of needy.entries()) void this.#store(node, id, lacking[at]);
  }
}
