// A clone whose writes go to a file without a name, which the kernel frees however the server ends.
import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { Chain } from "../driver/chain/chain.js";
import type { LayerPool } from "../driver/chain/layer-pool.js";
import { formatQcow2 } from "../driver/chain/new-top.js";
import { checkDepth, type Link } from "../driver/chain/open-links.js";
import { host } from "../driver/host/calls.js";
import { HostFile } from "../driver/host/file.js";
import type { Header } from "../format/qcow2/header.js";
import { inheritedOptions } from "../tools/new-image/header.js";
import { headerFor } from "../tools/new-image/make-image.js";

/** As in QEMU. /tmp is often memory. */
export const overlayFolder = (): string => process.env.TMPDIR || "/var/tmp";

/** `backingName` leads nowhere: the overlay is only ever opened on layers that are given. */
export function overlayHeader(path: string, below: readonly Link[], backingName: string): Header {
  const { layer, path: imagePath } = below[below.length - 1];
  checkDepth(below.length + 1, imagePath);
  const backing = { name: backingName, format: layer.format };
  return headerFor(path, { format: "qcow2", size: layer.size, options: inheritedOptions(layer), backing });
}

async function makeOverlay(below: readonly Link[], pool: LayerPool): Promise<Link> {
  const path = join(overlayFolder(), `svd-${randomUUID()}.qcow2`);
  const header = overlayHeader(path, below, "clone");
  const file = new HostFile(path, "write", { createMode: 0o600 });
  try {
    host.unlink(path);
    file.volatile = true;
    // No room for an index: the one below serves.
    await formatQcow2(file, header, []);
  } catch (error) {
    file.close();
    throw error;
  }
  return { layer: await pool.open(file, { format: "qcow2" }), path };
}

/** A writable chain on the read-only layers `below`, which it retains. */
export async function throwawayOn(below: readonly Link[], pool: LayerPool): Promise<Chain> {
  for (const { layer } of below) pool.retain(layer);
  const overlay = await makeOverlay(below, pool).catch(async (error: unknown) => {
    await pool.release(below.map(({ layer }) => layer));
    throw error;
  });
  return Chain.from([...below, overlay], pool);
}

/** Swaps the overlay for an empty one. Requests are held back from the moment of the call. */
export function throwAwayWrites(chain: Chain): Promise<void> {
  return chain.discardTop((below) => makeOverlay(below, chain.pool));
}
