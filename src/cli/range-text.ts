// Lists of ranges, laid out as `qemu-img map` does.

/** Columns of hexadecimal numbers under their titles. The last cell may be any text. */
export function hexRow(...cells: (string | number)[]): string {
  const texts = cells.map((cell) => (typeof cell === "string" ? cell : cell === 0 ? "0" : `0x${cell.toString(16)}`));
  return texts.map((text, i) => (i < texts.length - 1 ? `${text.padEnd(15)} ` : text)).join("");
}

/** Prints a JSON array as it grows, one object of numbers and booleans to a line. */
export function jsonRows(print: (line: string) => void): { add(row: object): void; end(): void } {
  let held: string | undefined;
  return {
    add(row) {
      if (held !== undefined) print(`${held},`);
      const fields = JSON.stringify(row).slice(1).replaceAll('":', '": ').replaceAll(',"', ', "');
      held = `${held === undefined ? "[" : ""}{ ${fields}`;
    },
    end: () => print(`${held ?? "["}]`),
  };
}
