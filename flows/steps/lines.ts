import type { Readable } from "node:stream";

const LONGEST_LINE = 16_384;

/** Passes on a stream's text by whole lines, and reads no more until `onLines` is done. A carriage return ends a line too. */
export async function forwardLines(
  stream: Readable,
  onLines: (lines: string[]) => Promise<void> | void,
): Promise<void> {
  let rest = "";
  let afterReturn = false;
  try {
    for await (const text of stream.setEncoding("utf8") as AsyncIterable<string>) {
      const lines = (rest + (afterReturn ? text.replace(/^\n/, "") : text)).split(/\r*\n|\r/);
      afterReturn = text.endsWith("\r");
      rest = lines.pop() ?? "";
      if (rest.length >= LONGEST_LINE) {
        lines.push(rest);
        rest = "";
      }
      if (lines.length > 0) await onLines(lines);
    }
  } catch (error) {
    if (!stream.destroyed) throw error;
  }
  if (rest !== "") await onLines([rest]);
}
