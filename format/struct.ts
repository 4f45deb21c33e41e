// Records, stated once for both directions. A field is big-endian unless its name begins with `le`.

export interface Field<T> {
  readonly size: number;
  read(buffer: Buffer, at: number): T;
  write(buffer: Buffer, at: number, value: T): void;
}

function unsigned(size: number): Field<number> {
  return {
    size,
    read: (buffer, at) => buffer.readUIntBE(at, size),
    write: (buffer, at, value) => void buffer.writeUIntBE(value, at, size),
  };
}

export const u8: Field<number> = unsigned(1);
export const u16: Field<number> = unsigned(2);
export const u32: Field<number> = {
  size: 4,
  read: (buffer, at) => buffer.readUInt32BE(at),
  write: (buffer, at, value) => void buffer.writeUInt32BE(value, at),
};

/** An offset or a size. Past 2^53 it reads rounded, and so fails any range check. */
export const u64: Field<number> = {
  size: 8,
  read: (buffer, at) => buffer.readUInt32BE(at) * 2 ** 32 + buffer.readUInt32BE(at + 4),
  write: (buffer, at, value) => {
    buffer.writeUInt32BE(Math.floor(value / 2 ** 32), at);
    buffer.writeUInt32BE(value >>> 0, at + 4);
  },
};

// Buffer's own BigInt methods are slow enough to show when a thousand layers are opened.
const halves = new DataView(new ArrayBuffer(8));

/** 64 bits that all matter. A negative number is written in two's complement. */
export const bits64: Field<bigint> = {
  size: 8,
  read: (buffer, at) => {
    halves.setUint32(0, buffer.readUInt32BE(at));
    halves.setUint32(4, buffer.readUInt32BE(at + 4));
    return halves.getBigUint64(0);
  },
  write: (buffer, at, value) => {
    halves.setBigUint64(0, value);
    buffer.writeUInt32BE(halves.getUint32(0), at);
    buffer.writeUInt32BE(halves.getUint32(4), at + 4);
  },
};

function littleEndian(size: number): Field<number> {
  return {
    size,
    read: (buffer, at) => buffer.readUIntLE(at, size),
    write: (buffer, at, value) => void buffer.writeUIntLE(value, at, size),
  };
}

export const le16: Field<number> = littleEndian(2);
export const le32: Field<number> = littleEndian(4);

/** As `u64`. */
export const le64: Field<number> = {
  size: 8,
  read: (buffer, at) => buffer.readUInt32LE(at + 4) * 2 ** 32 + buffer.readUInt32LE(at),
  write: (buffer, at, value) => {
    buffer.writeUInt32LE(value >>> 0, at);
    buffer.writeUInt32LE(Math.floor(value / 2 ** 32), at + 4);
  },
};

export const leBits64: Field<bigint> = {
  size: 8,
  read: (buffer, at) => buffer.readBigUInt64LE(at),
  write: (buffer, at, value) => void buffer.writeBigUInt64LE(value, at),
};

export function bytes(size: number): Field<Buffer> {
  return {
    size,
    read: (buffer, at) => Buffer.from(buffer.subarray(at, at + size)),
    write: (buffer, at, value) => void value.copy(buffer, at, 0, size),
  };
}

export interface Struct<T> extends Field<T> {
  readonly offsets: Readonly<Record<keyof T, number>>;
  decode(buffer: Buffer, at?: number): T;
  encode(value: T): Buffer;
}

export type ValueOf<S> = S extends Field<infer T> ? T : never;

export function struct<T extends object>(fields: { [K in keyof T]: Field<T[K]> }): Struct<T> {
  const names = Object.keys(fields) as (keyof T)[];
  const offsets = {} as Record<keyof T, number>;
  let size = 0;
  for (const name of names) {
    offsets[name] = size;
    size += fields[name].size;
  }
  const codecs = names.map((name) => fields[name]);
  const places = names.map((name) => offsets[name]);
  const read = (buffer: Buffer, at = 0): T => {
    const value = {} as T;
    for (let i = 0; i < names.length; i++) value[names[i]] = codecs[i].read(buffer, at + places[i]);
    return value;
  };
  const write = (buffer: Buffer, at: number, value: T): void => {
    for (let i = 0; i < names.length; i++) codecs[i].write(buffer, at + places[i], value[names[i]]);
  };
  const encode = (value: T): Buffer => {
    const buffer = Buffer.alloc(size);
    write(buffer, 0, value);
    return buffer;
  };
  return { size, offsets, read, write, decode: read, encode };
}
