/** One build of the library. */
export interface ZstdEngine {
  compress(source: Buffer, level: number, room?: Buffer): Promise<Buffer>;
  /** Takes exactly one frame. Undefined if it is damaged or does not fit. */
  decompress(frame: Buffer, target: Buffer): Promise<number | undefined>;
}
