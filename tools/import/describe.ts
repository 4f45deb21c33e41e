// What `info` says of a foreign image.
import type { ForeignLayer } from "../../driver/foreign/layer.js";
import type { ForeignFormat } from "../../format/foreign.js";

export interface ForeignDetails {
  /** By qemu-img's names for subformats, or `differencing`. */
  "create-type": string;
  /** The files of a VMDK that is more than one. */
  extents?: { filename: string }[];
}

/** @internal */
export interface ForeignInfo {
  filename: string;
  format: ForeignFormat;
  "virtual-size": number;
  "format-specific": { type: ForeignFormat; data: ForeignDetails };
}

/** The image and each of its parents, the child first. @internal */
export function describeForeign({ disk: { generations } }: ForeignLayer): ForeignInfo[] {
  return generations.map(({ image, files: [file, ...extents] }, depth) => {
    const parent = generations[depth + 1]?.files[0].name;
    const stored = image.parent?.names.find(Boolean) ?? parent ?? image.parent?.ids[0];
    const names = extents.map(({ name }) => ({ filename: name }));
    return {
      filename: file.name,
      format: image.format,
      "virtual-size": image.size,
      "actual-size": extents.reduce((sum, extent) => sum + extent.allocatedBytes(), file.allocatedBytes()),
      "dirty-flag": false,
      ...(image.clusterSize && { "cluster-size": image.clusterSize }),
      ...(image.parent && {
        "backing-filename": stored,
        "full-backing-filename": parent ?? stored,
        "backing-filename-format": image.format,
      }),
      "format-specific": {
        type: image.format,
        data: { "create-type": image.subformat, ...(names.length > 0 && { extents: names }) },
      },
    };
  });
}
