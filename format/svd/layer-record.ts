// The header extension in which a layer says when it was frozen. docs/index-format.md is the specification.
import { EXTENSION, findExtension, type Header, withExtension } from "../qcow2/header.js";
import { struct, u32, u64, type ValueOf } from "../struct.js";

const VERSION = 1;
const LATEST_DATE_MS = 8.64e15;

const BODY = struct({
  /** Changes before a merge writes into the layer, and with it the layer's stamp. */
  generation: u32,
  /** Since 1970. 0 in a layer that is not a snapshot. */
  frozenAtMs: u64,
  changedBytes: u64,
});

export type LayerRecord = ValueOf<typeof BODY>;

/** All zero if there is none. A later version may add fields, but keeps these. */
export function readLayerRecord(header: Header): LayerRecord {
  const data = findExtension(header, EXTENSION.svdLayer);
  const record = data && data.length >= u32.size + BODY.size ? BODY.decode(data, u32.size) : undefined;
  return record && record.frozenAtMs <= LATEST_DATE_MS ? record : { generation: 0, frozenAtMs: 0, changedBytes: 0 };
}

export function withLayerRecord(header: Header, changes: Partial<LayerRecord>): Header {
  const data = Buffer.alloc(u32.size + BODY.size);
  u32.write(data, 0, VERSION);
  BODY.write(data, u32.size, { ...readLayerRecord(header), ...changes });
  return withExtension(header, EXTENSION.svdLayer, data);
}
