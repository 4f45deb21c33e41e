/** A text file as any editor saves it: UTF-8, or UTF-16 with a byte order mark. Its lines then end in LF. */
export function decodeText(bytes: Buffer, { fatal }: { fatal: boolean }): string {
  const encoding = { fffe: "utf-16le", feff: "utf-16be" }[bytes.toString("hex", 0, 2)] ?? "utf-8";
  return new TextDecoder(encoding, { fatal }).decode(bytes).replace(/\r\n?/g, "\n");
}
