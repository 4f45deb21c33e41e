import { nameForTop } from "../../driver/chain/naming.js";
import type { ChainEdit } from "../../driver/reshape/chain-edit.js";
import { realPlace } from "../snapshot/top-note.js";
import { addName, syncFolderOf } from "./links.js";

/** Locks a layer and its child, gives the layer a second name, and points the child there. The old name stays. */
export async function moveLayer(edit: ChainEdit, position: number, from: string, to: string): Promise<void> {
  const { links } = edit;
  const [{ layer }, child] = [await edit.qcow2WriterOf(position), await edit.qcow2WriterOf(position + 1)];
  addName(from, to);
  await syncFolderOf(to);
  const name = nameForTop(realPlace(links[position + 1].path), links.slice(0, position + 2), to);
  await edit.relink(child, { links: [...links.slice(0, position), { layer, path: to }], name, format: layer.format });
  layer.file.renamedTo(to);
}
