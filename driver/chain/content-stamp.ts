// How a backup knows layers again. Unlike an index, it depends on their content, so every file must have times and a lock.
import { hash } from "node:crypto";
import { stampOf } from "../../format/svd/stamp.js";
import type { Layer } from "./layer.js";

const hex = (value: bigint): string => value.toString(16).padStart(16, "0");

export function contentStamp(layer: Layer): string | undefined {
  const { files, stamp } = layer;
  // The name of a remote disk is part of its stamp.
  if (files.length === 0) return layer.format !== "qcow2" && layer.disk.immutable ? hex(layer.stamp) : undefined;
  if (files.some((file) => file.isDevice || file.descriptor.access !== "read")) return undefined;
  const dataStamps = files.slice(1).map((file) => stampOf("raw", file.descriptor.state, Buffer.of()));
  return [stamp as bigint, ...dataStamps].map(hex).join("");
}

/** The lowest layers of a chain, in few bytes. */
export function describeLayers(stamps: readonly (string | undefined)[]): { count: number; digest: string } | null {
  if (stamps.length === 0 || stamps.includes(undefined)) return null;
  return { count: stamps.length, digest: hash("sha256", JSON.stringify(stamps)) };
}
