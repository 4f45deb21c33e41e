// `serve --list`, in the layout of `qemu-nbd --list`.
import { type ListedExport, listExports } from "../../driver/nbd/client-list.js";
import { DEFAULT_PORT, formatNbdUri } from "../../format/nbd/uri.js";
import type { ServeOptions } from "../../server/serve.js";

/** By bit, from the second on. */
const FLAG_NAMES = "readonly flush fua rotational trim zeroes df multi resize cache fast-zero".split(" ");

function* linesOf({ name, description, details, blockSizes, contexts }: ListedExport): Generator<string> {
  yield ` export: '${name}'`;
  if (description) yield `  description: ${description}`;
  if (details) {
    const names = FLAG_NAMES.filter((_, i) => details.flags & (2 << i));
    yield `  size:  ${details.size}`;
    yield `  flags: 0x${details.flags.toString(16)} ${["(", ...names, ")"].join(" ")}`;
  }
  if (blockSizes) {
    yield `  min block: ${blockSizes.minimum}`;
    yield `  opt block: ${blockSizes.preferred}`;
    yield `  max block: ${blockSizes.maxPayload}`;
  }
  if (contexts.length > 0) yield `  available meta contexts: ${contexts.length}`;
  for (const context of contexts) yield `   ${context}`;
}

export async function exportLines({ socketPath, host = "localhost", port, tls }: ServeOptions): Promise<string[]> {
  const endpoint = socketPath === undefined ? { host, port: port ?? DEFAULT_PORT } : { socketPath };
  const listed = await listExports(formatNbdUri({ endpoint, exportName: "", tls: tls !== undefined }));
  return [`exports available: ${listed.length}`, ...listed.flatMap((each) => [...linesOf(each)])];
}
